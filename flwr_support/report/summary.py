"""What a result says to a reader, in whatever format it is shown."""

import re
from collections.abc import Iterable

import numpy as np

from flwr_support.base.wording import by_reason, counted, listing, printable
from flwr_support.inputs.coded_covariates import codes_warning
from flwr_support.inputs.depth import depth_warning
from flwr_support.inputs.detection import one_group_warning
from flwr_support.inputs.features import Features
from flwr_support.result.findings import Findings
from flwr_support.stats.matrix import Bits, Ints

DIRECTIONS = {0: "?", 1: "+", -1: "-"}

_NEAR_MISSES = 5
_DISAGREEMENTS = 5


def provisional(selection: Findings) -> str:
    """The line that comes first in an unfinished result; nothing in a finished one."""
    waiting = selection.provisional
    return f"PROVISIONAL: this result is unfinished and may change. {waiting}" if waiting else ""


def column_of(name: str) -> str:
    return name.partition("=")[0] or name


def labelled(selection: Findings, name: str) -> str:
    """A feature or a target under the study's label for it, or for its column."""
    labels = selection.labels
    if not labels or name in labels:
        return labels.get(name, name)
    column = re.split("[=<>]|!=", name)[0]
    return labels.get(column, column) + name[len(column) :]


def headline(selection: Findings) -> str:
    tested = counted(len(selection.votes) - len(selection.untested), "feature")
    verb = "The strongest" if selection.by_rank else "Selected"
    return f"{verb} {selection.support.sum():,} of {tested}"


def subject(selection: Findings) -> str:
    """The target with its kind and covariates, to follow "related to"."""
    settings = selection.settings
    words = printable(labelled(selection, selection.target or "") or "the target", 200)
    kind = settings.question.outcome.description
    if kind:
        words += f" ({kind})"
    adjust = [labelled(selection, column) for column in settings.adjust]
    if adjust:
        words += f", adjusted for {listing(adjust, most=10)}"
    return words


def turnout(selection: Findings) -> str:
    answered = len(selection.answered)
    absent = selection.invited - answered
    if not absent:
        return f"{counted(answered, 'site')} voted."
    return (
        f"{answered:,} of {counted(selection.invited, 'site')} voted; {absent:,} sat out or failed."
    )


def facts(selection: Findings) -> str:
    """The rule and the cost."""
    rule = selection.terms
    day = f", {printable(selection.date, 20)}" if selection.date else ""
    return (
        f"{printable(rule.title)}: {printable(rule.requirement)}. "
        f"{counted(selection.rounds, 'round')}, {counted(selection.bytes_sent, 'byte')} sent. "
        f"flwr-support {printable(selection.version, 20)}{day}."
    )


def evidence_varies(selection: Findings) -> bool:
    """Whether some site could not test some feature."""
    evidence = selection.evidence
    return evidence is not None and bool(
        (evidence[_tested(selection)] < len(selection.answered)).any()
    )


def untestable(selection: Findings) -> Bits:
    """The unselected features that too few sites could test."""
    if selection.evidence is None:
        return np.zeros(len(selection.votes), dtype=bool)
    few = selection.evidence < selection.terms.evidence_needed
    return few & _tested(selection) & ~selection.vote_support


def near_misses(selection: Findings) -> list[int]:
    """Unselected features that came most of the way from chance to being selected."""
    tally = selection.tally
    rule = selection.terms
    chance = rule.noise_strength or 0
    if tally.needed is not None:
        close = tally.strength >= tally.needed - max(1, (tally.needed - chance) / 3)
    elif tally.p_values is not None:
        close = tally.p_values <= min(20 * rule.test_alpha, 0.05)
    else:
        return []
    close &= tally.strength > chance
    close &= (
        ~selection.vote_support & ~selection.support & ~untestable(selection) & _tested(selection)
    )
    for named_elsewhere in filter(None, (tally.if_honest, tally.marginal)):
        close &= ~named_elsewhere.passed
    for levels in Features(len(close), selection.features).level_pairs:
        if tally.strength[levels[0]] == tally.strength[levels[1]]:  # they are one finding
            close[min(levels, key=tally.rank_score.__getitem__)] = False
    return _in_order(selection, close)[:_NEAR_MISSES]


def only_related(selection: Findings) -> list[int]:
    """Under the joint rule, the second tier without the first; strongest first."""
    marginal = selection.tally.marginal
    return [j for j in marginal.winners if not selection.support[j]] if marginal else []


