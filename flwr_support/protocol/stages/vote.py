"""Casting a site's vote: from its rows to the tests that the rule measures."""

from dataclasses import replace

import numpy as np

from flwr_support.errors import SittingOutError
from flwr_support.inputs.dataset import Dataset
from flwr_support.inputs.question import Question
from flwr_support.outcomes import DEFAULT
from flwr_support.protocol.copies import fingerprint
from flwr_support.protocol.legacy import grades as legacy_grades
from flwr_support.protocol.replies import Reply
from flwr_support.protocol.requests import VoteRequest
from flwr_support.rules.sign import Sign
from flwr_support.stats.bits import pack
from flwr_support.stats.matrix import Bits, Floats, as_target, centred, mean_filled, standardised
from flwr_support.stats.models.stepwise import independent_columns
from flwr_support.stats.testing.censoring import censoring_signs
from flwr_support.stats.testing.dependence import dependence
from flwr_support.stats.testing.sample import Sample
from flwr_support.stats.testing.target import ROWS_PER_COVARIATE, Target
from flwr_support.stats.testing.unit_sizes import size_scores


def vote(
    request: VoteRequest, data: Dataset, rng: np.random.Generator, *, may_count: bool
) -> Reply:
    """The site's reply. Without ``may_count``, it holds no small count of rows."""
    rule = request.rule if may_count else request.rule.without_counts()
    target = _target(request, data)
    columns = data.every_feature(request.features.count) if rule.takes_all_columns else data
    if rule.predictive and request.question.untested:  # a unit's id must not enter its model
        barred = request.features.made_from(request.question.untested)
        columns = data.with_columns(np.flatnonzero(~np.isin(data.positions, barred)))
    whole = Sample(columns.X, target, columns.has_missing)
    samples = request.question.outcome.samples(whole, directed=rule.directed)

    # Of shape (measures, classes, features).
    measures = np.stack([_measure(request, columns, sample, rng) for sample in samples], axis=1)
    measures[..., request.features.made_from(request.question.untested)] = np.nan
    untested = np.isnan(measures[0]).all(axis=0)
    if untested.all():
        _sit_out_if_adjusting(request, samples[0].target)
    if request.given_only:
        measures = measures[..., request.given]

    payload = rule.encode(measures.reshape(rule.measures, -1), data.size, rng)
    payload = legacy_grades.as_asked(rule, payload, data.size)
    reply = Reply(payload, request.tag, coding=data.coding, approximate=target.modelled)
    if request.step > 1:
        return reply
    # The first vote also says what the server must know of the table as a whole.
    tells_untested = request.features.names and not rule.tells_evidence and untested.any()
    checks_dependence = rule.calibrated and data.units is None
    return replace(
        reply,
        untested=pack(untested) if tells_untested else b"",
        complete=not data.has_missing,
        fingerprint=fingerprint(data, request.seed),
        dependence=dependence(data.X, target.scores) if checks_dependence else 0,
        unit_sizes=size_scores([one.target for one in samples], rng) if rule.calibrated else b"",
        gap=max(map(rule.gap, samples)),
        censoring=_censoring(request, columns, whole, untested, rng),
    )


def _censoring(
    request: VoteRequest, data: Dataset, sample: Sample, untested: Bits, rng: np.random.Generator
) -> bytes:
    """The sign vote on the censoring, for a rule that its bias would mislead; else nothing."""
    adds_directions = request.rule.calibrated and request.rule.directed
    signs = censoring_signs(sample, rng) if adds_directions else None
    if signs is None:
        return b""
    measures = np.full((1, request.features.count), np.nan)
    measures[0, data.positions] = signs
    measures[0, untested] = np.nan
    return Sign().encode(measures, data.size, rng)


def _target(request: VoteRequest, data: Dataset) -> Target:
    """The site's own, or the residual of the request's linear model."""
    if request.columns:
        values, _ = data.take(np.array(request.columns))
        residual = centred(data.y) - centred(mean_filled(values)) @ np.array(request.coef)
        return replace(DEFAULT.target(as_target(residual, len(residual))), units=data.units)
    target = adjusted_target(request.question, data)
    # Such a vote confirms a least-squares fit, which the tails may rightly carry.
    return target.with_raw_values() if request.given_only else target


def adjusted_target(question: Question, data: Dataset) -> Target:
    """With its units, strata and covariates, for the vote and for the effects alike."""
    target = replace(question.outcome.target(data.y), units=data.units)
    return target if data.covariates is None else target.adjusted_for(data.covariates)


def _sit_out_if_adjusting(request: VoteRequest, target: Target) -> None:
    """Raise if the adjustment is why no column could be tested."""
    if request.given or target.covariates is not None:
        raise SittingOutError(
            "too few rows or events for the adjustment: each numeric covariate takes "
            f"{ROWS_PER_COVARIATE} rows{target.family.covariate_needs}"
        )
    if target.strata is not None:
        raise SittingOutError("too few rows for the adjustment: nothing varies within its groups")


def _measure(
    request: VoteRequest, data: Dataset, sample: Sample, rng: np.random.Generator
) -> Floats:
    """Of shape (measures, features); NaN where the site has no evidence."""
    rule = request.rule
    measures = np.full((rule.measures, request.features.count), np.nan)
    if not request.given:
        measures[:, data.positions] = rule.measure(sample, rng)
        return measures

    # Of given columns that are functions of each other here, the earlier ones stand for the rest.
    values, _ = data.take(np.array(request.given))
    given = standardised(mean_filled(values))
    members = independent_columns(given.T @ given, len(given))

    # Every other feature is tested given all the members.
    if not request.given_only:
        target = sample.target.given(given[:, members])
        if target.freedom_ratio < 1:
            return measures
        measures[:, data.positions] = rule.measure(replace(sample, target=target), rng)
        measures[:, list(request.given)] = np.nan

    # Each member is tested given the others.
    for member in members:
        others = [other for other in members if other != member]
        target = sample.target.given(given[:, others])
        alone = replace(sample, X=values[:, [member]], target=target)
        measures[:, [request.given[member]]] = rule.measure(alone, rng)
    return measures
