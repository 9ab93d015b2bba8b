"""Reading a file of new rows as the sites' tables were read, to predict from."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from flwr_support.base.levels import level_key
from flwr_support.base.wording import counted, listing
from flwr_support.errors import DataError
from flwr_support.inputs.columns.table import check_na_values
from flwr_support.inputs.formats.options import ReadOptions
from flwr_support.inputs.sites.sources import open_table
from flwr_support.options import Options
from flwr_support.result.findings import Findings


class NewRows:
    """The table needs the model's ``columns``, and no target.

    Attributes
    ----------
    frame : pandas.DataFrame
        Numbers as numbers, and the model's text columns as text.
    notes : list of str
        On what was read, filled in, or not known.
    """

    def __init__(
        self, selection: Findings, columns: Sequence[int], file: Path, reading: ReadOptions
    ) -> None:
        features = [selection.names[j] for j in columns]
        # A column that the table must have tells its header from any title above it.
        anchor = (features or [selection.target or ""])[0]
        codes = (*reading.na_values, *selection.na_values)
        table = open_table(file, anchor, replace(reading, na_values=codes), selection.described)
        check_na_values([table], reading.na_values)
        if not len(table):
            raise DataError(f"{table.name}: it has no rows")
        self._table = table

        located = [table.find(feature, "feature") for feature in features]
        worded = {j for j, level in located if level is not None}
        needed = {j for j, level in located if level is None}
        normalizes = selection.settings.normalize != Options.normalize
        table.parse(table.columns)
        measured = (j for j in table.columns if j >= table.described and j not in worded)
        numeric = sorted({*needed, *(j for j in measured if not table.irregular[j])})
        for j in needed:
            table.require_numbers(j, "--na-value")
        values = {table.names[j]: table.values[:, j] for j in (numeric if normalizes else needed)}
        words = {table.names[j]: self._words(j) for j in worded}
        self.frame = pd.DataFrame(values | words, index=range(len(table)))

        self.notes = [f"{note}." for note in table.notes]
        gaps = self.frame[[table.names[j] for j in sorted(needed | worded)]].isna().sum()
        if gaps.any():
            self.notes.append(
                f"Filled {counted(int(gaps.sum()), 'missing cell')} of "
                f"{listing(gaps.index[gaps > 0])} with the model's means."
            )
        self._note_new_levels(selection, worded)

    def cells(self, name: str) -> list[str]:
        """Any column, as text."""
        return [word or "" for word in self._words(self._table.find(name, "column")[0])]

    def _words(self, column: int) -> list[str | None]:
        levels = self._table.levels(column)
        return list(np.array([*levels.names, None], dtype=object)[levels.codes])

    def _note_new_levels(self, selection: Findings, worded: set[int]) -> None:
        table = self._table
        found = filter(None, map(table.index.find, selection.names if worded else ()))
        known = {(j, level_key(level)) for j, level in found if level is not None}
        new = [
            f"{table.names[j]}={level}"
            for j in sorted(worded)
            for level in table.levels(j).names
            if (j, level_key(level)) not in known
        ]
        if new:
            self.notes.append(
                f"The selection does not list {listing(new)}. Such a value counts as none of the "
                "model's levels; check its spelling."
            )
