"""Which of one table's levels may enter a study, which goes to every site."""

import re
from collections.abc import Sequence

import numpy as np

from flwr_support.base.levels import Levels, level_key
from flwr_support.base.wording import listing
from flwr_support.errors import SupportError
from flwr_support.inputs.columns.table import Table
from flwr_support.inputs.features import OWN_LEVELS, Features
from flwr_support.stats.matrix import Ints

FEWEST_PEOPLE = 5

_IDENTIFIER = re.compile(
    r"(?i:(.*[\W_])?(id|mrn|ssn|nr|no|number|name|initials)|(pat|patient|u?subj|subject|person"
    r"|participant|record|sur|first|last|full)(id|name)?|pid)|.*[a-z]I[Dd]"
)
_FEW_LEVELS, _SEVERAL_LEVELS, _MANY_LEVELS = 3, 8, 20
_WITNESSES = 200  # columns


def shareable(
    table: Table, features: Features, fewest: int, adjust: Sequence[str]
) -> tuple[Features, list[str]]:
    """The features without identifiers and levels of fewer than ``fewest`` people, and notes.

    A covariate in ``adjust`` that loses all its levels, as matched sets do, gets ``OWN_LEVELS``.
    """
    found = {name: table.index.find(name) or (-1, None) for name in features.labels}
    text = dict.fromkeys(j for j, level in found.values() if level is not None)
    identifiers = [j for j in text if j not in table.declared and _identifies(table, j)]
    people = _people(table, identifiers)
    common = {j: _common_levels(table.levels(j), people, fewest) for j in text}
    named = {name: (j, level) for name, (j, level) in found.items() if j not in identifiers}
    rare = {
        name: None
        for name, (j, level) in named.items()
        if level is not None and level_key(level) not in common[j]
    }
    notes = []
    if identifiers:
        notes.append(
            "Left out what seems to identify people: "
            f"{listing(table.names[j] for j in identifiers)}. If rows belong to one patient, name "
            "that column with --unit; --categorical keeps a column that identifies nobody."
        )
    if rare:
        notes.append(
            f"Left out levels that fewer than {fewest} people have here: {listing(rare, 10)}. For "
            "a made-up table, --min-cell 1 keeps them."
        )
    if not (kept := [name for name in named if name not in rare]):
        raise SupportError(f"no column is left to select from. {' '.join(notes)}")
    listed = Features.of(kept)
    if unlisted := [name for name in adjust if "=" not in name and not listed.made_from([name])]:
        kept += [f"{name}={OWN_LEVELS}" for name in unlisted]
        notes.append(f"Each site still adjusts for {listing(unlisted)}, by its own levels.")
    return Features.of(kept), notes


def _common_levels(levels: Levels, people: Ints, fewest: int) -> set[str]:
    """The keys of the levels that at least so many people have."""
    codes = np.unique(np.column_stack([levels.codes, people]), axis=0)[:, 0]
    counts = np.bincount(codes[codes >= 0], minlength=len(levels.names))
    return {level_key(name) for name, n in zip(levels.names, counts, strict=True) if n >= fewest}


def _people(table: Table, identifiers: list[int]) -> Ints:
    """Whose each row is, as far as the table tells."""
    if table.groups is not None:
        return table.groups
    named = (j for j, name in enumerate(table.names) if _IDENTIFIER.fullmatch(name))
    each = (table.levels(j) for j in {*identifiers, *named} - table.opaque - table.declared)
    repeating = [one for one in each if _SEVERAL_LEVELS <= len(one.names) < (one.codes >= 0).sum()]
    if not repeating:
        return np.arange(len(table))
    return max(repeating, key=lambda levels: len(levels.names)).codes


def _identifies(table: Table, j: int) -> bool:
    """Whether a text column whose values repeat names people, as with several visits each."""
    levels = table.levels(j)
    count, rows = len(levels.names), np.flatnonzero(levels.codes >= 0)
    if count > _FEW_LEVELS and _IDENTIFIER.fullmatch(table.names[j]):
        return True
    if count < _SEVERAL_LEVELS:
        return False
    _, first, codes, sizes = np.unique(levels.codes[rows], True, True, True)
    serial = len({re.sub(r"\d+", "0", name, count=1) for name in levels.names}) == 1
    if serial or (count > _MANY_LEVELS and sizes.max() <= len(rows) / 10):
        return True
    # A person has one height or year of birth, and most have their own.
    values = table.values[rows, :_WITNESSES]
    fixed = values[first][:, (values == values[first][codes]).all(axis=0)]
    return any(count / 2 < len(np.unique(column)) for column in fixed.T)
