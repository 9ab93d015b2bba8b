"""Counting the first vote, on the server."""

from dataclasses import replace
from datetime import UTC, datetime

import numpy as np

from flwr_support.base.wording import counted
from flwr_support.errors import ProtocolError, QuorumError
from flwr_support.options import USUAL_K
from flwr_support.protocol.keys import VERSION
from flwr_support.protocol.ledger import Ledger, Replies
from flwr_support.protocol.planning import Plan
from flwr_support.protocol.remarks import with_remarks
from flwr_support.protocol.replies import COPY, WORDING, Reply, misfits
from flwr_support.protocol.requests import VoteRequest
from flwr_support.protocol.roster import Roster, in_order
from flwr_support.protocol.stages.between import server as between
from flwr_support.protocol.stages.between.hints import on_constant_targets
from flwr_support.protocol.stages.two_levels import with_one_level
from flwr_support.protocol.stages.withdrawal import why_withdrawn
from flwr_support.result.findings import Findings
from flwr_support.rules.tally import Tally
from flwr_support.stats.bits import add_up
from flwr_support.stats.matrix import Ints
from flwr_support.stats.testing.dependence import dependent_sites

_MASKED_MISFIT = (
    "a site was left out of the masked sums because of what other sites hold; set epsilon before "
    "the vote, which then counts every site"
)


def count(plan: Plan, ledger: Ledger, request: VoteRequest, replies: Replies) -> Findings:
    """The result of a vote whose payloads the server sees."""
    roster = ledger.roster
    answers = ledger.close_round(request, replies)
    valid = {key: replace(reply, payload=payload) for key, reply, payload in answers}
    for key, reason in misfits({key: valid[key] for key in roster.slots}).items():
        roster.set_aside(key, reason)
        if reason.startswith(COPY):
            roster.sitting_out += 1
    ledger.reserve(plan.options.validation_sites)
    cast = {key: reply.payload for key, reply in valid.items() if key not in ledger.reserved}
    valid = _quorate(plan, ledger, valid)
    ledger.voters = list(valid)
    ledger.coding = next(iter(valid.values())).coding

    by_site = {roster.label(key): reply.payload for key, reply in valid.items()}
    ledger.payloads = {site: by_site[site] for site in in_order(by_site)}
    if request.sends_means:
        means = {roster.label(key): reply.means for key, reply in valid.items()}
        tally, notes = between.combine(plan, request, ledger.payloads, means)
        ledger.notes += notes
    else:
        tally = request.rule.combine(ledger.payloads, request.tests)
    untested = None
    if plan.asks_coverage:
        told = (reply.untested for reply in valid.values() if reply.untested)
        untested = add_up(told, request.features.count)
    findings = _findings(plan, roster, request, tally, valid, untested, masked=False)
    if request.rule.counts_sites and len(cast) > len(valid):
        # One site's table decides whether others are misfits, so a private release counts them all.
        tally = request.rule.combine(cast, request.tests)
    return _with_site_counts(findings, request, tally, len(cast))


def count_masked(
    plan: Plan, ledger: Ledger, request: VoteRequest, sums: Ints, replies: Replies
) -> Findings:
    """The result of a vote under secure aggregation, where replies have no payload.

    ``sums`` has those of the rule's addends and then, with ``coverage``, of untested features.
    """
    answers = ledger.close_round(request, replies, read=bytes)
    valid = _quorate(plan, ledger, {key: reply for key, reply, _ in answers})
    addends, untested = np.split(sums, [request.rule.addends_size(request.tests)])
    # No allowance would help against a Byzantine site whose vector nobody sees.
    request = request.replace(rule=request.rule.replace(byzantine=0))
    try:
        tally = request.rule.combine_sums(addends, len(valid), request.tests)
    except ProtocolError as error:
        raise ProtocolError(
            "the unmasked counts are impossible, so a site broke the protocol; masking hides "
            "which one"
        ) from error
    ledger.notes.append("Votes were masked with SecAgg+: the server saw only their sums.")
    coverage = untested if request.coverage else None
    findings = _findings(plan, ledger.roster, request, tally, valid, coverage, masked=True)
    if any(reason.startswith((COPY, WORDING)) for reason in ledger.roster.failed.values()):
        findings = replace(findings, why_not_private=findings.why_not_private or _MASKED_MISFIT)
    return _with_site_counts(findings, request, tally, len(valid))


