"""A federation on one machine, from files."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from flwr_support.base.wording import listing
from flwr_support.data.names import ColumnIndex, level_key, name_key, suggestion
from flwr_support.data.question import Question
from flwr_support.electorates.electorate import Electorate
from flwr_support.electorates.holdings import electorate_of, reading_notes
from flwr_support.electorates.outcomes import outcome_notes
from flwr_support.electorates.splitting import dropped_rows, split_at_random, split_by_code
from flwr_support.errors import DataError, SupportError
from flwr_support.stats.sample import FEWEST_ROWS
from flwr_support.tables.doubts import code_notes
from flwr_support.tables.features import Holding
from flwr_support.tables.formats import tables_among
from flwr_support.tables.options import ReadOptions
from flwr_support.tables.source import open_table
from flwr_support.tables.table import IN_ROWS, Table, check_na_values
from flwr_support.tables.target import TargetColumn, header_word, known_rows, read_targets


def site_files(paths: Sequence[Path]) -> tuple[list[Path], list[str]]:
    """The files named, with each folder replaced by its tables; and notes on what was not."""
    files, ignored = list[Path](), list[str]()
    for path in paths:
        if not path.exists():
            raise SupportError(f"{path}: no such file or folder")
        if not path.is_dir():
            files.append(path)
            continue
        entries = [
            entry for entry in sorted(path.iterdir()) if not entry.name.startswith((".", "~$"))
        ]
        if not (tables := set(tables_among(entries))):
            raise SupportError(
                f"{path}: the folder holds no CSV, TSV, Parquet, xlsx, npz, Stata, SAS or SPSS "
                "file; name text tables with other endings one by one"
            )
        files += sorted(tables)
        ignored += [entry.name for entry in entries if entry not in tables]
    if twice := [file for file, times in Counter(map(Path.resolve, files)).items() if times > 1]:
        raise SupportError(f"{twice[0]} is given twice, and would vote twice; name it once")
    return files, [f"Ignored what is not a table: {listing(ignored)}."] if ignored else []


def from_files(
    files: Sequence[Path],
    target: str,
    options: ReadOptions,
    *,
    event: str | None = None,
    question: Question | None = None,
    clients: int | None = None,
    site_column: str | None = None,
    min_rows: int = FEWEST_ROWS,
    seed: int = 0,
    on_read: Callable[[int], None] = lambda done: None,
) -> Electorate:
    """One site per file, per value of ``site_column``, or per random share of one file."""
    if clients is not None and (site_column is not None or len(files) > 1):
        other = "--site-column" if site_column is not None else "several files"
        raise SupportError(f"--clients splits one file at random; it conflicts with {other}")
    names = [file.name for file in files]
    labels = names if len(set(names)) == len(names) else [str(file) for file in files]
    tables = {}
    for label, file in sorted(zip(labels, files, strict=True)):  # so their order changes no vote
        tables[label] = open_table(file, target, options)
        on_read(len(tables))
    notes = list[str]()
    _check_options(list(tables.values()), options)
    targets = _find_targets(tables, target, event, notes)

    site_columns = {}
    for label, found in targets.items():
        table = tables[label]
        site = site_columns[label] = (
            None if site_column is None else table.find(site_column, "site column")[0]
        )
        if site in found.columns:
            raise SupportError("the target cannot also be the site column")
        as_text = {site, *table.categorical} - {*found.columns}
        table.parse([j for j in table.columns if j not in as_text])
    outcomes = read_targets(list(targets.values()), question)

    holdings, lacking, site_names = [], Counter[str](), dict[str, str]()
    for (label, found), values in zip(targets.items(), outcomes.values, strict=True):
        table, site = tables[label], site_columns[label]
        rows = np.flatnonzero(known_rows(values))
        lacking["the target"] += len(table) - len(rows)
        sites = {label: rows}
        if site is not None:
            levels = table.levels(site)
            lacking["a site"] += int(np.count_nonzero(levels.codes[rows] < 0))
            spelled = [site_names.setdefault(level_key(name), name) for name in levels.names]
            sites = split_by_code(np.where(known_rows(values), levels.codes, -1), spelled)
            if levels.merged:
                table.notes.append("Site names that differ only in case were merged")
        elif clients is not None:
            sites = split_at_random(rows, clients, seed)
        columns = [j for j in table.columns if j not in (*found.columns, site)]
        holdings.append(Holding(table, columns, values, sites))

    notes += reading_notes(tables)
    notes += code_notes(holding.table for holding in holdings)
    notes += [*outcomes.notes, *outcome_notes(outcomes.question, outcomes.values, question)]
    for what, count in lacking.items():
        notes += dropped_rows(count, what)
    if options.exclude:
        notes.append(f"Excluded {listing(options.exclude)}.")
    if len(files) == 1 and clients is None and site_column is None:
        notes.append("The file is a single site; --clients or --site-column would split it.")
    order = None if site_column is None else sorted(site_names.values())
    name = next(iter(targets.values())).name
    electorate = electorate_of(holdings, min_rows, notes, {}, order)
    return replace(
        electorate,
        na_values=options.na_values,
        question=outcomes.question,
        target=name,
        coded_target=name if outcomes.level is None else f"{name}={outcomes.level}",
    )


def _check_options(tables: list[Table], options: ReadOptions) -> None:
    for option, names in (("--exclude", options.exclude), ("--categorical", options.categorical)):
        known = [name for table in tables for name in table.names if name] if names else []
        for name, position in ColumnIndex(known).positions(names).items():
            if position is None:
                raise SupportError(f"{option}: unknown column '{name}'{suggestion(name, known)}")
    check_na_values(tables, options.na_values)
    if any(table.headerless for table in tables):
        shapes = {(table.headerless, len(table.names)): table.name for table in tables}
        if len(shapes) > 1:
            raise SupportError(
                f"the columns of {listing(shapes.values())} cannot be matched: files without a "
                "header must all be so, and equally wide"
            )


def _find_targets(
    tables: dict[str, Table], target: str, event: str | None, notes: list[str]
) -> dict[str, TargetColumn]:
    """The target in each table that has it."""
    found, errors = {}, {}
    for label, table in tables.items():
        try:
            found[label] = TargetColumn.find(table, target, event)
        except DataError as error:
            errors[label] = error
    if not found:
        raise next(iter(errors.values()))
    samples = {key for label in found for key in tables[label].row_names()} if errors else set()
    for table in map(tables.__getitem__, errors):
        if sum(key in samples for key in table.index.keys) > max(2, len(table.names) / 2):
            raise SupportError(
                f"{table.name}: its columns are the rows of {listing(found)}, so {IN_ROWS}, and "
                "add the target as a column"
            )
    if errors:
        notes.append(f"Files without the target sit out: {listing(errors)}.")
    names = {
        name_key(name): name for name in (one.table.names[one.column] for one in found.values())
    }
    if len(names) > 1:
        raise SupportError(
            f"position {target} is {listing(names.values())} by turns; name the target"
        )
    if ColumnIndex(list(names)).find(header_word(target)) is None and not any(
        t.table.index.find(target) for t in found.values()
    ):
        notes.append(f"The target is {listing(names.values())}; positions count from 0.")
    return found
