"""What a result says to a reader, in whatever format it is shown."""

from collections.abc import Iterable

import numpy as np

from flwr_support.base.wording import by_reason, counted, listing
from flwr_support.protocol.verdict import Verdict
from flwr_support.stats.matrix import Bits, Ints

_NEAR_MISSES = 5
_DISAGREEMENTS = 5


def headline(verdict: Verdict) -> str:
    tested = counted(len(verdict.votes) - len(verdict.covariates), "feature")
    verb = "The strongest" if verdict.by_rank else "Selected"
    return f"{verb} {verdict.support.sum():,} of {tested}"


def subject(verdict: Verdict) -> str:
    """The target with its kind and covariates, to follow "related to"."""
    settings = verdict.settings
    words = "the target" if verdict.target is None else listing([verdict.target])
    if settings.outcome == "survival":
        words += " (time to event)"
    elif not settings.question.summable:
        words += f" (classes{' ' * bool(settings.classes)}{listing(settings.classes)})"
    return words + (f", adjusted for {listing(settings.adjust, most=10)}" * bool(settings.adjust))


def turnout(verdict: Verdict) -> str:
    answered, absent = len(verdict.answered), verdict.invited - len(verdict.answered)
    if not absent:
        return f"{counted(answered, 'site')} voted."
    return (
        f"{answered:,} of {counted(verdict.invited, 'site')} voted; {absent:,} sat out or failed."
    )


def facts(verdict: Verdict) -> str:
    """The rule and the cost."""
    rule = verdict.ballot
    return (
        f"{rule.title}: {rule.requirement(verdict.count, len(verdict.answered))}. "
        f"{counted(verdict.rounds, 'round')}, {counted(verdict.bytes_sent, 'byte')} sent."
    )


def evidence_varies(verdict: Verdict) -> bool:
    """Whether some site could not test some feature."""
    evidence = verdict.evidence
    return evidence is not None and bool((evidence[_tested(verdict)] < len(verdict.answered)).any())


def untestable(verdict: Verdict) -> Bits:
    """The unselected features that too few sites could test."""
    if verdict.evidence is None:
        return np.zeros(len(verdict.votes), dtype=bool)
    few = verdict.evidence < verdict.ballot.evidence_needed(len(verdict.answered))
    return few & _tested(verdict) & ~verdict.vote_support


def near_misses(verdict: Verdict) -> list[int]:
    """Unselected features that came most of the way from chance to being selected."""
    count, rule = verdict.count, verdict.ballot
    chance = rule.chance(len(verdict.answered), len(verdict.votes)) or 0
    if count.needed is None:
        close = np.asarray(count.p_values) <= min(20 * rule.risk, 0.05)
    else:
        close = count.strength >= count.needed - max(1, (count.needed - chance) / 3)
    close &= count.strength > chance
    close &= ~verdict.vote_support & ~verdict.support & ~untestable(verdict) & _tested(verdict)
    return _in_order(verdict, close)[:_NEAR_MISSES]


def marks(verdict: Verdict, feature: int) -> str:
    """The classes that a feature tells from the others."""
    leans, classes = verdict.count.marks.get(feature, {}), verdict.settings.classes
    sides = {
        word: [classes[k] for k in leans if leans[k] == lean]
        for word, lean in (("higher", 1), ("lower", -1))
    }
    return "; ".join(f"{word} in {listing(names)}" for word, names in sides.items() if names)


def table(verdict: Verdict, shown: Ints) -> tuple[list[str], list[list[str]]]:
    """A header, and a row for each of some selected features."""
    count, model, ranks = verdict.count, verdict.model, np.argsort(verdict.ranking)
    columns = {
        "#": [str(ranks[j] + 1) for j in shown],
        "feature": [verdict.names[j] for j in shown],
        verdict.ballot.figure: [figure(verdict, j) for j in shown],
    }
    if count.evidence is not None and (count.needed is None or evidence_varies(verdict)):
        columns["tested at"] = [counted(count.evidence[j], "site") for j in shown]
    if count.p_values is not None and (verdict.chosen is None or verdict.by_rank):
        columns["p-value"] = [_p_value(count.p_values[j]) for j in shown]
    if count.marks:
        columns["marks"] = [marks(verdict, j) for j in shown]
    elif verdict.direction.any():
        columns["direction"] = ["?+-"[verdict.direction[j]] for j in shown]
    if model is not None:
        columns["coefficient"] = [f"{model.coef[ranks[j]]:.5g}" for j in shown]
        columns["std. error"] = [f"{model.stderr[ranks[j]]:.2g}" for j in shown]
    if verdict.chosen is not None:
        columns["first vote"] = ["yes" if verdict.vote_support[j] else "no" for j in shown]
    if verdict.true_support is not None:
        truth = set(verdict.true_support)
        columns["true"] = ["yes" if name in truth else "NO" for name in columns["feature"]]
    return list(columns), [list(row) for row in zip(*columns.values(), strict=True)]