def _with_site_counts(
    findings: Findings, request: VoteRequest, tally: Tally, sites: int
) -> Findings:
    """With what a private release is drawn from. Of a feature's tests, the largest count."""
    if not request.rule.counts_sites:
        return findings
    by_test = request.rule.site_counts(tally, sites, signed=request.question.outcome.signed)
    counts = by_test.reshape(request.classes, -1).max(axis=0)
    if np.array_equal(counts, findings.votes):
        return findings
    return replace(findings, site_counts=tuple(counts.tolist()))


def _notes_on_k(k: int | str | None, ranked: int, byzantine: int) -> list[str]:
    """Where a ranked vote keeps another number of features than the user may expect."""
    if k is None and ranked > USUAL_K:
        return [f"No k was given, so the best {USUAL_K} features are kept."]
    if not isinstance(k, int) or k <= ranked:
        return []
    enough = f" from more than the {counted(byzantine, 'site')} that may lie" if byzantine else ""
    return [
        f"k is {k:,}, but only {counted(ranked, 'feature')} got a vote{enough}, not counting any "
        "whose votes cancel. No other is selected."
    ]


def _quorate(plan: Plan, ledger: Ledger, valid: dict[str, Reply]) -> dict[str, Reply]:
    """The replies of the sites that are still on the roster. Raises if they are too few."""
    roster = ledger.roster
    if len(roster.slots) < roster.quorum:
        raise _too_few(plan, roster, f"the quorum is {roster.quorum}")
    ledger.notes += on_constant_targets(roster.failed, roster.expected, plan.options)
    return {key: valid[key] for key in roster.slots}


def _too_few(plan: Plan, roster: Roster, why: str) -> QuorumError:
    hints = on_constant_targets(roster.failed, roster.expected, plan.options)
    return QuorumError(". ".join([str(roster.too_few(why)), *hints]))


def _findings(
    plan: Plan,
    roster: Roster,
    request: VoteRequest,
    tally: Tally,
    valid: dict[str, Reply],
    untested: Ints | None,
    *,
    masked: bool,
) -> Findings:
    """``untested`` counts, for each feature, the sites that said they could not test it."""
    rule = request.rule
    sites = len(valid)
    if rule.evidence_needed(sites) > sites:
        raise _too_few(plan, roster, "not even a unanimous vote would keep alpha")
    tally = plan.decide(request, tally)
    tally = replace(tally, gaps=tuple(reply.gap for reply in valid.values()))
    notes: list[str] = []
    # The later rounds that an earlier release saved ask about both levels.
    if all(reply.protocol == VERSION for reply in valid.values()):
        tally, notes = with_one_level(tally, plan.features)
    if rule.predictive:
        notes += _notes_on_k(plan.options.k, int(tally.passed.sum()), rule.byzantine)
        tally = tally.cut(plan.options.k if isinstance(plan.options.k, int) else USUAL_K)
    if untested is not None:
        tally = replace(tally, evidence=np.clip(sites - untested, 0, sites))

    guarantee = rule.guarantee(plan.options.error, plan.options.alpha)
    if guarantee.rate is not None and any(reply.foreign for reply in valid.values()):
        guarantee = replace(guarantee, proviso=rule.bit_meaning)
    if request.sends_means:
        guarantee = between.limited(guarantee, adjusted=bool(plan.covariates))
    if guarantee.holds:
        cause = why_withdrawn(request, tally, valid.values(), masked=masked)
        guarantee = replace(guarantee, withdrawn=cause)
    dependent = dependent_sites({key: reply.dependence for key, reply in valid.items()})
    findings = Findings(
        features=plan.features.names,
        tally=tally,
        terms=rule.summary(tally, sites, guarantee, masked=masked),
        answered=roster.present,
        settings=plan.options.for_result(),
        invited=roster.expected,
        untested=tuple(plan.untested),
        masked=masked,
        why_not_private=between.NOT_PRIVATE if request.sends_means else rule.why_not_private,
        coding=next(iter(valid.values())).coding,
        notes=tuple(notes),
        date=datetime.now(UTC).date().isoformat(),
        outdated=sum(reply.outdated for reply in valid.values()),
        approximate=any(reply.approximate for reply in valid.values()),
        complete=all(reply.complete for reply in valid.values()),
        dependent=tuple(in_order(map(roster.label, dependent))),
    )
    return with_remarks(findings, [reply.remarks for reply in valid.values()])
