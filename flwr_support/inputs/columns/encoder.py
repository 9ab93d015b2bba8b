"""Lining a table's columns up with a feature list."""

from collections.abc import Collection, Sequence
from functools import lru_cache

import numpy as np

from flwr_support.base.levels import level_key
from flwr_support.base.names import ColumnIndex
from flwr_support.base.wording import printable
from flwr_support.inputs.columns.table import CellError, Table
from flwr_support.inputs.formats.grids import as_slice
from flwr_support.inputs.formats.limits import check_cells
from flwr_support.stats.matrix import Floats, Ints, in_blocks

_BLOCK_CELLS = 2**20


class Encoder:
    """Makes feature values from some parsed columns of a table."""

    def __init__(self, table: Table, names: Sequence[str], columns: Collection[int]) -> None:
        self._table = table
        sources, levels = _locate(table.index, tuple(names))
        usable = np.zeros(len(table.names) + 1, dtype=bool)  # the last stands for no column
        usable[np.fromiter(columns, np.intp)] = True
        supplied = usable[sources]
        self._indicators: dict[int, dict[int, str]] = {}
        for position, level in levels.items():
            j = int(sources[position])
            if supplied[position] and j not in table.opaque:
                self._indicators.setdefault(j, {})[position] = level
            supplied[position] = False
        self._numbers, self._columns = np.flatnonzero(supplied), sources[supplied]
        for j in self._columns[table.irregular[self._columns]].tolist():
            _check_not_text(table, j)
            table.require_numbers(j)
        supplied[self.indicators] = True
        self.positions = np.flatnonzero(supplied)
        """The features that the table can supply."""
        self.spared = np.flatnonzero(supplied & np.isin(sources, table.spared)).tolist()
        """Those of them that are made from the table's ``spared`` columns."""

    @property
    def indicators(self) -> list[int]:
        """The features that are levels of a column."""
        return [position for wanted in self._indicators.values() for position in wanted]

    def encode(self, rows: Ints) -> Floats:
        """The rows' values for ``positions``; NaN where a cell is missing."""
        check_cells(self._table.name, len(rows), len(self.positions))
        values, columns = self._table.values, as_slice(self._columns)
        kind = np.float32 if values.dtype == np.float32 and not self._indicators else np.float64
        if not self._indicators and isinstance(columns, slice):
            return np.asarray(values[as_slice(rows), columns], kind)
        X: Floats = np.empty((len(rows), len(self.positions)), kind)
        places = as_slice(np.searchsorted(self.positions, self._numbers))
        for block in in_blocks(np.arange(len(rows)), max(1, _BLOCK_CELLS // values.shape[1])):
            X[as_slice(block), places] = values[as_slice(rows[block])][:, columns]
        for j, wanted in self._indicators.items():
            slots = np.searchsorted(self.positions, list(wanted))
            X[:, slots] = self._table.levels(j).indicators(list(wanted.values()), rows)
        return X

    def unmatched(self) -> list[str]:
        """The columns that have several levels, and none of the several that are asked for."""
        return [
            self._table.names[j]
            for j, wanted in self._indicators.items()
            if len(own := set(map(level_key, self._table.levels(j).names))) > 1 < len(wanted)
            and own.isdisjoint(map(level_key, wanted.values()))
        ]


def _check_not_text(table: Table, j: int) -> None:
    """A site reveals no level of its own, so the server's features must list them."""
    if j in table.words and table.words[j].sum() > np.count_nonzero(~np.isnan(table.values[:, j])):
        name = printable(table.names[j], 60)

        def problem(level: str) -> str:
            return (
                f"column '{name}' is text, so the features must list its levels in the form "
                f"column=level, as in '{name}={printable(level, 40)}'; flwr-support study drafts "
                "that list from a table"
            )

        raise CellError(
            table.name, problem(table.levels(j).names[0]), public=f"its {problem('...')}"
        )


@lru_cache(maxsize=1)
def _locate(index: ColumnIndex, features: tuple[str, ...]) -> tuple[Ints, dict[int, str]]:
    """Each feature's column, or -1; and the level of those that are indicators."""
    found = [index.find(name) or (-1, None) for name in features]
    levels = {position: level for position, (_, level) in enumerate(found) if level is not None}
    return np.array([j for j, _ in found], dtype=np.intp), levels
