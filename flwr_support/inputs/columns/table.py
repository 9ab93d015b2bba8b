"""One table, whose columns can be had as numbers or as levels."""

import re
from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from flwr_support.base.levels import MISSING_WORDS, Levels, level_of
from flwr_support.base.names import ColumnIndex, name_key, suggestion
from flwr_support.base.wording import counted, listing, printable
from flwr_support.errors import DataError
from flwr_support.inputs.columns.decimal import decimal_mark
from flwr_support.inputs.columns.missing import MissingCodes, column_named
from flwr_support.inputs.columns.units import spread_codes, spread_within
from flwr_support.inputs.formats.cells import Cells
from flwr_support.inputs.formats.numbers import (
    DASHES,
    Spellings,
    distinct_cells,
    looks_numeric,
    shortest,
)
from flwr_support.inputs.formats.options import ReadOptions, unreadable
from flwr_support.stats.matrix import LARGEST, Bits, Floats, Ints

IN_ROWS = "features seem to be in rows; give a table of the samples with --samples"
_WITNESSES = 200
"""How many columns of plain numbers are asked to prove the decimal mark."""


class CellError(DataError):
    """One table's cell is not what its column needs."""

    def __init__(self, table: str, problem: str, *, public: str) -> None:
        super().__init__(f"{table}: {problem}", public=public)
        self.table = table


