"""What a site sends where rows of different sites are compared too."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from flwr_support.errors import DataError, SittingOutError
from flwr_support.inputs.dataset import Dataset
from flwr_support.outcomes.outcome import units_among
from flwr_support.protocol.copies import fingerprint
from flwr_support.protocol.gate import Gate
from flwr_support.protocol.policy import SitePolicy
from flwr_support.protocol.replies import Reply
from flwr_support.protocol.requests import Request, VoteRequest
from flwr_support.stats.between.means import WITHHELD, Means
from flwr_support.stats.matrix import Floats, Ints, in_blocks, two_valued

_BLOCK_CELLS = 2**20  # of the table, made dense at a time


def vote_with_means(
    request: VoteRequest,
    gate: Gate,
    policy: SitePolicy,
    rng: np.random.Generator,
    vote: Callable[[], Reply],
) -> Reply:
    """The site's ``vote``, or a blank one if its own rows can tell nothing; and its means."""
    data = gate.table.with_every_covariate()
    means = _means(request, gate, policy).to_bytes() if request.sends_means else b""
    try:
        return replace(vote(), means=means)
    except SittingOutError:
        nothing = np.full((request.rule.measures, request.tests), np.nan)
        blank = Reply(request.rule.encode(nothing, data.size, rng), request.tag, coding=data.coding)
        digest = fingerprint(data, request.seed) if means else ""
        return replace(blank, means=means, fingerprint=digest)


def for_sums(policy: SitePolicy, request: Request, gate: Gate) -> Dataset:
    """With those of refine's candidates whose means may leave the site."""
    data = gate.data.with_every_covariate()
    candidates = np.array(request.columns, np.intp)
    permitted = candidates[_permitted_counts(request, gate, policy, candidates) > 0]
    return data.with_columns(np.flatnonzero(np.isin(data.positions, permitted)))


def _permitted_counts(request: Request, gate: Gate, policy: SitePolicy, features: Ints) -> Ints:
    """Each feature's count of rows as it may leave the site.

    It is 0 where the feature is observed in too few rows, and ``WITHHELD`` where the gate keeps its
    sums back. Raises if the site may send nothing. A single value is no small cell.
    """
    data = gate.data.with_every_covariate()
    least = max(policy.min_rows, policy.min_cell)
    if data.size < least:
        noun = "units" if request.question.unit else "rows"
        raise SittingOutError(f"too few {noun}: it needs at least {least}; merge small sites")
    covariates = _covariates(request, data)
    given = np.array(request.features.made_from(request.question.adjust), np.intp)
    all_rows = np.ones(len(data.y), dtype=bool)
    if not gate.admits_model(given, covariates, all_rows, _responses(request, data)):
        what = "its target, or of that and a covariate," if covariates.size else "its target"
        raise SittingOutError(
            f"refused: a value of {what} is rarer than its min-cell of {policy.min_cell}"
        )
    values, present = data.take(features)
    observed = ~np.isnan(values) & present
    counts = observed.sum(axis=0)
    is_flag = two_valued(covariates)
    for column in np.flatnonzero((counts < len(values)) | (not gate.is_open)):
        rows = observed[:, column]
        terms = np.column_stack([covariates, values[:, column]])
        if units_among(rows, data.units) < least:
            counts[column] = 0
        elif not gate.admits_model(np.append(given, features[column]), terms, rows):
            counts[column] = WITHHELD
        elif not is_flag.all() and not gate.hides(~rows, covariates[:, is_flag]):
            # A missing cell is filled in from its row's covariates, which a later round would show.
            counts[column] = WITHHELD
    return np.asarray(counts)


def _means(request: Request, gate: Gate, policy: SitePolicy) -> Means:
    data = gate.data.with_every_covariate()
    tables = []
    unit = request.question.unit
    identifiers = request.features.made_from([unit] if unit else [])
    everything = np.arange(request.features.count)
    for features in in_blocks(everything, max(1, _BLOCK_CELLS // max(len(data.y), 1))):
        permitted = _permitted_counts(request, gate, policy, features)
        permitted[np.isin(features, identifiers)] = 0
        covariates = _covariates(request, data)
        means = Means.of(data.take(features)[0], covariates)
        tables.append(means.with_counts(np.where(means.counts > 0, permitted, 0)).table())
    if not len(data.positions):
        raise DataError("it has or offers none of the features; check their names")
    if data.coding and not np.ptp(data.y):
        raise DataError(
            "it cannot tell how to code its target's only value; name the value that counts as 1 "
            "(COLUMN=LEVEL), or list the classes"
        )
    tables.append(Means.of(_responses(request, data), covariates).table())
    return Means.of_table(np.hstack(tables))


def _covariates(request: Request, data: Dataset) -> Floats:
    """As the feature list has them, so that they are the same at every site."""
    features = np.array(request.features.made_from(request.question.adjust), np.intp)
    values, present = data.take(features)
    if not present.all() or np.isnan(values).any():
        raise SittingOutError("it lacks, or does not offer, a covariate of the feature list")
    return values


def _responses(request: Request, data: Dataset) -> Floats:
    """Of shape (rows, responses): the target as a number, or an indicator for each class."""
    outcome = request.question.outcome
    if outcome.summable:
        return data.y[:, None]
    return np.asarray(data.y[:, None] == np.arange(len(outcome.classes)), np.float64)