def marks(selection: Findings, feature: int) -> str:
    """The classes that a feature tells from the others."""
    signs = selection.tally.marks.get(feature, {})
    classes = selection.settings.classes
    sides = {
        word: [classes[k] for k in signs if signs[k] == sign]
        for word, sign in (("higher", 1), ("lower", -1))
    }
    return "; ".join(f"{word} in {listing(names)}" for word, names in sides.items() if names)


def table(selection: Findings, shown: Ints) -> tuple[list[str], list[list[str]]]:
    """A header, and a row for each of some selected features."""
    tally = selection.tally
    model = selection.model
    ranks = np.argsort(selection.ranking)
    columns = {
        "#": [str(ranks[j] + 1) for j in shown],
        "feature": [labelled(selection, selection.names[j]) for j in shown],
        measure(selection): [figure(selection, j) for j in shown],
    }
    if tally.marginal is not None:
        columns["score alone"] = [f"{tally.marginal.strength[j]:,.1f}" for j in shown]
    if tally.evidence is not None and (tally.needed is None or evidence_varies(selection)):
        columns["tested at"] = [counted(tally.evidence[j], "site") for j in shown]
    if tally.p_values is not None and (selection.chosen is None or selection.by_rank):
        columns["p-value"] = [_p_value(tally.p_values[j]) for j in shown]
    if tally.marks:
        columns["marks"] = [marks(selection, j) for j in shown]
    elif selection.direction.any():
        columns["direction"] = [DIRECTIONS[selection.direction[j]] for j in shown]
    if model is not None:
        columns["coefficient"] = [f"{model.coef[ranks[j]]:.5g}" for j in shown]
        columns["std. error"] = [f"{model.stderr[ranks[j]]:.2g}" for j in shown]
    if selection.chosen is not None:
        columns["first vote"] = ["yes" if selection.vote_support[j] else "no" for j in shown]
    if selection.true_support is not None:
        truth = set(selection.true_support)
        columns["true"] = ["yes" if selection.names[j] in truth else "NO" for j in shown]
    return list(columns), [list(row) for row in zip(*columns.values(), strict=True)]


def measure(selection: Findings) -> str:
    """What the tally's strength is called."""
    return "score" if selection.votes_needed is None else "votes"


def figure(selection: Findings, feature: int) -> str:
    value = selection.tally.strength[feature]
    return f"{value:,.1f}" if isinstance(value, float) else f"{value:,}"


def findings(selection: Findings, most: int = 20, *, related: bool = True) -> list[str]:
    """What belongs right under the table, with at most so many names in a list."""

    def with_figures(features: Iterable[int]) -> str:
        return listing(
            (f"{selection.names[j][:45]} ({figure(selection, j)})" for j in features), 10
        )

    lines = []
    model = selection.model
    if model is not None:
        terms = list(zip(model.columns, model.coef, strict=True))[selection.support.sum() :]
        lines.append(f"Intercept: {model.intercept:.6g}")
        if terms:
            lines.append(
                f"Covariates: {listing((f'{selection.names[j]} {c:.5g}' for j, c in terms), 20)}."
            )
    if selection.chosen is not None and not selection.by_rank:
        dropped = _in_order(selection, selection.vote_support & ~selection.support)
        picked = f"The vote alone picked {selection.vote_support.sum():,}"
        lines.append(f"{picked}; refine dropped {with_figures(dropped) or 'none'}.")
    others = only_related(selection)
    if related and others:
        lines.append(
            f"Related to the target, but not shown to matter beyond the other features "
            f"({len(others):,}): {listing((selection.names[j] for j in others), most)}. Near twins "
            "hide each other, so a group of these may hold a driver."
        )
    if not selection.by_rank:
        lines += _trusting(selection, most)
    close = near_misses(selection)
    if close:
        lines.append(f"Near misses ({measure(selection)}): {with_figures(close)}.")
    if selection.true_support is not None:
        truth = np.isin(selection.names, selection.true_support)
        missed = np.flatnonzero(truth & ~selection.support).tolist()
        false = np.count_nonzero(selection.support & ~truth)
        lines.append(f"True support: {listing(selection.true_support, most=20) or 'empty'}.")
        lines.append(
            f"Not exact: {false} false; missed {with_figures(missed) or 'none'}."
            if missed or false
            else "Exact recovery."
        )
    return lines


