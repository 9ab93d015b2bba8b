"""Joining features in rows with a table of their samples, by sample id."""

import re
from collections import Counter
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from flwr_support.base.levels import MISSING_WORDS, level_key, level_of, tidy
from flwr_support.base.names import ColumnIndex, name_key
from flwr_support.base.wording import counted, listing
from flwr_support.errors import SupportError
from flwr_support.inputs.columns.doubts import ROW_NUMBERS
from flwr_support.inputs.columns.matrix import FeatureRows, column_text
from flwr_support.inputs.columns.table import Table
from flwr_support.inputs.formats.cells import Cells
from flwr_support.inputs.formats.grids import Grid
from flwr_support.inputs.formats.options import ReadOptions, unreadable
from flwr_support.inputs.formats.readers import read_cells
from flwr_support.stats.matrix import Bits, Floats, Ints

_MOST_NAMED = 20
_WITNESSES = 2000  # features that show what a zero means
_LEAST_APART = 5  # counts and rates come closer to 0 than this; intensities and their logs do not
_ZEROS = (
    "Zeros lie far below all other values of the features, and were read as numbers; if they mean "
    "'not detected', give --na-value 0"
)


class JoinedTable(Table):
    """A row for each sample: first the samples table's columns, and then the features."""

    def __init__(self, path: Path, target: str, options: ReadOptions) -> None:
        # Options that describe a layout are for the file of features.
        plain = ReadOptions(encoding=options.encoding, decimal=options.decimal)
        samples = read_cells(Path(options.samples or "").expanduser(), target, plain)
        self.samples_name, self.described = Path(samples.name).name, len(samples.names)
        """The samples table's name, and how many of the columns are its own."""
        readable = sorted(set(range(self.described)) - samples.grid.opaque())
        listed = {j: column_text(samples, j) for j in readable}
        if not len(samples.rows):
            raise unreadable(samples.name, "it lists no samples")
        file = FeatureRows.open(path, next(iter(listed.values()), [""])[0], options)
        header = list(map(_key, file.cells.names))
        ids = listed[_id_column(file.cells, samples, listed, options)]
        rows = {key: row for row, key in enumerate(map(_key, ids)) if key}
        matched = [j for j, key in enumerate(header) if key in rows]
        self.listed = {key: ids[row] for key, row in rows.items()}
        """All ids of the samples table, by their keys."""
        self.measured = [header[j] for j in matched]
        """The keys of those that have a column of values."""
        measured = set(self.measured)
        _check_once(file.cells.name, [file.cells.names[j] for j in matched])
        _check_once(samples.name, [sample for sample in ids if _key(sample) in measured])

        others = sorted(set(range(len(header))) - set(matched))
        label = file.name_column(others)
        names, values, notes = file.read(label, matched, self.described)
        notes = [*notes, *(f"In {self.samples_name}: {n}" for n in samples.notes)]
        notes += self._skipped(file, [j for j in others if j != label and header[j]])
        names = _without_placeholders(names)
        self._hidden = _hidden_by(names, samples.names)
        """The samples table's columns that a feature's name hides, and that feature."""
        own = [f"{name} (samples)" if name in self._hidden else name for name in samples.names]
        order = np.array([rows[key] for key in self.measured])
        cells = replace(
            samples,
            names=[*own, *names],
            grid=_JoinedGrid(samples.grid, order, self.described, values),
            rows=samples.rows[order],
            headerless=False,
            labelled={j: numbers[order] for j, numbers in samples.labelled.items()},
            notes=notes,
        )
        _check_names(file.cells.name, cells, self.described)
        cells = replace(cells, name=f"{path} with {self.samples_name}")
        super().__init__(cells, options, own)
        for given in (*options.exclude, *options.categorical):
            self.refuse_hidden(given.split(","))

    def refuse_hidden(self, wanted: Iterable[str]) -> None:
        """Raise on a name that could mean both a column of the samples table and a feature."""
        for text in wanted:
            name = tidy(re.split("[=<>]|!=", text)[0])
            for column, feature in self._hidden.items():
                means_feature = name == tidy(feature) != tidy(column)
                if name_key(name) == name_key(column) and not means_feature:
                    problem = f"its column {listing([column])} has the name of a feature"
                    raise unreadable(self.samples_name, f"{problem}; rename it")

    def parse(self, columns: Collection[int]) -> None:
        super().parse(columns)
        notes = [_ZEROS] if _zeros_stand_apart(self.values[:, self.described :]) else []
        spared = [j for j in range(self.described) if self._missing.spares(j, self.values[:, j])]
        if spared:
            notes.append(
                f"--na-value was not applied to {listing(self.names[j] for j in spared)} of "
                f"{self.samples_name}; there, such a number takes COLUMN=VALUE"
            )
        self.notes += [note for note in notes if note not in self.notes]

    def find(self, wanted: str, role: str) -> tuple[int, str | None]:
        """Positions count the columns of the samples table."""
        self.refuse_hidden([wanted])
        if re.fullmatch(r"-\d{1,9}", wanted) and -int(wanted) <= self.described:
            wanted = self.names[self.described + int(wanted)]
        return super().find(wanted, role)

    def keep_described(self, wanted: Collection[int | None]) -> None:
        """Of the samples table's columns, use only these: the others are no features."""
        self.columns = [j for j in self.columns if j >= self.described or j in wanted]

    def _skipped(self, file: FeatureRows, columns: list[int]) -> list[str]:
        text = {j for j in columns if file.is_text(j)}
        kinds = {
            "annotation columns": sorted(text),
            f"columns that are no sample id in {self.samples_name}": sorted({*columns} - text),
        }
        return [
            f"Skipped {kind}: {listing((file.cells.names[j] for j in own), _MOST_NAMED)}"
            for kind, own in kinds.items()
            if own
        ]


