"""Lining a table's columns up with a feature list. Deployed sites and local runs share this."""

import logging
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache, reduce
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from flwr_support.base.wording import listing, printable
from flwr_support.data.dataset import Dataset, lacks_covariate
from flwr_support.data.features import Features
from flwr_support.data.frames import as_pandas, is_frame
from flwr_support.data.names import ColumnIndex, level_key, name_key
from flwr_support.data.outcomes import survival_columns
from flwr_support.data.question import PLAIN, Question
from flwr_support.errors import DataError
from flwr_support.stats.matrix import Floats, Ints
from flwr_support.tables.doubts import code_notes
from flwr_support.tables.formats import read_cells
from flwr_support.tables.frames import frame_cells, vector_cells
from flwr_support.tables.grids import as_slice
from flwr_support.tables.limits import check_cells
from flwr_support.tables.options import ReadOptions
from flwr_support.tables.table import Table, check_na_values
from flwr_support.tables.target import TargetColumn, header_word, known_rows, read_targets

_logger = logging.getLogger("flwr_support")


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
        for j in self._columns[table.irregular[self._columns]]:
            table.require_numbers(int(j))
        supplied[[position for wanted in self._indicators.values() for position in wanted]] = True
        self.positions = np.flatnonzero(supplied)
        """The features that the table can supply."""

    def encode(self, rows: Ints) -> Floats:
        """The rows' values for ``positions``; NaN where a cell is missing."""
        check_cells(self._table.name, len(rows), len(self.positions))
        numbers = self._table.values[as_slice(rows)][:, as_slice(self._columns)]
        if not self._indicators:
            return numbers if numbers.dtype == np.float32 else np.asarray(numbers, np.float64)
        X = np.empty((len(rows), len(self.positions)))
        X[:, np.searchsorted(self.positions, self._numbers)] = numbers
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


@lru_cache(maxsize=1)
def _locate(index: ColumnIndex, features: tuple[str, ...]) -> tuple[Ints, dict[int, str]]:
    """Each feature's column, or -1; and the level of those that are indicators."""
    found = [index.find(name) or (-1, None) for name in features]
    levels = {position: level for position, (_, level) in enumerate(found) if level is not None}
    return np.array([j for j, _ in found], dtype=np.intp), levels


@dataclass(frozen=True)
class Part:
    """The rows that one table gives a site."""

    encoder: Encoder
    target: Floats
    rows: Ints


def dataset(parts: Sequence[Part]) -> Dataset:
    """A site's data. A missing cell is NaN; a column with no cell is absent."""
    positions = reduce(np.union1d, [part.encoder.positions for part in parts])
    blocks = []
    for part in parts:
        block = part.encoder.encode(part.rows)
        if block.shape[1] < len(positions):
            narrow, block = block, np.full((len(block), len(positions)), np.nan)
            block[:, np.searchsorted(positions, part.encoder.positions)] = narrow
        blocks.append(block)
    X = blocks[0] if len(blocks) == 1 else np.vstack(blocks)
    missing = np.isnan(X)
    present = ~missing.all(axis=0)
    y = np.concatenate([part.target[part.rows] for part in parts])
    gaps = bool((missing.any(axis=0) & present).any())
    return Dataset(X if present.all() else X[:, present], y, positions[present], gaps=gaps)


def frame_table(name: str, X: Any, y: Any, outcome: str) -> tuple[Table, TargetColumn]:
    """A data frame as a table, and its target in a parsed table of its own."""
    frame, y = as_pandas(X), as_pandas(y) if is_frame(y) else y
    if outcome == "survival":
        times, events = (pd.Series(list(column)) for column in survival_columns(y))
        cells, shape = (
            frame_cells(name, pd.DataFrame({"time": times, "event": events})),
            times.shape,
        )
    else:
        target = np.asarray(y, dtype=None if hasattr(y, "dtype") else object)
        target = target[:, 0] if target.shape[1:] == (1,) else target
        cells, shape = vector_cells(name, "y", target.ravel()), target.shape
    if shape != (len(frame),):
        raise DataError(
            f"X has {len(frame)} rows but y has shape {shape}; give one value per row"
            + "; for a time and an event, set outcome='survival'" * (shape == (len(frame), 2)),
            public="X and y differ in length; give one target value per row",
        )
    table = Table(cells, ReadOptions())
    table.parse(table.columns)
    event = TargetColumn(table, 1) if outcome == "survival" else None
    return Table(frame_cells(name, frame), ReadOptions()), TargetColumn(table, 0, event=event)


