"""A table's target as numbers."""

from collections.abc import Sequence

import numpy as np

from flwr_support.base.wording import listing
from flwr_support.data.names import level_key
from flwr_support.errors import DataError
from flwr_support.stats.matrix import Floats
from flwr_support.tables.levels import distinct_levels, positive_level
from flwr_support.tables.table import Table

_NOT_TWO_VALUES = "its target is neither numbers nor two values"


def read_targets(
    columns: Sequence[tuple[Table, int]], level: str | None
) -> tuple[list[Floats], str | None]:
    """One parsed column of each table as a target, coded alike in all; NaN where it is missing.

    Text counts as 1 at ``level``, or at one of two values. That level is returned too.
    """
    worded = [(table, j) for table, j in columns if j in table.words]
    if level is None and not any(np.isnan(table.values[:, j]).all() for table, j in worded):
        for table, j in columns:
            table.require_numbers(j)
        return [_without_totals(table, j) for table, j in columns], None
    values = distinct_levels(name for table, j in columns for name in table.levels(j).names)
    if level is None and len(values) > 2:
        raise DataError(
            f"the target has the values {listing(values)} ({_rarest(worded)}); spell two values "
            "alike everywhere, or pick one with --target COLUMN=LEVEL",
            public=_NOT_TWO_VALUES,
        )
    if level is not None and level_key(level) not in map(level_key, values):
        raise DataError(
            f"the target is never '{level}'; its values are {listing(values)}",
            public="the target is constant",
        )
    level = level or positive_level(values)
    return [table.levels(j).indicators([level])[:, 0] for table, j in columns], level


def _rarest(columns: Sequence[tuple[Table, int]]) -> str:
    """Where a typing error is likeliest."""
    table, j = max(columns, key=lambda column: len(column[0].levels(column[1]).names))
    codes = table.levels(j).codes
    rarest = np.argmin(np.bincount(codes[codes >= 0]))
    return f"{table.name}: {table.describe(j, int(np.argmax(codes == rarest)))}"


def _without_totals(table: Table, j: int) -> Floats:
    """Blank the target of a first or last row that sums the others, whatever its label."""
    target = table.values[:, j].copy()
    known = np.flatnonzero(~np.isnan(target))
    for row in known[[0, -1]] if len(known) > 5 and len(table.names) > 1 else []:
        if target[row] and np.isclose(2 * target[row], np.nansum(target), rtol=1e-3, atol=0):
            filled = np.flatnonzero(np.abs(table.values[row]) > 0)
            sums = np.array([np.nansum(table.values[:, k]) for k in filled])
            agree = np.isclose(2 * table.values[row, filled], sums, rtol=1e-3, atol=0)
            if agree.sum() > max(1, len(filled) / 2):
                target[row] = np.nan
                table.notes.append(
                    f"Took row {table.rows[row]} for a total, and left its target out"
                )
    return target
