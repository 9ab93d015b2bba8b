"""One site's table. Deployed sites and runs on one machine share this."""

import logging
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from pathlib import Path
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from flwr_support import outcomes
from flwr_support.base.levels import level_key
from flwr_support.base.names import name_key
from flwr_support.base.wording import listing, printable
from flwr_support.errors import DataError
from flwr_support.inputs.columns.doubts import code_notes
from flwr_support.inputs.columns.encoder import Encoder
from flwr_support.inputs.columns.samples import JoinedTable, unmeasured
from flwr_support.inputs.columns.table import Table, check_na_values
from flwr_support.inputs.columns.target import TableColumn, find_target, header_word
from flwr_support.inputs.columns.units import spread_codes
from flwr_support.inputs.columns.unlisted import column_totals, unlisted_measurements
from flwr_support.inputs.dataset import Dataset, is_frame, lacks_covariate
from flwr_support.inputs.features import Features
from flwr_support.inputs.formats.frames import as_pandas, frame_cells, vector_cells
from flwr_support.inputs.formats.limits import check_cells
from flwr_support.inputs.formats.options import ReadOptions
from flwr_support.inputs.formats.readers import read_cells
from flwr_support.inputs.normalizing import WITHHELD
from flwr_support.inputs.question import PLAIN, Question
from flwr_support.inputs.sites.local import dropped_rows
from flwr_support.outcomes.outcome import Outcome
from flwr_support.stats.matrix import Floats, Ints, as_vector, numbered

_logger = logging.getLogger("flwr_support")


@dataclass(frozen=True)
class SiteTable:
    """A table with its target, which may stand in a table of its own."""

    table: Table
    target: dict[str, TableColumn]
    reserved: frozenset[int] = frozenset()
    """The columns that tell each row's site and unit."""
    units: NDArray[np.str_] | None = None
    """Each row's unit by name; '' where it has none."""

    @classmethod
    def of_frame(cls, name: str, X: Any, y: Any, stated: Outcome | None) -> "SiteTable":
        frame = as_pandas(X)
        target = given_target(name, y, stated, len(frame))
        return cls(Table(frame_cells(name, frame), ReadOptions()), target)

    @cached_property
    def taken(self) -> set[int]:
        """The columns that hold the target. An entry time may also serve as a covariate."""
        own = (column for role, column in self.target.items() if role != "entry")
        return {column.position for column in own if column.table is self.table}

    @cached_property
    def _logged(self) -> set[str]:
        """The notes that an earlier ``load`` has told."""
        return set()

    def candidates(self, offered: Collection[str] | None = None) -> list[int]:
        """The other columns, as far as they are on offer."""
        keys, own = {name_key(name) for name in offered or ()}, self.table.index.keys
        others = (j for j in self.table.columns if j not in self.taken and j not in self.reserved)
        return [j for j in others if offered is None or own[j] in keys]

    def parse(self, offered: Collection[str] | None) -> Self:
        if offered is not None and not {self.table.index.keys[j] for j in self.taken} <= {
            name_key(name) for name in offered
        }:
            raise DataError("it has or offers no such target")
        self.table.parse([*self.taken, *self.candidates(offered)])
        return self

    def asked(
        self, question: Question, offered: Collection[str] | None = None, site: int | None = None
    ) -> "SiteTable":
        """The parsed table, with the unit and the entry that a question names."""
        table, target, units = self.table, dict(self.target), None
        if isinstance(table, JoinedTable):
            table.refuse_hidden(question.adjust)
        reserved = set() if site is None else {site}
        for role, name in (("entry", question.entry), ("unit", question.unit)):
            if name and table.find(name, f"{role} column")[0] not in self.candidates(offered):
                raise DataError(f"the {role} column is part of the target, or is not on offer")
        if question.entry:
            target["entry"] = TableColumn(table, question.entry)
        if question.unit:
            reserved.add(j := table.find(question.unit, "unit column")[0])
            levels = table.levels(j)
            units, groups = (
                np.array([*map(level_key, levels.names), ""])[levels.codes],
                levels.codes,
            )
            if site is not None:  # each site may number its own units
                sites = spread_codes(groups, table.levels(site).codes)
                groups = np.where(groups < 0, -1, numbered(sites * len(levels.names) + groups))
            for holder in dict.fromkeys([table, *(column.table for column in target.values())]):
                holder.group(groups)
        return SiteTable(table, target, frozenset(reserved), units)

    def usable_rows(self, y: Floats, lacking: Counter[str]) -> Ints:
        """Those with a target and a unit. The others are counted in ``lacking``."""
        known = ~np.isnan(y if y.ndim == 1 else y[:, 0])
        usable = known if self.units is None else known & (self.units != "")
        lacking["the target"] += int(np.count_nonzero(~known))
        lacking["a unit"] += int(np.count_nonzero(known & ~usable))
        return np.flatnonzero(usable)

    def load(
        self, features: Features, offered: Collection[str] | None, question: Question = PLAIN
    ) -> Dataset:
        """Serve as the ``Source`` of a deployed site, once it is parsed."""
        normalises = question.normalize != PLAIN.normalize
        if normalises and offered is not None:
            self.parse(None)  # a total is over all measurements
        asked = self.asked(question, offered)
        table, columns = self.table, asked.candidates(offered)
        outcomes.check_roles(question.outcome, asked.target)
        coded = question.outcome.read([asked.target])
        # A count of features may or may not include the unit column.
        counted_in = self if len(self.candidates()) == features.count else asked
        names = features.names or [table.names[j] for j in counted_in.candidates()]
        if len(names) != features.count:
            raise DataError(
                f"it does not have exactly {features.count} feature columns; give the server the "
                "features' names instead of their count"
            )
        encoder = Encoder(table, names, columns)
        rows = asked.usable_rows(coded.values[0], lacking := Counter[str]())
        notes = table.notes + code_notes([table])
        notes += [note for what, count in lacking.items() for note in dropped_rows(count, what)]
        if unmatched := encoder.unmatched():
            notes.append(f"No level of {listing(unmatched)} is spelled as in the server's features")
        unlisted = asked._unlisted(names, offered, question) if normalises else []
        if unlisted and not isinstance(table, JoinedTable):
            notes.append(
                "Each row's total also counts columns that are no features of this vote: "
                f"{listing(table.names[j] for j in unlisted)}. Exclude any that is no measurement."
            )
        fresh = [note for note in notes if note not in self._logged]
        self._logged.update(fresh)
        for note in fresh:
            _logger.warning("%s", printable(f"{table.name}: {note}"))
        covariates = [_covariate(table, name, features, columns)[rows] for name in question.adjust]
        data = replace(
            dataset_of([Part(encoder, coded.values[0], rows, asked.units)]),
            covariates=np.hstack(covariates) if covariates else None,
            coding=coded.coding,
        )
        further = [column_totals(table, unlisted, rows)] if unlisted else []
        return data.normalised(features, question, *further)

    def _unlisted(
        self, features: Sequence[str], offered: Collection[str] | None, question: Question
    ) -> list[int]:
        """The measurements that supply no feature, as they are not listed or not on offer."""
        table = self.table
        in_rows = isinstance(table, JoinedTable)
        candidates = [j for j in self.candidates() if j >= table.described]
        measurements = unlisted_measurements(table, candidates, question.unmeasured)
        withheld = set(measurements) - set(self.candidates(offered))
        if withheld and not in_rows:
            raise DataError(WITHHELD)
        return sorted({*withheld, *unlisted_measurements(table, measurements, features)})


