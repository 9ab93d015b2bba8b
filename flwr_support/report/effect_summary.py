"""What a result says of its effects, in whatever format it is shown."""

import math
from collections.abc import Iterable, Sequence

from flwr_support.base.wording import by_reason, counted, listing
from flwr_support.report import summary
from flwr_support.result.effects import Effect, Effects, Interval
from flwr_support.result.findings import Findings

CAVEAT = (
    "The effects are not adjusted for selection, so those of features that only just passed are "
    "likely too large, and their intervals too narrow. They take the sites' sums on trust: one "
    "lying site can spoil them."
)
CHANGE = "Each is for a change by 1, unless it says per how much."

_MOST_LINES = 6
_SMALL_SITE = 20  # rows; such sites move a log odds ratio by about a twentieth
_FEW_UNITS = 100
_SITES_DIFFER = 0.25  # the I² that Higgins and others (BMJ, 2003) call low
_READABLE_LOG_RATIOS = (0.005, math.log(1000))  # in size; the least would be shown as 1.005
_READABLE_DIFFERENCE = 0.001
_MOST_LOST = 0.1  # of the rows, before a joint model's complete cases get a warning


def shown(selection: Findings) -> Effects | None:
    """The effects, if some site has sent sums for them."""
    effects = selection.fitted
    return effects if effects is not None and effects.sites else None


def name(selection: Findings, effect: Effect) -> str:
    named = summary.labelled(selection, selection.names[effect.feature])
    return f"{named}, for {effect.contrast}" if effect.contrast else named


def name_per(selection: Findings, effect: Effect, change: float) -> str:
    named = name(selection, effect)
    return named if change == 1 else f"{named}, per {change:,.12g}"


def random_effects(effect: Effect) -> Interval | None:
    """The interval that allows for differences between sites, if they show any."""
    return effect.random if (effect.i2 or 0) >= _SITES_DIFFER else None


def fewer_sites(effects: Effects, effect: Effect) -> str:
    """How many sites an estimate rests on, if not on all that the caption counts."""
    sites = effect.sites
    if sites is None:
        lacking = (effect.constant_at, effect.withheld_at, effect.absent_at)
        sites = effects.sites - sum(map(len, lacking))
    return f"{sites:,} of {effects.sites:,}" if effect.interval and sites < effects.sites else ""


def caption(selection: Findings, effects: Effects) -> str:
    adjust = [summary.labelled(selection, column) for column in selection.settings.adjust]
    models = "all features together" if effects.together else "each feature alone"
    if adjust:
        models += f", given {listing(adjust, 10)}"
    sites = counted(effects.sites, "site")
    text = f"{effects.kind.scale.capitalize()}s of {models}, within {sites}."
    if any(effect.contrast for effect in effects.entries):
        text += " Each class is set against the rest."
    if any("=" in selection.names[effect.feature] for effect in effects.entries):
        rest = "levels that have no estimate" if effects.together else "other levels"
        text += f" A level is compared with its column's {rest}."
    return text


def table(
    selection: Findings, effects: Effects, entries: Sequence[Effect]
) -> tuple[list[str], list[list[str]]]:
    """A header, and a row for each of some effects."""
    ranks = selection.ranking.argsort()
    rows = []
    for effect in entries:
        change = _readable_change(effects, effect)
        estimate, limits = _cells(effects, effect.interval, change / effect.change)
        _, random = _cells(effects, random_effects(effect), change / effect.change)
        rows.append(
            {
                "#": str(ranks[effect.feature] + 1),
                "feature": name_per(selection, effect, change),
                effects.kind.scale: estimate,
                "95% interval": limits,
                "random effects": random,
                "rows": f"{effect.rows:,}",
                "sites": fewer_sites(effects, effect),
                "I²": "" if effect.i2 is None else f"{effect.i2:.0%}",
            }
        )
    header = [
        column
        for column in (rows[0] if rows else ())
        if column not in ("random effects", "sites") or any(row[column] for row in rows)
    ]
    return header, [[row[column] for column in header] for row in rows]


def _readable_change(effects: Effects, effect: Effect) -> float:
    """A typical change of the feature, where the effect of a change by 1 is tiny or vast."""
    if effect.interval is None or effect.change != 1:
        return effect.change
    _, low, high = effect.interval
    if not effects.kind.is_ratio:
        return max(effect.per, 1) if max(-low, high) < _READABLE_DIFFERENCE else 1
    least, most = _READABLE_LOG_RATIOS
    size = abs(math.log(effect.interval.estimate))
    if size < least:
        return max(effect.per, 1)
    return min(effect.per, 1) if size > most else 1


def _cells(effects: Effects, interval: Interval | None, times: float) -> tuple[str, str]:
    """The estimate and its limits, for a change that is so many ``times`` as large."""
    if interval is None:
        return "none", ""
    if effects.kind.is_ratio:
        values = [math.exp(min(math.log(value) * times, 700)) for value in interval]
    else:
        values = [value * times for value in interval]
    estimate, low, high = figures(Interval(*values))
    return estimate, f"{low} to {high}"


def figures(interval: Interval) -> list[str]:
    """With the digits that the interval's width makes meaningful."""
    estimate, low, high = interval
    size = max(abs(low), abs(high))
    width = min(estimate - low, high - estimate)
    step = max(min(width, max(abs(estimate), width) / 10), 1e-5 * size, 1e-300)
    decimals = 1 - math.floor(math.log10(step))
    if not (decimals <= 7 and size < 1e9) or 0 < low < 10.0**-decimals:
        digits = min(max(math.ceil(math.log10(max(abs(estimate) / step, 1))) + 1, 3), 6)
        return [f"{value:.{digits}g}" for value in interval]
    return [f"{value:,.{max(decimals, 0)}f}" for value in interval]


