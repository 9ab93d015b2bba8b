"""Lining a table's columns up with a feature list. Deployed sites and local runs share this."""

import logging
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from flwr_support.base.wording import printable
from flwr_support.data.dataset import Dataset
from flwr_support.data.features import Features
from flwr_support.data.frames import as_pandas
from flwr_support.data.names import name_key
from flwr_support.errors import DataError
from flwr_support.stats.matrix import Floats, Ints
from flwr_support.tables.formats import frame_cells, read_cells
from flwr_support.tables.limits import check_cells
from flwr_support.tables.options import ReadOptions
from flwr_support.tables.table import Table
from flwr_support.tables.target import read_targets

_logger = logging.getLogger("flwr_support")


class Encoder:
    """Makes feature values from some parsed columns of a table."""

    def __init__(self, table: Table, names: Sequence[str], columns: Collection[int]) -> None:
        self._table = table
        self._numbers: dict[int, int] = {}
        self._indicators: dict[int, dict[int, str]] = {}
        usable = set(columns)
        for position, name in enumerate(names):
            j, level = table.index.find(name) or (-1, None)
            if j in usable and level is None:
                table.require_numbers(j)
                self._numbers[position] = j
            elif j in usable and level is not None and j not in table.opaque:
                self._indicators.setdefault(j, {})[position] = level
        indicators = (position for levels in self._indicators.values() for position in levels)
        self.positions = np.array(sorted([*self._numbers, *indicators]), dtype=np.intp)
        """The features that the table can supply."""

    def encode(self, rows: Ints) -> Floats:
        """The rows' values for ``positions``; NaN where a cell is missing."""
        check_cells(self._table.name, len(rows), len(self.positions))
        X = np.empty((len(rows), len(self.positions)))
        slots = np.searchsorted(self.positions, list(self._numbers))
        columns = np.array(list(self._numbers.values()), dtype=np.intp)
        X[:, slots] = self._table.values[np.ix_(rows, columns)]
        for j, wanted in self._indicators.items():
            slots = np.searchsorted(self.positions, list(wanted))
            X[:, slots] = self._table.levels(j).indicators(list(wanted.values()), rows)
        return X


@dataclass(frozen=True)
class Part:
    """The rows that one table gives a site."""

    encoder: Encoder
    target: Floats
    rows: Ints


def dataset(parts: Sequence[Part]) -> Dataset:
    """A site's data. A missing cell is NaN; a column with no cell is absent."""
    positions = np.unique(np.concatenate([part.encoder.positions for part in parts]))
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
    return Dataset(X if present.all() else X[:, present], y, positions[present], gaps=True)


def frame_table(name: str, X: Any, y: Any) -> tuple[Table, Table]:
    """A data frame as a table, and its target as a parsed table of one column."""
    frame, target = as_pandas(X), np.asarray(y, dtype=object if isinstance(y, list) else None)
    target = target[:, 0] if target.shape[1:] == (1,) else target
    if target.shape != (len(frame),):
        raise DataError(
            f"X has {len(frame)} rows but y has shape {target.shape}; give one value per row",
            public="X and y differ in length; give one target value per row",
        )
    outcome = Table(frame_cells(name, pd.DataFrame({"y": target})), ReadOptions())
    outcome.parse([0])
    return Table(frame_cells(name, frame), ReadOptions()), outcome


@dataclass(frozen=True)
class FrameSource:
    """A deployed site's data frame."""

    X: Any
    y: Any

    def load(self, features: Features, offered: Collection[str] | None) -> Dataset:
        table, outcome = frame_table("X", self.X, self.y)
        columns = _offered(table, offered)
        table.parse(columns)
        return _whole(
            table, features, table.columns, columns, read_targets([(outcome, 0)], None)[0][0]
        )


@dataclass(frozen=True)
class FileSource:
    """A deployed site's file."""

    path: str
    target: str
    options: ReadOptions

    def load(self, features: Features, offered: Collection[str] | None) -> Dataset:
        cells = read_cells(Path(self.path).expanduser(), self.target, self.options)
        table = Table(cells, self.options)
        columns = _offered(table, offered)
        target, level = table.find(self.target, "target")
        if target not in columns:
            raise DataError("it has or offers no such target")
        table.parse(columns)
        (values,), _ = read_targets([(table, target)], level)
        for note in table.notes:
            _logger.warning("%s", printable(f"{self.path}: {note}"))
        everything = [j for j in table.columns if j != target]
        columns.remove(target)
        return _whole(table, features, everything, columns, values)


def _offered(table: Table, offered: Collection[str] | None) -> list[int]:
    keys = None if offered is None else {name_key(name) for name in offered}
    return [j for j in table.columns if keys is None or name_key(table.names[j]) in keys]


def _whole(
    table: Table, features: Features, everything: list[int], offered: list[int], target: Floats
) -> Dataset:
    names = features.names or [table.names[j] for j in everything]
    if len(names) != features.count:
        raise DataError(
            f"it does not have exactly {features.count} feature columns; give the server the "
            "features' names instead of their count"
        )
    return dataset(
        [Part(Encoder(table, names, offered), target, np.flatnonzero(~np.isnan(target)))]
    )
