"""What a result does and does not promise, given how it came about."""

from flwr_support.base.wording import counted
from flwr_support.protocol.verdict import Verdict
from flwr_support.stats.error_rates import ERROR_RATES

# The note by which format 1 tells that gaps were filled before the vote.
_FILLED = "got their site's mean"


def promise(verdict: Verdict) -> str:
    if verdict.by_rank:
        return "These are the strongest features, whether selected or not: no error rate holds."
    if verdict.model is not None:
        tested = " and passed a vote given the others" if verdict.model.confirmed else ""
        return (
            f"These features each improve a pooled linear fit{tested}. That shows neither cause "
            "nor a guaranteed error rate: the sums are taken on trust, and standard errors are "
            "not adjusted for selection."
        )
    if verdict.chosen is not None:
        liars = verdict.ballot.liars
        allowing = f", with up to {counted(liars, 'site')} lying" if liars else ""
        return (
            "Each of these features passed a vote given the others, or as many of them as the "
            f"sites' rows allow{allowing}. Such votes are approximate and repeated, so their "
            "selection has no guaranteed error rate. Where nothing is related to the target, the "
            "first vote's rate keeps the result empty."
        )
    if any(_FILLED in note for note in verdict.notes) and verdict.ballot.calibrated:
        return (
            "No error rate holds: this vote filled missing cells with means, which selects noise "
            "if being measured depends on the target. Run it again."
        )
    promised = verdict.ballot.promise(_claim(verdict), masked=verdict.masked)
    return " ".join([promised, *_conditions(verdict)]) if verdict.ballot.calibrated else promised


def _claim(verdict: Verdict) -> str:
    settings = verdict.settings
    given = ", given the covariates," if settings.adjust else ""
    false = f"independent of the target{given} at every site"
    bound = "about" if verdict.approximate else "at most"
    rate = ERROR_RATES[settings.error].claim.format(false)
    return f"The {rate} is {bound} {settings.alpha * 100:g}%"


def _conditions(verdict: Verdict) -> list[str]:
    conditions = []
    if verdict.outdated:
        conditions.append(
            f"With {counted(verdict.outdated, 'site')} on an earlier release, that holds only if "
            "their tables have no gaps and do not start with the same rows; upgrade them."
        )
    if verdict.approximate:
        conditions.append(
            "That rate is approximate: it takes the numeric covariates to act linearly."
        )
    elif verdict.settings.adjust:
        conditions.append(
            "That rate is exact: rows were compared only within groups of equal covariates."
        )
    if verdict.settings.outcome == "survival":
        conditions.append(
            "The target is the time with its censoring, which must not depend on the risk; for a "
            "feature that only moves the censoring, the rate is not guaranteed."
        )
    conditions.append(
        "A correlated neighbour of a true feature is not independent, and an unselected feature "
        "may still matter."
    )
    return conditions
