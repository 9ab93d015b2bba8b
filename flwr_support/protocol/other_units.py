"""Each site's standard deviations, as far as its sums tell them, to compare between sites."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from scipy import special

from flwr_support.protocol.effect_sums import UNTOLD, EffectSums
from flwr_support.protocol.model_requests import MomentsRequest
from flwr_support.protocol.requests import EffectsRequest, Request
from flwr_support.stats.matrix import Floats
from flwr_support.stats.models.likelihoods import Likelihood, Logistic
from flwr_support.stats.models.linalg import diagonal
from flwr_support.stats.models.sums import Sums
from flwr_support.stats.spreads import OddSpread, odd_spreads

_SHARES = np.geomspace(1e-6, 0.5, 200)
_ENTROPIES = special.entr(_SHARES) + special.entr(1 - _SHARES)
"""A table for finding the share of the rarer class from its entropy."""


class Spreads(NamedTuple):
    """One site's, of some features and, last, the target. NaN where it tells none."""

    features: tuple[int, ...]
    deviations: Floats
    rows: Floats
    means: Floats


@np.errstate(all="ignore")
def spreads_in(request: Request, content: object) -> Spreads | None:
    """Those that a valid reply tells, if it holds sums."""
    if isinstance(content, Sums):
        deviations = np.sqrt(np.diag(content.products) / (content.rows - 1))
        rows = np.full(len(deviations), content.rows)
        return Spreads(request.columns, deviations, rows, content.means)
    if isinstance(request, MomentsRequest) and isinstance(content, Mapping):
        moments = request.moments(content)
        places = [*range(len(request.columns)), -1]
        rows = moments.rows - np.append(moments.missing, 0)
        deviations = np.sqrt(np.diag(moments.products)[places] / (rows - 1))
        return Spreads(request.columns, deviations, rows, moments.means[places])
    if isinstance(request, EffectsRequest) and isinstance(content, Mapping):
        return _in_effects(request, content) if request.layout.opening else None
    return None


def compare(request: Request, by_site: Mapping[str, Spreads]) -> list[OddSpread]:
    """The columns that seem to be in other units at some of the sites that answered a round."""
    if not by_site:
        return []
    told = list(by_site.values())
    names = [*(request.features.labels[j] for j in told[0].features), None]
    deviations = np.array([one.deviations for one in told])
    if request.question.between_sites or not request.question.outcome.summable:
        # The sites' targets differ by design, or their sums are of scores and have no unit.
        names.pop()
    rows = np.array([one.rows for one in told])
    means = np.array([one.means for one in told])
    return odd_spreads(names, list(by_site), deviations, rows, means)


def _in_effects(request: EffectsRequest, sums: EffectSums) -> Spreads:
    """At zero, the information on a term is about its variance times the rows' total weight.

    A feature that is in several models gets the mean of their variances, by weight.
    """
    outcome = request.question.outcome
    likelihood = (outcome.narrower if sums["narrowed"] else outcome).likelihood
    rows = sums["model_rows"]
    weights = rows * _weight_of_a_row(likelihood, sums)

    # A covariate's later terms are the pieces of its spline.
    _, lines = np.unique(request.terms[0, : request.uncrossed], return_index=True)
    terms = [*lines, *range(request.nuisance, request.layout.terms)]
    features, places = np.unique(request.terms[:, terms], return_inverse=True)
    information = diagonal(sums["information_at_zero"])[:, terms]

    def totals(values: Floats) -> Floats:
        each = np.broadcast_to(values, information.shape)
        return np.asarray(np.bincount(places.ravel(), each.ravel()), np.float64)

    variances = totals(information) / totals(weights[:, None])
    rows_each = totals(rows[:, None]) / totals(np.ones(1))
    of_target = -2 * sums["value_at_zero"].sum() / rows.sum() if likelihood.quadratic else np.nan
    deviations = np.sqrt(np.append(variances, of_target))
    rows_each = np.append(rows_each, rows.max())
    return Spreads(tuple(features.tolist()), deviations, rows_each, np.nan * deviations)


def _weight_of_a_row(likelihood: Likelihood, sums: EffectSums) -> Floats:
    """1 under least squares, p (1 - p) for a share p of cases, and Cox's share of events."""
    if likelihood.quadratic:
        return np.ones(1)
    share = np.where(sums["events"] == UNTOLD, np.nan, sums["events"] / sums["rows"])
    if not isinstance(likelihood, Logistic):
        return share
    if sums["events"] == UNTOLD:  # minus the log-likelihood at zero is the rows times the entropy
        entropy = np.nan_to_num(-sums["value_at_zero"] / sums["model_rows"])
        share = np.interp(entropy, _ENTROPIES, _SHARES, left=0)
    return np.asarray(share * (1 - share))