@dataclass(frozen=True)
class FrameSource:
    """A deployed site's data frame, and its target."""

    X: Any
    y: Any

    def load(
        self, features: Features, offered: Collection[str] | None, question: Question = PLAIN
    ) -> Dataset:
        table = SiteTable.of_frame("X", self.X, self.y, question.outcome)
        return table.parse(offered).load(features, offered, question)


def given_target(
    name: str, y: Any, stated: Outcome | None, rows: int | None = None
) -> dict[str, TableColumn]:
    """A target that is given in Python, in a table of its own."""
    vectors = {}
    for role, values in outcomes.split(as_pandas(y) if is_frame(y) else y, stated).items():
        array = np.asarray(values, dtype=None if hasattr(values, "dtype") else object)
        vectors[role] = as_vector(array, rows)
    own = Table(vector_cells(name, vectors), ReadOptions())
    own.parse(own.columns)
    return find_target(own, {role: role for role in vectors})


def read_site(
    source: Any,
    target: Mapping[str, str],
    options: ReadOptions,
    offered: Collection[str] | None,
    agreed_codes: Sequence[str] = (),
) -> SiteTable:
    """A deployed site's path or data frame, with the target's columns among its own.

    ``agreed_codes`` are a study's codes for missing, which may be for columns that it lacks.
    """
    codes = (*options.na_values, *agreed_codes)
    table = open_table(source, target["target"], replace(options, na_values=codes))
    check_na_values([table], options.na_values)
    table.notes += unmeasured([table])
    return SiteTable(table, find_target(table, target)).parse(offered)


def open_table(
    source: Any, target: str, options: ReadOptions, described: Collection[str] = ()
) -> Table:
    """From a data frame, or from a file whose header holds ``target``. See ``Table``."""
    if options.samples:
        if is_frame(source):
            raise DataError("samples goes with a file; transpose a data frame and join it instead")
        return JoinedTable(Path(source).expanduser(), header_word(target), options)
    if is_frame(source):
        return Table(frame_cells("X", as_pandas(source)), options, described)
    cells = read_cells(Path(source).expanduser(), header_word(target), options)
    return Table(cells, options, described)


@dataclass(frozen=True)
class Part:
    """The rows that one table gives a site."""

    encoder: Encoder
    target: Floats
    rows: Ints
    units: NDArray[np.str_] | None


def dataset_of(parts: Sequence[Part]) -> Dataset:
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
    has_missing = bool((missing.any(axis=0) & present).any())
    names = [part.units[part.rows] for part in parts if part.units is not None]
    units = numbered(np.concatenate(names)) if names else None
    X = X if present.all() else X[:, present]
    indicators = tuple(sorted({position for part in parts for position in part.encoder.indicators}))
    spared = tuple(sorted({position for part in parts for position in part.encoder.spared}))
    return Dataset(
        X, y, positions[present], has_missing, units=units, indicators=indicators, spared=spared
    )


def _covariate(table: Table, name: str, features: Features, offered: list[int]) -> Floats:
    """A column of numbers, or indicators: of all its own levels, whichever the features list."""
    j, level = table.index.find(name) or (-1, None)
    if j not in offered or j in table.opaque:
        raise lacks_covariate(name)
    listed = (table.index.find(features.labels[k]) for k in features.made_from([name]))
    by_level = level is not None or any(found and found[1] is not None for found in listed)
    if by_level or j in table.categorical or np.isnan(table.values[:, j]).all():
        if not (levels := table.levels(j)).names:
            raise lacks_covariate(name)
        check_cells(table.name, len(table), len(levels.names))
        return levels.indicators(levels.names if level is None else [level])
    table.require_numbers(j)
    return table.values[:, [j]].astype(np.float64)