class Table:
    """Interprets a file's cells. Columns are referred to by their position in the file."""

    described = 0
    """How many of the first columns come from a table of samples."""

    def __init__(self, cells: Cells, options: ReadOptions, described: Collection[str] = ()) -> None:
        """The ``described`` columns come from a table of samples; see ``MissingCodes``."""
        self.name, self.notes, self.headerless = cells.name, cells.notes, cells.headerless
        self.index = ColumnIndex.of(tuple(cells.names))
        self.names, self.rows, self.from_file = self.index.names, cells.rows, cells.from_file
        self._cells, self._grid, self._options = cells, cells.grid, options
        self._missing = MissingCodes(options.na_values, self.index, described)
        self.spared = self._missing.spared
        """Those columns, if some code for missing does not apply to them."""
        self._levels: dict[int, Levels] = {}
        if twice := self.index.repeated:
            mostly = len(twice) > max(4, len(self.names) / 2)
            remedy = f"rename them, unless {IN_ROWS}" if mostly else "rename them"
            raise unreadable(self.name, f"duplicate column names: {listing(twice)}; {remedy}")
        self.columns = list(range(len(self.names)))
        """The columns in use: those with a name, less the excluded."""
        if options.exclude or "" in self.names:
            excluded = set(self.index.positions(options.exclude).values())
            self.columns = [j for j in self.columns if self.names[j] and j not in excluded]
            nameless = (self._grid.column(j) for j, name in enumerate(self.names) if not name)
            if count := sum(column.null_count < len(self) for column in nameless):
                self.notes.append(
                    f"Skipped {counted(count, 'column')} without a name, such as row numbers"
                )
        self.declared, typed = (
            {j for j in self.index.positions(names).values() if j is not None}
            for names in (options.categorical, cells.categorical)
        )
        """The columns that the user declared text."""
        self.categorical = self.declared | typed
        self.opaque = self._grid.opaque()
        """Columns of dates, lists and other types that are neither numbers nor text."""
        self.values: Floats = np.empty((len(self), 0))
        """After ``parse``, each cell's number; NaN where it is missing or a word.

        A data frame's own numbers may stand here, read-only and in their own type.
        """
        self.units: dict[int, str] = {}
        """After ``parse``, the percent or currency sign of each column that has one."""
        self.words: dict[int, Bits] = {}
        """After ``parse``, for each column that has any, the rows that hold a word."""
        self.groups: Ints | None = None
        """After ``group``, each row's unit; -1 where it has none."""

    def __len__(self) -> int:
        return len(self.rows)

    def find(self, wanted: str, role: str) -> tuple[int, str | None]:
        """The column given by name, as ``name=level``, or by position."""
        found = self.index.find(wanted) if wanted.strip() else None
        width = len(self.names)
        if found is None and re.fullmatch(r"-?\d{1,9}", wanted):
            places = (
                range(width) if int(wanted) >= 0 else [j for j in range(width) if self.names[j]]
            )
            found = (places[int(wanted)], None) if -len(places) <= int(wanted) < width else None
        if found is not None and found[0] in self.columns:
            return found
        hint = suggestion(wanted, filter(None, self.names)) or f"; it has {listing(self.names)}"
        if found is not None:
            hint = "; that column is excluded or has no name"
        elif name_key(wanted.partition("=")[0]) in self.row_names():
            hint = f"; a row has that name, so {IN_ROWS}, or transpose the file"
        elif self.headerless or wanted.lstrip("-").isdecimal():
            hint = "; the file has no header" * self.headerless
            hint += f"; positions run from 0 to {width - 1}, and -1 is the last"
        elif role == "target" and not self._options.samples and self._names_its_rows():
            hint += ". If features are in rows, give the table that has it with --samples"
        raise DataError(
            f"{self.name}: unknown {role} '{printable(wanted, 60)}'{hint}",
            public=f"it has or offers no such {role}",
        )

    def row_names(self) -> set[str]:
        """The keys of the first column's cells, if they are distinct."""
        if not self.names or 0 in self.opaque:
            return set()
        cells = distinct_cells(self._grid.column(0))[0].to_pylist()
        return set(map(name_key, cells)) - {""} if len(cells) > len(self) else set()

    def _names_its_rows(self) -> bool:
        return not all(map(looks_numeric, self.row_names()))

    def holds(self, text: str) -> bool:
        """Whether some cell contains this text."""
        return bool(len(self._grid.holding(text, np.arange(len(self.names)))))

    def parse(self, columns: Collection[int]) -> None:
        """Fill ``values`` and ``words`` for these columns, with one decimal mark for them all."""

        def spell(j: int) -> Spellings:
            return Spellings.of(self._grid.column(j), self._missing.words(j))

        def marked() -> Iterator[tuple[int, Spellings]]:
            for j in self._grid.holding(tried, np.flatnonzero(plain))[:_WITNESSES].tolist():
                yield j, spell(j)

        wanted = np.zeros(len(self.names), dtype=bool)
        wanted[np.fromiter(columns, np.intp)], wanted[list(self.opaque)] = True, False
        tried = self._options.decimal or self._cells.likely_mark
        values, plain = self._grid.numbers(wanted, tried, self._missing.everywhere)
        spelled = {j: spell(j) for j in np.flatnonzero(wanted & ~plain).tolist()}
        mark = tried
        if not self._options.decimal and (spelled or self.from_file):
            mark = decimal_mark(self._cells, spelled, marked(), tried, self.describe)
        if mark != tried:
            again = self._grid.holding(tried, np.flatnonzero(plain))
            spelled |= {j: spell(j) for j in again.tolist()}
        for j, spellings in spelled.items():
            values[:, j], words = spellings.read(mark)
            if words.any():
                self.words[j] = words
        self.units |= {j: s.unit for j, s in spelled.items() if s.unit and j not in self.words}
        if percent := [self.names[j] for j, unit in self.units.items() if unit == "%"]:
            self.notes.append(f"Read percentages as fractions in {listing(percent)}")
        if self._options.na_values:
            values = np.where(self._missing.among(values, mark), np.nan, values)
        self.values = values

    def group(self, units: Ints) -> None:
        """After ``parse``, let a value that stands once per unit apply to all of its rows."""
        self.groups, self._levels = units, {}
        spread = spread_within(units, self.values)
        spread_to = np.isnan(self.values) & ~np.isnan(spread)
        if names := [self.names[j] for j in np.flatnonzero(spread_to.any(axis=0))]:
            self.notes.append(f"Applied each unit's one value to all its rows in {listing(names)}")
            self.values = spread

    @cached_property
    def extremes(self) -> tuple[Floats, Floats]:
        """After ``parse``, each column's least and greatest number; NaN if it has none."""
        values = self.values if len(self) else np.full((1, len(self.names)), np.nan)
        return np.fmin.reduce(values).astype(float), np.fmax.reduce(values).astype(float)

    @cached_property
    def irregular(self) -> Bits:
        """After ``parse``, the columns that ``require_numbers`` refuses."""
        irregular: Bits = np.maximum(-self.extremes[0], self.extremes[1]) > LARGEST
        irregular[[*self.opaque, *self.words]] = True
        return irregular

    def require_numbers(
        self, j: int, remedy: str = "--na-value, --categorical or --exclude"
    ) -> None:
        """Raise, naming the first offending cell, unless the parsed column holds only numbers."""
        if not self.irregular[j]:
            return
        public = f"its column '{printable(self.names[j], 60)}' holds values that are not numbers"
        if j in self.opaque:
            problem = public.removeprefix("its ")
        elif j in self.words:
            problem = f"{self.describe(j, int(np.argmax(self.words[j])))}, which is not a number"
        else:
            row = int(np.nanargmax(np.abs(self.values[:, j])))
            problem = f"{self.describe(j, row)}, which is infinite or too large"
        remedy = remedy if self.from_file else "the column the category type"
        raise CellError(self.name, f"{problem}; mend the cell, or give {remedy}", public=public)

    def levels(self, j: int) -> Levels:
        """The column as text, with its levels sorted."""
        if j not in self._levels:
            try:
                column = self._grid.column(j)
                if j in self._cells.labelled:  # a code may be given by its number or its label
                    coded = self._missing.within(j, self._cells.labelled[j])
                    column = pc.if_else(coded, None, column)
                levels = _as_levels(column, self._missing.words(j))
                if self.groups is not None:
                    levels = replace(levels, codes=spread_codes(self.groups, levels.codes))
                self._levels[j] = levels
            except pa.ArrowException as error:
                problem = f"column {listing([self.names[j]])} holds neither numbers nor text"
                raise unreadable(self.name, problem) from error
        return self._levels[j]

    def describe(self, j: int, row: int) -> str:
        """A cell and its place, for a message."""
        cell = printable(shortest(str(self._grid.column(j)[row].as_py())).strip(), 40)
        return f"row {self.rows[row]}, column '{printable(self.names[j], 60)}' holds '{cell}'"


def _as_levels(column: Any, na_values: Collection[str]) -> Levels:
    cells, codes = distinct_cells(column)
    spelled = [level_of(shortest(cell)) for cell in cells.to_pylist()]
    dashes = () if any(level.startswith("+") for level in spelled) else DASHES
    return Levels.of(spelled, codes, {*MISSING_WORDS, *dashes, *map(level_of, na_values)})


def check_na_values(tables: Sequence[Table], na_values: Sequence[str]) -> None:
    """Raise on a COLUMN=VALUE that is neither for a column of these tables nor in their cells."""
    for spelling in na_values:
        name = column_named(spelling)
        if name and not any(t.index.find(spelling) or t.holds(spelling) for t in tables):
            known = (other for table in tables for other in table.names if other)
            raise DataError(
                f"--na-value: unknown column '{printable(name, 60)}'{suggestion(name, known)}",
                public="its na-values name a column that it does not have",
            )
