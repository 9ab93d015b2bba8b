"""How a site's table differs from a study's features, for the site's own eyes."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field

import numpy as np

from flwr_support.base.levels import level_key
from flwr_support.base.misspelling import counterparts, is_misspelling
from flwr_support.base.wording import listing
from flwr_support.inputs.columns.samples import JoinedTable
from flwr_support.inputs.columns.table import Table
from flwr_support.inputs.features import OWN_LEVELS

_MOST_NAMED = 10


@dataclass
class Differences:
    lines: list[str] = field(default_factory=list)
    misspelt: list[str] = field(default_factory=list)
    """Each likely misspelling, in words."""

    def compare_columns(self, absent: list[str], spare: list[str]) -> None:
        near = counterparts(absent, spare)
        self.misspelt += [f"'{b}' for '{a}'" for a, b in near.items() if is_misspelling(a, b)]
        hinted = list(near)[:_MOST_NAMED]
        self.lines += [
            f"The column {listing([name])} is missing; did you mean '{listing([near[name]])}'?"
            for name in hinted
        ]
        if rest := [name for name in absent if name not in hinted]:
            self.lines.append(f"Missing here: {listing(rest, _MOST_NAMED)}.")
        if spare:
            self.lines.append(f"The study lacks these columns: {listing(spare, _MOST_NAMED)}.")

    def compare_levels(self, column: str, own: list[str], wanted: list[str]) -> None:
        if wanted == [OWN_LEVELS]:
            return
        here, listed = set(map(level_key, own)), set(map(level_key, wanted))
        lacking = [level for level in wanted if level_key(level) not in here]
        unlisted = [level for level in own if level_key(level) not in listed]
        near = counterparts(lacking, unlisted)
        self.misspelt += [
            f"'{b}' for '{a}' in {column}" for a, b in near.items() if is_misspelling(a, b)
        ]
        if lacking:
            asked = (f"; is '{listing([b])}' meant for '{listing([a])}'?" for a, b in near.items())
            self.lines.append(
                f"In {column}, the study's {listing(lacking)} never occurs here{next(asked, '.')}"
            )
        if unlisted and (lacking or len(wanted) > 1):
            self.lines.append(f"In {column}, the study does not list {listing(unlisted)}.")


def differences(
    table: Table, offered: Collection[int], features: Sequence[str], asked: Sequence[str] = ()
) -> Differences:
    """What a parsed table lacks, withholds, adds or spells otherwise.

    ``asked`` are the columns that the study uses besides its features.
    """
    absent, levels, numeric = dict[str, None](), dict[int, list[str]](), list[int]()
    for feature in features:
        if (found := table.index.find(feature)) is None:
            absent[feature.partition("=")[0]] = None
        elif found[1] is None:
            numeric.append(found[0])
        else:
            levels.setdefault(found[0], []).append(found[1])
    used, offered = {*numeric, *levels}, set(offered)
    described = range(table.described if isinstance(table, JoinedTable) else 0)
    known = {*used, *described, *map(table.index.position, asked)}
    seen = Differences()
    seen.compare_columns(list(absent), [table.names[j] for j in sorted(offered) if j not in known])
    if withheld := sorted(used - offered):
        seen.lines.append(f"Not on offer: {listing(table.names[j] for j in withheld)}.")
    for j in (j for j in numeric if j in table.words):
        cell = table.describe(j, int(np.argmax(table.words[j])))
        seen.lines.append(f"The study reads {listing([table.names[j]])} as numbers, but {cell}.")
    for j in sorted(levels.keys() & offered - table.opaque):
        seen.compare_levels(listing([table.names[j]]), table.levels(j).names, levels[j])
    return seen
