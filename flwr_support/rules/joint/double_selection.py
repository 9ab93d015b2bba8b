"""Testing each column given the others, at a site with too few rows to fit them all.

The method is double selection (Belloni, Chernozhukov and Hansen, 2014). A column is adjusted for

1. the columns that predict the target: the site's *model*, found here by forward selection;
2. the columns that predict the column: its *control variables*, in ``control_variables.py``.

The first alone would not do. A site's model misses true features that the federation sees, and what
their neighbours gain from that adds up over sites. Both steps allow for curves; see ``terms.py``.

Both also choose on a table whose missing values are filled with means. The test itself leaves out
the rows that lack the column, one that resembles it, or a strong member of the model. If that
leaves most columns without a test, the site sets its patchy columns aside, as if it lacked them.
The server then names what those could explain; see ``doubts.py``.

Only the columns differ from test to test. So all outside the model share the target's resamples,
and one matrix product calibrates them, whatever the outcome. The constants were tuned on the
cases of docs/joint.md.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import islice

import numpy as np

from flwr_support.rules.joint.control_variables import ControlVariables, critical_correlation
from flwr_support.rules.joint.gaps import SUSPECT, patchy_columns
from flwr_support.rules.joint.terms import Terms, thin_columns
from flwr_support.stats.matrix import Bits, Floats, Ints
from flwr_support.stats.models.forward import EXPLAINED, CrossProducts, forward_steps
from flwr_support.stats.testing.sample import Sample
from flwr_support.stats.testing.target import Target

MOST_TERMS = 30
"""Columns in a site's model. Each takes resamples of its own."""

_ROWS_PER_TERM = 6  # so that the model leaves most of the degrees of freedom
_FREEDOM_RATIO = 2  # that the model must leave the target, so that large scores can still be told

# An unrelated term in the model costs a row, but a true one that stays out makes false findings.
# So a step is lenient: the unrelated columns expected to pass it are the least of these three.
_ROWS_PER_FALSE_TERM = 40
_MOST_FALSE_TERMS = 5
_FALSE_SHARE = 0.1  # of all columns

# A member of the model is strong if unrelated columns seldom look like it, and if its holes
# could shift the normal score of a neighbour that is too faint to be recognised.
_FALSE_STRONG = 0.05  # unrelated columns expected to pass
_HARMLESS_SHIFT = 0.1  # of a site's normal score

_NOISIER = 1.2  # the target's variance on a column's rows, over that on all, that is still harmless
_LEAST_OBSERVED = 0.5  # share of its rows that a column needs to share the others' resamples


def conditional_scores(
    sample: Sample, tested: Bits, reach: float, rng: np.random.Generator
) -> tuple[Floats, Floats]:
    """Each column's normal score given the others, and the share of its variance that they leave.

    Only the columns that could be ``tested`` on their own get a score, and the rest NaN.
    """
    z = np.full(sample.width, np.nan)
    share_left = np.zeros(sample.width)

    def test(aside: Bits) -> None:
        for columns, residuals in conditional_samples(sample, aside):
            scores = residuals.z_scores(reach, rng)
            # A column that others explain adds nothing, but the site does not lack it.
            scores[~residuals.X.any(axis=0) & ~aside[columns]] = 0
            z[columns] = scores
            share_left[columns] = np.nansum(residuals.X**2, axis=0)

    if tested.any():
        test(aside=thin_columns(sample))
    patchy = patchy_columns(sample)
    failed = np.isnan(z[tested & ~patchy])
    if patchy.any() and failed.sum() > len(failed) / 2:
        test(aside=patchy)  # they include the thin ones
    return np.where(tested, z, np.nan), share_left


def conditional_samples(sample: Sample, aside: Bits | None = None) -> Iterator[tuple[Ints, Sample]]:
    """Groups of columns, each with the sample that tests them given the other columns.

    The first group is all columns outside the model. Then comes each member of the model alone,
    given the other members.
    """
    target = sample.target
    terms = Terms.of(sample, aside)
    scores = terms.design.residuals(target.scores[:, None])[:, 0]
    model, residual = site_model(terms.x, scores, target)
    members = list(dict.fromkeys(terms.columns[model].tolist()))
    indispensable = _indispensable(terms, model, scores, residual)
    terms, model = _with_curves(terms, model, members, scores, sample)
    controls = ControlVariables(terms, indispensable, _dilutions(terms, scores))

    groups = [(np.setdiff1d(np.arange(terms.width), members), model)]
    for member in members:
        others = [term for term in model if terms.columns[term] != member]
        groups.append((np.array([member]), others))
    for columns, given in groups:
        if len(columns):
            X = controls.residuals(columns, given).T
            has_missing = sample.has_missing and _fill_harmless(X, residual)
            given_model = target.given(terms.x[given].T)
            yield columns, replace(sample, X=X, target=given_model, has_missing=has_missing)