def unmeasured(tables: Sequence[Table]) -> list[str]:
    """A note on the samples that none of the files has. Raises on one that two of them have."""
    joined = [table for table in tables if isinstance(table, JoinedTable)]
    if not joined:
        return []
    listed, times = joined[0].listed, Counter(key for table in joined for key in table.measured)
    if twice := [listed.get(key, key) for key, count in times.items() if count > 1]:
        raise SupportError(
            f"several files have the samples {listing(twice, _MOST_NAMED)}, which would count "
            "twice; give each sample an id of its own, and one file"
        )
    lacking = [name for key, name in listed.items() if key not in times]
    note = (
        f"Left out {counted(len(lacking), 'sample')} of {joined[0].samples_name} without a column "
        f"of values: {listing(lacking, _MOST_NAMED)}"
    )
    return [note] if lacking else []


def _without_placeholders(names: list[str]) -> list[str]:
    """Several features that are called NA have no name. A single one may: flies have nan and na."""
    times = Counter(name_key(name) for name in names if name.strip() in MISSING_WORDS)
    return [
        "" if name.strip() in MISSING_WORDS and times[name_key(name)] > 1 else name
        for name in names
    ]


def _hidden_by(features: list[str], columns: Sequence[str]) -> dict[str, str]:
    """Each of the columns whose name a feature has too, and that feature."""
    by_key = {name_key(column): column for column in columns if column}
    return {by_key[name_key(name)]: name for name in features if name_key(name) in by_key}


def _zeros_stand_apart(values: Floats) -> bool:
    """Whether a matrix of shape (samples, features) seems to have 0 for "not detected"."""
    some = values[:, :: 1 + values.shape[1] // _WITNESSES]
    others = some[(some != 0) & ~np.isnan(some)]
    return bool((some == 0).any() and len(others) and others.min() >= _LEAST_APART)


def _key(sample: str) -> str:
    return level_key(level_of(sample))


def _id_column(
    features: Cells, samples: Cells, listed: dict[int, list[str]], options: ReadOptions
) -> int:
    """The column of the samples table that holds most of the names in the features' header."""
    header = set(map(_key, features.names)) - {""}
    excluded = set(ColumnIndex(samples.names).positions(options.exclude).values())
    keys = {j: [k if k in header else "" for k in map(_key, ids)] for j, ids in listed.items()}

    def fit(j: int) -> tuple[int, bool, bool]:
        numbering = not samples.names[j] or ROW_NUMBERS.fullmatch(samples.names[j])
        return len(set(keys[j]) - {""}), not numbering, j not in excluded

    best = max(keys, key=fit, default=None)
    if best is None or not any(keys[best]):
        raise unreadable(
            features.name,
            f"none of its columns ({listing(filter(None, features.names))}) is a sample id in "
            f"{samples.name}, which starts with {listing(next(iter(listed.values()), []), 3)}; "
            "--samples is for a file with a row per feature and a column per sample",
        )
    if rivals := [j for j in keys if fit(j) == fit(best) and keys[j] != keys[best]]:
        names = listing(samples.names[j] for j in (best, *rivals))
        raise unreadable(
            samples.name, f"each of {names} could be the sample id; --exclude the others"
        )
    return best


def _check_once(file: str, ids: list[str]) -> None:
    times = Counter(map(_key, ids))
    if twice := dict.fromkeys(tidy(name) for name in ids if times[_key(name)] > 1):
        named = listing(twice, _MOST_NAMED)
        raise unreadable(file, f"repeated sample ids: {named}; keep one of each")


def _check_names(file: str, joined: Cells, described: int) -> None:
    index = ColumnIndex.of(tuple(joined.names))
    twice = set(index.repeated)
    if shared := [name for name in index.names[:described] if name in twice]:
        problem = f"its column {listing(shared)} has the name of another column"
        raise unreadable(joined.name, f"{problem}; rename it")
    if twice:
        raise unreadable(
            file,
            f"repeated feature names: {listing(dict.fromkeys(index.repeated), _MOST_NAMED)}; keep "
            "one row of each, or put a column of distinct ids first",
        )


@dataclass(frozen=True)
class _JoinedGrid:
    """Some rows of the samples' grid, and beside them the features' numbers."""

    samples: Grid
    rows: Ints
    described: int
    values: Floats
    """With room for the samples' own numbers, so that the features' are never copied."""

    def column(self, j: int) -> Any:
        if j < self.described:
            return self.samples.column(j).take(self.rows)
        return pa.array(np.ascontiguousarray(self.values[:, j]), from_pandas=True)

    def numbers(self, wanted: Bits, mark: str, absent: Collection[str]) -> tuple[Floats, Bits]:
        own, plain = slice(self.described), wanted.copy()
        values = self.values if wanted[own.stop :].all() else np.where(wanted, self.values, np.nan)
        numbers, plain[own] = self.samples.numbers(wanted[own], mark, absent)
        values[:, own] = numbers[self.rows]
        return values, plain

    def holding(self, text: str, columns: Ints) -> Ints:
        return self.samples.holding(text, columns[columns < self.described])

    def opaque(self) -> set[int]:
        return self.samples.opaque()
