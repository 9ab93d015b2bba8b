"""One table, whose columns can be had as numbers or as levels."""

import re
from collections import Counter
from collections.abc import Collection
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from flwr_support.base.wording import counted, listing, printable
from flwr_support.data.names import (
    ColumnIndex,
    name_key,
    suggestion,
    tidy,
)
from flwr_support.errors import DataError
from flwr_support.stats.matrix import LARGEST, Bits, Floats
from flwr_support.tables.cells import Cells
from flwr_support.tables.decimal import decimal_mark
from flwr_support.tables.levels import Levels
from flwr_support.tables.numbers import Spellings, plain
from flwr_support.tables.options import ReadOptions, unreadable


class CellError(DataError):
    """One table's cell is not what its column needs."""

    def __init__(self, table: str, problem: str, *, public: str) -> None:
        super().__init__(f"{table}: {problem}", public=public)
        self.table = table


class Table:
    """Interprets a file's cells. Columns are referred to by their position in the file."""

    def __init__(self, cells: Cells, options: ReadOptions) -> None:
        self.name, self.notes, self.headerless = cells.name, cells.notes, cells.headerless
        self.names = [tidy(name) for name in cells.names]
        self.index = ColumnIndex(self.names)
        self.rows = cells.rows
        self._cells, self._options = cells, options
        self._levels: dict[int, Levels] = {}
        keys = Counter(name_key(name) for name in self.names if name)
        if twice := [name for name in self.names if keys[name_key(name)] > 1]:
            raise unreadable(self.name, f"duplicate column names: {listing(twice)}; rename them")
        excluded = set(self.index.positions(options.exclude).values())
        self.columns = [j for j, name in enumerate(self.names) if name and j not in excluded]
        """The columns in use: those with a name, less the excluded."""
        unnamed = [
            j
            for j, name in enumerate(self.names)
            if not name and cells.columns[j].null_count < len(self)
        ]
        if unnamed:
            self.notes.append(f"Skipped {counted(len(unnamed), 'column')} without a name")
        declared = set(self.index.positions([*options.categorical, *cells.categorical]).values())
        self.categorical = {j for j in self.columns if j in declared}
        self.opaque = {j for j in self.columns if not _is_readable(cells.columns[j].type)}
        """Columns of dates, lists and other types that are neither numbers nor text."""
        self.values: Floats = np.full((len(self), len(self.names)), np.nan, order="F")
        """After ``parse``, each cell's number; NaN where it is missing or a word."""
        self.units: dict[int, str] = {}
        """After ``parse``, the percent or currency sign of each column that has one."""
        self.words: dict[int, Bits] = {}
        """After ``parse``, for each column that has any, the rows that hold a word."""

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
        elif self.headerless or wanted.lstrip("-").isdecimal():
            hint = "; the file has no header" * self.headerless
            hint += f"; positions run from 0 to {width - 1}, and -1 is the last"
        raise DataError(
            f"{self.name}: unknown {role} '{printable(wanted, 60)}'{hint}",
            public=f"it has or offers no such {role}",
        )

    def parse(self, columns: Collection[int]) -> None:
        """Fill ``values`` and ``words`` for these columns, with one decimal mark for them all."""

        def spell(j: int) -> Spellings:
            return Spellings.of(self._cells.columns[j], self._options.na_values)

        spelled, as_programs_write = dict[int, Spellings](), list[int]()
        for j in columns:
            column = self._cells.columns[j]
            numbers = np.nan if j in self.opaque else plain(column)
            if numbers is None:
                spelled[j] = spell(j)
            else:
                self.values[:, j] = numbers
                as_programs_write += [j] * _is_text(column.type)
        dotted = (
            (j, spell(j))
            for j in as_programs_write
            if pc.any(
                pc.match_substring(pc.cast(self._cells.columns[j], pa.large_string()), ".")
            ).as_py()
        )
        mark = self._options.decimal or decimal_mark(self._cells, spelled, dotted, self.describe)
        for j in [*spelled, *(as_programs_write if mark == "," else [])]:
            self.values[:, j], words = (spelled.get(j) or spell(j)).read(mark)
            if words.any():
                self.words[j] = words
        self.units |= {j: s.unit for j, s in spelled.items() if s.unit and j not in self.words}
        if percent := [self.names[j] for j, unit in self.units.items() if unit == "%"]:
            self.notes.append(f"Read percentages as fractions in {listing(percent)}")
        codes = [
            v[0] for word in self._options.na_values if (v := plain(pa.array([word]))) is not None
        ]
        for j in columns if codes else ():
            self.values[np.isin(self.values[:, j], codes), j] = np.nan

    def require_numbers(self, j: int) -> None:
        """Raise, naming the first offending cell, unless the parsed column holds only numbers."""
        public = f"its column '{printable(self.names[j], 60)}' holds values that are not numbers"
        wild = np.abs(self.values[:, j]) > LARGEST
        if j in self.opaque:
            problem = public.removeprefix("its ")
        elif j in self.words:
            problem = f"{self.describe(j, int(np.argmax(self.words[j])))}, which is not a number"
        elif wild.any():
            problem = f"{self.describe(j, int(np.argmax(wild)))}, which is infinite or too large"
        else:
            return
        raise CellError(self.name, f"{problem}; {self._cells.remedy}", public=public)

    def levels(self, j: int) -> Levels:
        """The column as text, with its levels sorted."""
        if j not in self._levels:
            try:
                self._levels[j] = Levels.of(self._cells.columns[j], self._options.na_values)
            except pa.ArrowException as error:
                problem = f"column {listing([self.names[j]])} holds neither numbers nor text"
                raise unreadable(self.name, problem) from error
        return self._levels[j]

    def describe(self, j: int, row: int) -> str:
        """A cell and its place, for a message."""
        cell = printable(str(self._cells.columns[j][row].as_py()).strip(), 40)
        return f"row {self.rows[row]}, column '{printable(self.names[j], 60)}' holds '{cell}'"


def _is_text(kind: Any) -> bool:
    kind = kind.value_type if pa.types.is_dictionary(kind) else kind
    return kind in (pa.string(), pa.large_string(), pa.string_view())


def _is_readable(kind: Any) -> bool:
    kind = kind.value_type if pa.types.is_dictionary(kind) else kind
    tests = ("is_integer", "is_floating", "is_boolean", "is_decimal", "is_null")
    return _is_text(kind) or any(getattr(pa.types, test)(kind) for test in tests)
