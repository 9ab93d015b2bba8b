"""What a result says to a reader, in whatever format it is shown."""

import numpy as np

from flwr_support.base.wording import by_reason, counted, listing
from flwr_support.result.selection import Selection

_NEAR_MISSES = 5
_RULES = {"paper": "Threshold vote", "median": "Calibrated median vote", "sign": "Sign vote"}


def headline(selection: Selection) -> str:
    return f"Selected {selection.support.sum():,} of {counted(len(selection.votes), 'feature')}"


def facts(selection: Selection) -> str:
    """The rule, the turnout and the cost."""
    side = " on one side" if selection.ballot.rule == "sign" else ""
    return (
        f"{_RULES[selection.ballot.rule]}: {selection.votes_needed:,} of "
        f"{counted(len(selection.answered), 'vote')} needed{side}. "
        f"{counted(selection.rounds, 'round')}, {counted(selection.bytes_sent, 'byte')} sent."
    )


def near_misses(selection: Selection) -> list[int]:
    """Unselected features that came three quarters of the way from chance to the votes needed."""
    chance = 0 if selection.ballot.rule == "paper" else selection.ballot.level
    gap = selection.votes_needed - chance * len(selection.answered)
    least = max(1, selection.votes_needed - max(1, gap / 4))
    close = (selection._strength >= least) & ~selection.vote_support & ~selection.support
    ranking: list[int] = selection._ranking[close[selection._ranking]][:_NEAR_MISSES].tolist()
    return ranking


def table(selection: Selection, most: int) -> tuple[list[str], list[list[str]]]:
    """A header and a row for each of the ``most`` strongest selected features."""
    shown = selection._ranking[: min(most, selection.support.sum())]
    needed = selection.votes_needed
    columns = {
        "#": [str(rank + 1) for rank in range(len(shown))],
        "feature": [selection.names[j] for j in shown],
        "votes/needed": [f"{selection._strength[j]}/{needed}" for j in shown],
    }
    if selection.p_values is not None and selection.model is None:
        columns["p-value"] = [_p_value(selection.p_values[j]) for j in shown]
    if selection.direction.any():
        columns["direction"] = ["+" if selection.direction[j] > 0 else "-" for j in shown]
    if selection.model is not None:
        columns["coefficient"] = [f"{value:.5g}" for value in selection.model.coef[:most]]
        columns["std. error"] = [f"{value:.2g}" for value in selection.model.stderr[:most]]
        columns["first vote"] = ["yes" if selection.vote_support[j] else "no" for j in shown]
    if selection.true_support is not None:
        truth = set(selection.true_support)
        columns["true"] = ["yes" if name in truth else "NO" for name in columns["feature"]]
    return list(columns), [list(row) for row in zip(*columns.values(), strict=True)]


def findings(selection: Selection) -> list[str]:
    """What belongs right under the table."""

    def with_votes(columns: list[int]) -> str:
        strength = selection._strength
        return listing((f"{selection.names[j][:45]} ({strength[j]})" for j in columns), most=10)

    lines = []
    if selection.model is not None:
        lines.append(f"Intercept: {selection.model.intercept:.6g}")
        ranking = selection._ranking
        dropped = ranking[(selection.vote_support & ~selection.support)[ranking]].tolist()
        picked = f"The vote alone picked {selection.vote_support.sum():,}"
        lines.append(f"{picked}; refine dropped {with_votes(dropped) or 'none'}.")
    if close := near_misses(selection):
        lines.append(f"Near misses (votes): {with_votes(close)}.")
    if selection.true_support is not None:
        truth = np.isin(selection.names, selection.true_support)
        missed = np.flatnonzero(truth & ~selection.support).tolist()
        false = np.count_nonzero(selection.support & ~truth)
        lines.append(f"True support: {listing(selection.true_support, most=20) or 'empty'}.")
        lines.append(
            f"Not exact: {false} false; missed {with_votes(missed) or 'none'}."
            if missed or false
            else "Exact recovery."
        )
    return lines


def notes(selection: Selection) -> list[str]:
    """Decisions about the data, then the sites left out."""
    return [*selection.notes, *(f"Left out {line}." for line in by_reason(selection.failed))]


def promise(selection: Selection) -> str:
    """One sentence on what the result does and does not promise."""
    if selection.model is not None:
        return (
            "These features each improve a pooled linear fit, which shows neither cause nor a "
            "guaranteed error rate: the sums are taken on trust, and standard errors are not "
            "adjusted for selection."
        )
    if selection.ballot.rule == "paper":
        return "A fixed threshold promises no error rate; leave out lam for a calibrated vote."
    liars = selection.ballot.liars
    allowance = f", with up to {counted(liars, 'site')} lying" if liars else ""
    return (
        f"The chance that any selected feature is independent of the target at every site is at "
        f"most {selection.settings.alpha * 100:g}%{allowance}; a correlated neighbour of a true "
        "feature is not independent, and an unselected feature may still matter."
    )


def advice(selection: Selection) -> str | None:
    """What to try next."""
    if not selection.support.any():
        if selection.ballot.rule == "paper":
            return "Nothing was selected. Try a smaller lam, or leave it out."
        other = (
            "the sign rule if the sites are many and small"
            if selection.ballot.rule == "median"
            else "the median rule if the effect's direction differs between sites"
        )
        return f"Nothing was selected. Try more rows or sites, a larger alpha, or {other}."
    if not selection.settings.refine:
        return "Use refine if features are correlated or you need coefficients."
    return None


def _p_value(value: float) -> str:
    return "<1e-300" if value < 1e-300 else f"{value:.1e}"