def _trusting(selection: Findings, most: int) -> list[str]:
    """What the vote would say if it could take single sites at their word."""
    tally = selection.tally
    names = selection.names
    further = selection.if_honest
    lines = []
    if further:
        selects = "also selects" if tally.passed.any() else "selects"
        vote = "the vote" if selection.chosen is None else "the first vote"
        lines.append(
            f"If every site is honest, {vote} {selects} "
            f"{listing(further, most)}. The same error rate then holds, but one lying site could "
            "cause such a finding; max_faulty=0 accepts that."
        )
    found = selection.support | (tally.marginal or tally).passed | np.isin(names, further)
    alone = np.isin(np.arange(len(names)), list(tally.overwhelming.keys() - tally.heterogeneity))
    features = _in_order(selection, alone & ~found)
    if features:
        sites = tally.overwhelming
        where = "one site" if all(len(sites[j]) == 1 for j in features) else "single sites"
        named = (f"{names[j][:35]} (at {listing(sites[j], 2)[:60]})" for j in features)
        lines.append(
            f"Strong at {where} only, and not selected: {listing(named, most // 2)}. No error rate "
            "holds for that; ask there whether it is a local effect or a fault in the data."
        )
    return lines


def warnings(selection: Findings) -> list[str]:
    """Where the votes alone would mislead."""
    sides = selection.tally.heterogeneity
    lines = []
    if selection.dependent:
        lines.append(
            f"Rows depend on each other at {counted(len(selection.dependent), 'site')} "
            f"({listing(selection.dependent)}), as a patient's visits or a time series do. That "
            "selects noise: name the column that groups them with --unit (unit=)."
        )
    if selection.coded:
        lines.append(codes_warning(selection.coded))
    doubted = {j for doubt in selection.terms.guarantee.doubts for j in doubt.features}
    if doubted and selection.chosen is None:
        features = _in_order(selection, np.isin(np.arange(len(selection.votes)), list(doubted)))
        names = [selection.names[j] for j in features]  # all, since the weakest are likeliest false
        lines.append(
            f"Selected, but perhaps only standing in for other features: "
            f"{listing(names, len(names))}. The promise says why."
        )
    if selection.uneven_totals:
        lines.append(depth_warning(selection.settings.normalize))
    if selection.one_group:
        lines.append(one_group_warning(selection.one_group))
    lines += _other_units(selection)
    for j in sorted(sides, key=np.argsort(selection.ranking).__getitem__)[:_DISAGREEMENTS]:
        lines.append(
            f"Sites disagree on the direction of {listing([selection.names[j]])}: positive at "
            f"{listing(sides[j].positive)}; negative at {listing(sides[j].negative)}."
        )
    if len(sides) > _DISAGREEMENTS:
        lines.append(
            f"They disagree on {len(sides) - _DISAGREEMENTS:,} more, all in the saved result."
        )
    evidence = selection.evidence
    if evidence is not None:
        few = untestable(selection)
        sites = len(selection.answered)
        never = [selection.names[j] for j in np.flatnonzero(few & (evidence == 0))]
        explained = set(selection.one_group)
        never = [name for name in never if name not in explained]
        if never:
            unseen = " Masking also hides if one is measured in one group of the target only."
            lines.append(
                f"No site could test {listing(never, most=10)}: absent, constant, misspelt or "
                f"withheld at every site.{unseen if selection.masked else ''}"
            )
        rarely = _in_order(selection, few & (evidence > 0))
        if rarely:
            named = (
                f"{selection.names[j][:35]} ({evidence[j]:,} of {sites:,} sites)" for j in rarely
            )
            lines.append(f"Tested at too few sites for this rule: {listing(named, most=10)}.")
    return lines


def _other_units(selection: Findings) -> list[str]:
    lines = []
    for odd in selection.odd_spreads[:_DISAGREEMENTS]:
        column = "the target" if odd.feature is None else listing([odd.feature])
        inverse = float(f"{1 / odd.factor:.2g}")
        how = f"{odd.factor:,.10g} times" if odd.factor > 1 else f"1/{inverse:,.10g} of"
        lines.append(
            f"At {listing(odd.sites)}, the spread of {column} is about {how} that at the other "
            "sites. If it is in other units there, the coefficients and effects are wrong: convert "
            "it, and run again."
        )
    more = [odd.feature or "the target" for odd in selection.odd_spreads[_DISAGREEMENTS:]]
    if more:
        lines.append(f"Spreads also differ in {listing(more, 10)}; the saved result has the sites.")
    return lines


def notes(selection: Findings) -> list[str]:
    """Decisions about the data, then the sites left out."""
    return [*selection.notes, *(f"Left out {line}." for line in by_reason(selection.failed))]


def _tested(selection: Findings) -> Bits:
    return ~np.isin(np.arange(len(selection.votes)), selection.untested)


def _in_order(selection: Findings, which: Bits) -> list[int]:
    ranking: list[int] = selection.ranking[which[selection.ranking]].tolist()
    return ranking


def _p_value(value: float) -> str:
    return "<1e-300" if value < 1e-300 else f"{value:.1e}"