def warnings(selection: Findings) -> list[str]:
    """Where the numbers alone would mislead."""
    effects = selection.fitted
    if effects is None or not effects.entries:
        return []
    if not effects.sites:
        return [] if selection.provisional else ["There are no effects: no site sent sums."]
    lines = _conflicts(selection, effects)
    for without, opening in ((True, "No estimate for"), (False, "Mind the estimate for")):
        keyed = ((e, e.note) for e in effects.entries if (e.interval is None) == without)
        wording = opening + " {features}: {key}."
        lines += _grouped(selection, keyed, wording, "the CSV and the JSON say why")
    rows = effects.entries[0].rows
    if effects.together and 0 < rows < (1 - _MOST_LOST) * effects.rows:
        lacking = sorted(
            filter(effects.missing.get, effects.missing), key=effects.missing.__getitem__
        )
        names = [selection.names[j] for j in reversed(lacking)]
        cause = f"; most often missing are {listing(names, 3)}" if names else ""
        lines.append(
            f"The effects rest on only {rows:,} of {effects.rows:,} rows, since a row must have "
            f"every column of the model{cause}."
        )
    gaps = dict.fromkeys(
        summary.column_of(selection.names[j]) for j, n in effects.missing.items() if n
    )
    if gaps and selection.min_cell > 1:
        lines.append(
            f"For its min-cell, a site may have left out more people than really lack "
            f"{listing(gaps, 10)}. No site tells whether it did, which would show a small count."
        )
    units = sum(size.units or 0 for size in selection.sizes.values())
    if 0 < units < _FEW_UNITS:
        lines.append(f"With only {units} units, cluster-robust intervals tend to be too narrow.")
    if not effects.as_voted and (selection.settings.adjust or selection.settings.unit):
        lines.append(
            "These effects were fitted as flwr-support 0.3 did, since sites or ballots came from "
            "it: with straight lines, the study's own levels and independent rows. So they may "
            "answer another question than the vote; upgrade the sites, and vote again."
        )
    if (
        not effects.as_voted
        and effects.kind.small_sites
        and effects.rows < _SMALL_SITE * effects.sites
    ):
        lines.append(
            f"The sites have only {effects.rows / effects.sites:.0f} rows on average, and "
            f"{effects.kind.small_sites}."
        )
    return lines


def _conflicts(selection: Findings, effects: Effects) -> list[str]:
    """Name the effects that point against their vote."""
    classes = selection.settings.classes
    no_effect = 1 if effects.kind.is_ratio else 0
    names = []
    for effect in effects.entries:
        voted = selection.direction[effect.feature]
        if selection.tally.marks:
            marks = selection.tally.marks.get(effect.feature, {})
            voted = marks.get(classes.index(effect.contrast), 0) if effect.contrast else 0
        if effect.interval and voted * (effect.interval.estimate - no_effect) < 0:
            names.append(name(selection, effect))
    if not names:
        return []
    causes = "a few extreme values, a curved relation, or sites that differ"
    if effects.together:
        causes = f"the other features of the model, {causes}"
    return [
        f"The vote and the effect disagree in sign for {listing(names)}. Trust neither direction "
        f"before you know why: look for {causes}."
    ]


def notes(selection: Findings) -> list[str]:
    """Which sites are in which effects."""
    effects = selection.fitted
    if effects is None:
        return []
    voted = set(selection.answered)
    new = {site: why for site, why in effects.left_out.items() if site in voted}
    lines = [f"Left out of the effects, {line}." for line in by_reason(new)]
    rest = [site for site in effects.left_out if site not in voted]
    if rest:
        lines.append(f"In neither the vote nor the effects: {listing(rest)}.")
    joined = [site for site in selection.sizes if site not in voted and site not in rest]
    if joined:
        lines.append(f"In the effects, though they sat out the vote: {listing(joined)}.")
    if (
        effects.sites
        and not effects.as_voted
        and not (effects.kind.is_ratio or selection.settings.unit)
    ):
        lines.append(
            "The intervals take noise to be equal in all rows, since sites or ballots came from "
            "flwr-support 0.3."
        )
    wordings = {
        "withheld_at": "Sums on {features} were withheld by {key}, since too few people stood "
        "behind them. Where min-cell leaves out sites like that, it can bias an effect.",
        "absent_at": "No row is complete for {features} at {key}.",
        "constant_at": "There is no variation in {features} at {key}, so the effect comes from "
        "the other sites.",
    }
    for field, wording in wordings.items():
        some = (effect for effect in effects.entries if effect.interval or field != "constant_at")
        keyed = ((effect, listing(getattr(effect, field))) for effect in some)
        lines += _grouped(selection, keyed, wording, "some sites that the saved result names")
    return lines


def _grouped(
    selection: Findings, keyed: Iterable[tuple[Effect, str]], wording: str, others: str
) -> list[str]:
    """A line for each key that is not empty. Of many keys, most go together as ``others``."""
    groups: dict[str, list[str]] = {}
    for effect, key in keyed:
        groups.setdefault(key, []).append(name(selection, effect))
    groups.pop("", None)
    if len(groups) > _MOST_LINES:
        groups[others] = [
            named for key in list(groups)[_MOST_LINES // 3 :] for named in groups.pop(key)
        ]
    return [wording.format(features=listing(names), key=key) for key, names in groups.items()]
