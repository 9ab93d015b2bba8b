"""When the first vote loses its error rate, since the sites' tests share a bias that adds up."""

from collections.abc import Collection

import numpy as np
from scipy import special

from flwr_support.base.wording import listing
from flwr_support.protocol.replies import Reply
from flwr_support.protocol.requests import VoteRequest
from flwr_support.rules.tally import Tally
from flwr_support.stats.matrix import Floats
from flwr_support.stats.testing.censoring import censoring_bias
from flwr_support.stats.testing.unit_sizes import periods_bias, sizes_follow_target

_SIZES_FOLLOW_TARGET = (
    "a unit's number of rows goes with its target, as when sicker patients come more often, and "
    "that lets rare or skewed features be selected falsely. To keep the rate, give every unit as "
    "many rows, such as its first"
)
_PERIODS = (
    "a unit's number of periods goes with its events, which biases a rare feature's direction "
    "alike at all sites, and the evidence on {names} is within what that can add up to. To keep "
    "the rate, give each unit one row, up to its first event"
)
_CENSORING = (
    "the censoring {verb} with {names}, which biases a direction alike at all sites, and the "
    "evidence is within what that can add up to. The median rule is not misled by it; or adjust "
    "for such a feature, or leave it out"
)


def why_withdrawn(
    request: VoteRequest, tally: Tally, replies: Collection[Reply], *, masked: bool
) -> str:
    """The cause, for ``Guarantee.withdrawn``; nothing if the rate holds."""
    sizes = [reply.unit_sizes for reply in replies]
    has_periods = bool(request.question.entry)
    if not has_periods and sizes_follow_target(sizes, request.classes):
        return _SIZES_FOLLOW_TARGET
    if not request.rule.directed:
        return ""

    tally = tally.marginal or tally  # the test that the rate is about
    grades = tally.votes if request.rule.tells_evidence else None
    directions = [reply.censoring for reply in replies]
    bias = censoring_bias(directions, request.features.count, grades)
    if names := _explained(request, tally, bias):
        verb = "may, unseen under masking, go" if masked else "goes"
        return _CENSORING.format(verb=verb, names=names)

    sites = np.full(request.features.count, len(replies)) if grades is None else grades
    if has_periods and any(sizes) and (names := _explained(request, tally, periods_bias(sites))):
        return _PERIODS.format(names=names)
    return ""


def _explained(request: VoteRequest, tally: Tally, bias: Floats) -> str:
    """The selected features that would fail with ``bias`` taken from their normal scores."""
    if tally.p_values is None:
        return ""
    scores = -special.ndtri(tally.p_values / 2)
    needed = -special.ndtri(request.rule.test_alpha / 2)
    fails = (bias > 0) & (scores - bias < needed)
    return listing((request.features.labels[j] for j in tally.winners if fails[j]), 10)
