"""The values of a target and of an event that a study knows.

A column that counts as 1 at one value counts as 0 at every other. So a value that the study's lead
never saw, such as 'Unknown', must stop a site instead of passing for 'No'.
"""

from collections.abc import Mapping, Sequence

import numpy as np

from flwr_support.base.levels import FALSE_WORDS, TRUE_WORDS, distinct_levels, level_key
from flwr_support.base.wording import counted, listing
from flwr_support.errors import DataError
from flwr_support.inputs.columns.target import TableColumn
from flwr_support.outcomes import DEFAULT
from flwr_support.outcomes.outcome import Outcome

_MOST_VALUES = 50
"""That a study lists. A column with more is open-ended, and its values may identify people."""
_CODED = {"0", "1", "false", "true"}
_YES_OR_NO = TRUE_WORDS | FALSE_WORDS | {"0", "1"}
"""These stand in for each other, unless the study names the one that counts as 1."""


def values_to_list(
    columns: Mapping[str, TableColumn], stated: Outcome | None
) -> dict[str, tuple[str, ...]]:
    """By role, the values of each column that is read as 0 and 1. ``stated`` is by the user."""
    listed = {}
    for role, column in columns.items():
        named = [] if column.level is None else [column.level]
        values = distinct_levels([*column.levels().names, *named])
        if column.condition:
            is_coded = bool(named)  # a comparison holds or fails for any number
        elif role == "target":
            is_coded = len(columns) == 1 and len(values) == 2 and _may_be_binary(stated)
        else:
            is_coded = True
        if is_coded and len(values) <= _MOST_VALUES:
            listed[role] = tuple(values)
    return listed


def check_values(columns: Mapping[str, TableColumn], listed: Mapping[str, Sequence[str]]) -> None:
    """Raise if a site's column has a value that the study does not list for its role."""
    for role, column in columns.items():
        if listed.get(role):
            _check(column, role, listed[role])
        elif column.level is not None and len(column.levels().names) > 2:
            named = level_key(column.level)
            others = [name for name in column.levels().names if level_key(name) != named]
            column.table.notes.append(
                f"The {role} is {column.name}, so {listing(others, 10)} all count as 0. If one "
                "means that the value is missing, give it as an na-value"
            )


def check_given(
    columns: Mapping[str, TableColumn],
    listed: Mapping[str, Sequence[str]],
    roles: Mapping[str, str],
) -> None:
    """The same for the y of a node's own loader, which may have coded it as 0 and 1 already."""
    for role, column in columns.items():
        if not listed.get(role) or set(map(level_key, column.levels().names)) <= _CODED:
            continue
        _check(column, role, listed[role])
        if "=" in roles.get(role, ""):
            raise DataError(
                f"the study's {role} is {listing([roles[role]])}, but its load_data gives other "
                "values than 0 and 1; code them so, or return the table"
            )


def _may_be_binary(stated: Outcome | None) -> bool:
    return stated in (None, DEFAULT.narrower)


def _check(column: TableColumn, role: str, values: Sequence[str]) -> None:
    known = set(map(level_key, values))
    if column.level is None and known <= _YES_OR_NO:
        known |= _YES_OR_NO
    levels = column.levels()
    unknown = [code for code, name in enumerate(levels.names) if level_key(name) not in known]
    if not unknown:
        return
    rows = np.flatnonzero(np.isin(levels.codes, unknown))
    names = [levels.names[code] for code in unknown]
    missing = listing([f"{column.table.names[column.position]}={names[0]}"])
    raise DataError(
        f"the {role} is {listing(names)} in {counted(len(rows), 'row')} "
        f"({column.describe(int(rows[0]))}), but the study knows only {listing(values, 10)}; "
        f"recode it, give --na-value '{missing}' if it means missing, or have it added to the "
        f"study's {role}-values",
        public=f"its {role} has a value that the study's {role}-values lack; its log names it",
    )