@dataclass(frozen=True)
class FrameSource:
    """A deployed site's data frame, and its target."""

    X: Any
    y: Any

    def load(
        self, features: Features, offered: Collection[str] | None, question: Question = PLAIN
    ) -> Dataset:
        table, target = frame_table("X", self.X, self.y, question.outcome)
        columns = _offered(table, offered)
        table.parse(columns)
        return _whole(table, features, question, table.columns, columns, target)


@dataclass(frozen=True)
class TableSource:
    """A deployed site's table, with the target among its columns."""

    table: Any
    """A path or a data frame."""
    target: str
    options: ReadOptions
    event: str | None = None

    def read(self, offered: Collection[str] | None) -> "ParsedTable":
        table = open_table(self.table, self.target, self.options)
        check_na_values([table], self.options.na_values)
        columns = _offered(table, offered)
        target = TargetColumn.find(table, self.target, self.event)
        if not set(target.columns) <= set(columns):
            raise DataError("it has or offers no such target")
        table.parse(columns)
        return ParsedTable(table, target, [j for j in columns if j not in target.columns])

    def load(
        self, features: Features, offered: Collection[str] | None, question: Question = PLAIN
    ) -> Dataset:
        return self.read(offered).load(features, offered, question)


@dataclass(frozen=True)
class ParsedTable:
    table: Table
    target: TargetColumn
    offered: list[int]
    """The other columns that are on offer."""

    def load(
        self, features: Features, offered: Collection[str] | None, question: Question = PLAIN
    ) -> Dataset:
        everything = [j for j in self.table.columns if j not in self.target.columns]
        return _whole(self.table, features, question, everything, self.offered, self.target)


def open_table(table: Any, target: str, options: ReadOptions) -> Table:
    """From a data frame, or from a file whose header holds ``target``."""
    if is_frame(table):
        return Table(frame_cells("X", as_pandas(table)), options)
    return Table(read_cells(Path(table).expanduser(), header_word(target), options), options)


def _offered(table: Table, offered: Collection[str] | None) -> list[int]:
    keys = None if offered is None else {name_key(name) for name in offered}
    return [j for j in table.columns if keys is None or table.index.keys[j] in keys]


def _whole(
    table: Table,
    features: Features,
    question: Question,
    everything: list[int],
    offered: list[int],
    target: TargetColumn,
) -> Dataset:
    outcomes = read_targets([target], question)
    names = features.names or [table.names[j] for j in everything]
    if len(names) != features.count:
        raise DataError(
            f"it does not have exactly {features.count} feature columns; give the server the "
            "features' names instead of their count"
        )
    encoder = Encoder(table, names, offered)
    notes = table.notes + code_notes([table])
    if unmatched := encoder.unmatched():
        notes.append(f"No level of {listing(unmatched)} is spelled as in the server's features")
    for note in notes:
        _logger.warning("%s", printable(f"{table.name}: {note}"))
    rows = np.flatnonzero(known_rows(outcomes.values[0]))
    covariates = [_covariate(table, name, features, offered)[rows] for name in question.adjust]
    return replace(
        dataset([Part(encoder, outcomes.values[0], rows)]),
        covariates=np.hstack(covariates) if covariates else None,
        coding=outcomes.coding,
    )


def _covariate(table: Table, name: str, features: Features, offered: list[int]) -> Floats:
    """A column of numbers, or indicators: of all its own levels, whichever the features list."""
    j, level = table.index.find(name) or (-1, None)
    if j not in offered or j in table.opaque:
        raise lacks_covariate(name)
    listed = (table.index.find(features.labels[place]) for place in features.made_from([name]))
    by_level = level is not None or any(found and found[1] is not None for found in listed)
    if by_level or j in table.categorical or np.isnan(table.values[:, j]).all():
        if not (levels := table.levels(j)).names:
            raise lacks_covariate(name)
        check_cells(table.name, len(table), len(levels.names))
        return levels.indicators(levels.names if level is None else [level])
    table.require_numbers(j)
    return table.values[:, [j]].astype(np.float64)