def figure(verdict: Verdict, feature: int) -> str:
    value = verdict.count.strength[feature]
    return f"{value:,.1f}" if isinstance(value, float) else f"{value:,}"


def findings(verdict: Verdict) -> list[str]:
    """What belongs right under the table."""

    def with_figures(features: Iterable[int]) -> str:
        return listing((f"{verdict.names[j][:45]} ({figure(verdict, j)})" for j in features), 10)

    lines = []
    if (model := verdict.model) is not None:
        terms = list(zip(model.columns, model.coef, strict=True))[verdict.support.sum() :]
        lines.append(f"Intercept: {model.intercept:.6g}")
        if terms:
            lines.append(
                f"Covariates: {listing((f'{verdict.names[j]} {c:.5g}' for j, c in terms), 20)}."
            )
    if verdict.chosen is not None and not verdict.by_rank:
        dropped = _in_order(verdict, verdict.vote_support & ~verdict.support)
        picked = f"The vote alone picked {verdict.vote_support.sum():,}"
        lines.append(f"{picked}; refine dropped {with_figures(dropped) or 'none'}.")
    if close := near_misses(verdict):
        lines.append(f"Near misses ({verdict.ballot.figure}): {with_figures(close)}.")
    if verdict.true_support is not None:
        truth = np.isin(verdict.names, verdict.true_support)
        missed = np.flatnonzero(truth & ~verdict.support).tolist()
        false = np.count_nonzero(verdict.support & ~truth)
        lines.append(f"True support: {listing(verdict.true_support, most=20) or 'empty'}.")
        lines.append(
            f"Not exact: {false} false; missed {with_figures(missed) or 'none'}."
            if missed or false
            else "Exact recovery."
        )
    return lines


def warnings(verdict: Verdict) -> list[str]:
    """Where the votes alone would mislead."""
    lines, dissent = [], verdict.count.dissent
    for j in sorted(dissent, key=np.argsort(verdict.ranking).__getitem__)[:_DISAGREEMENTS]:
        lines.append(
            f"Sites disagree on the direction of {listing([verdict.names[j]])}: positive at "
            f"{listing(dissent[j].positive)}; negative at {listing(dissent[j].negative)}."
        )
    if len(dissent) > _DISAGREEMENTS:
        lines.append(
            f"They disagree on {len(dissent) - _DISAGREEMENTS:,} more, all in the saved result."
        )
    if (evidence := verdict.evidence) is not None:
        few, sites = untestable(verdict), len(verdict.answered)
        if never := [verdict.names[j] for j in np.flatnonzero(few & (evidence == 0))]:
            lines.append(
                f"No site could test {listing(never, most=10)}: absent, constant, misspelt or "
                "withheld at every site."
            )
        if rarely := _in_order(verdict, few & (evidence > 0)):
            named = (
                f"{verdict.names[j][:35]} ({evidence[j]:,} of {sites:,} sites)" for j in rarely
            )
            lines.append(f"Tested at too few sites for this rule: {listing(named, most=10)}.")
    return lines


def notes(verdict: Verdict) -> list[str]:
    """Decisions about the data, then the sites left out."""
    return [*verdict.notes, *(f"Left out {line}." for line in by_reason(verdict.failed))]


def advice(verdict: Verdict) -> list[str]:
    """What to try next."""
    lines, empty = [], not verdict.support.any()
    if verdict.count.dissent:
        lines.append("Check that the sites code the target and those features alike.")
    elif not verdict.by_rank and (
        hint := verdict.ballot.advice(verdict.count, len(verdict.answered))
    ):
        lines.append(hint)
    if empty:
        return [" ".join(["Nothing was selected.", *lines])]
    if not verdict.settings.refine and not verdict.by_rank and not verdict.masked:
        summable = verdict.settings.question.summable
        lines.append(
            "Use refine if features are correlated or you need coefficients."
            if summable
            else "Use refine by votes if features are correlated."
        )
    return lines


def _tested(verdict: Verdict) -> Bits:
    return ~np.isin(np.arange(len(verdict.votes)), verdict.covariates)


def _in_order(verdict: Verdict, which: Bits) -> list[int]:
    ranking: list[int] = verdict.ranking[which[verdict.ranking]].tolist()
    return ranking


def _p_value(value: float) -> str:
    return "<1e-300" if value < 1e-300 else f"{value:.1e}"