def site_model(
    x: Floats, scores: Floats, target: Target, forced: Sequence[int] = ()
) -> tuple[list[int], Floats]:
    """A small linear model of the target's scores, by forward selection, and its residual.

    It stops at the first term whose partial correlation is not significant, or that would leave
    the target too few degrees of freedom.

    Parameters
    ----------
    x : array of shape (terms, rows)
    scores : array of shape (rows,)
        Like ``x``, residuals on the covariates.
    forced : sequence of int
        Terms that each step is given. Without any step, the model is empty all the same.
    """
    width, rows = x.shape
    false_terms = min(rows / _ROWS_PER_FALSE_TERM, _MOST_FALSE_TERMS, _FALSE_SHARE * width)
    steps = forward_steps(CrossProducts.of_rows(x.T, scores[:, None]), forced=forced)
    model: list[int] = []
    coef = np.empty(0)
    for step in islice(steps, MOST_TERMS):
        critical = critical_correlation(rows - len(step.model) + 1, width, false_terms)
        unexplained = max(step.unexplained, EXPLAINED**2)  # after a perfect fit, only rounding
        if step.share / unexplained <= critical**2 or not _affords(target, x[step.model]):
            break
        model = step.model
        coef = step.coef[:, 0]
    return model, scores - coef @ x[model]


def _affords(target: Target, model: Floats) -> bool:
    """Whether the rows and the target's events suffice for a model of shape (terms, rows)."""
    terms, rows = model.shape
    return terms <= rows // _ROWS_PER_TERM and target.given(model.T).freedom_ratio >= _FREEDOM_RATIO


def _with_curves(
    terms: Terms, model: list[int], members: list[int], scores: Floats, sample: Sample
) -> tuple[Terms, list[int]]:
    """Let the model's members act along curves, as far as the site can afford.

    A heavy-tailed member gets both of its forms. Spline terms then enter by forward selection, so
    a larger site follows a curve more closely.
    """
    for member in members:
        both = list(dict.fromkeys([*model, *terms.forms(member)]))
        if both != model and _affords(sample.target, terms.x[both]):
            model = both
    splines, columns = terms.splines(sample, members)
    if not len(splines):
        return terms, model
    candidates = np.vstack([terms.x[model], splines])
    entered, _ = site_model(candidates, scores, sample.target, forced=range(len(model)))
    chosen = [term - len(model) for term in entered if term >= len(model)]
    added = range(len(terms.x), len(terms.x) + len(chosen))
    return terms.with_terms(splines[chosen], columns[chosen]), [*model, *added]


def _indispensable(terms: Terms, model: list[int], scores: Floats, residual: Floats) -> Ints:
    """The members of the model without whose value a row tests no other column.

    Where a share q of a member's values is filled in, that part of its effect stays in the target.
    A neighbour that the site can just fail to recognise then gains about t q / (1 - q) in its
    normal score, where t is the member's coefficient over the length of the residual.
    """
    members = terms.columns[model]
    if terms.observed is None or not model:
        return members[:0]
    coef, *_ = np.linalg.lstsq(terms.x[model].T, scores, rcond=None)
    sizes = np.abs(coef) / max(float(np.linalg.norm(residual)), EXPLAINED)
    is_clear = sizes > critical_correlation(len(scores), terms.width, _FALSE_STRONG)
    missing = 1 - terms.observed[members].mean(axis=1)
    return np.asarray(members[is_clear & (sizes * missing / (1 - missing) > _HARMLESS_SHIFT)])


def _dilutions(terms: Terms, scores: Floats) -> Floats:
    """For each column that may be a driver, the factor by which filling shrank its correlations.

    That is the root of the share of its values that are observed. Other columns get 1, so that
    they take no rows from anyone on a faint resemblance.
    """
    if terms.observed is None:
        return np.ones(terms.width)
    critical = critical_correlation(len(scores), 1, SUSPECT)
    is_suspect = np.abs(terms.x[: terms.width] @ scores) > critical
    return np.where(is_suspect, np.sqrt(terms.observed.mean(axis=1)), 1)


def _fill_harmless(X: Floats, residual: Floats) -> bool:
    """Put zeros for missing values where that is safe, and tell whether any are left.

    Zeros add nothing to a column's score, and let it share the others' resamples. But those would
    spread too little if the target's ``residual`` is noisier on the column's own rows.
    """
    observed = ~np.isnan(X)
    noise = residual**2
    harmless = noise @ observed <= _NOISIER * noise.mean() * observed.sum(axis=0)
    harmless &= observed.mean(axis=0) >= _LEAST_OBSERVED
    X[~observed & harmless] = 0
    return bool(np.isnan(X).any())
