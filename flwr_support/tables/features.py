"""Deriving the feature list from tables that are all at hand."""

import re
from collections.abc import Sequence

import numpy as np

from flwr_support.base.wording import counted, listing
from flwr_support.data.features import Features
from flwr_support.data.names import name_key
from flwr_support.errors import SupportError
from flwr_support.stats.matrix import Ints
from flwr_support.tables.levels import distinct_levels
from flwr_support.tables.limits import MAX_LEVELS
from flwr_support.tables.table import Table

_DAY = r"\d{1,4}[-/.] ?\d{1,2}[-/.] ?\d{1,4}|\d{4}[-/]\d\d|\d\d?/\d{4}"
_MONTH = (
    r"(jan(uary)?|feb(ruary)?|mar(ch)?|apr(il)?|may|june?|july?|aug(ust)?"
    r"|(sept?|nov|dec)(ember)?|oct(ober)?)\.?"
)
_SPELLED = rf"([a-z]+, )?(\d\d?\.?[- ]{_MONTH}[- ,]+|{_MONTH}[- ](\d\d?,? )?)\d{{2,4}}"
_TIME = r"\d\d?:\d\d(:\d\d([.,]\d+)?)? ?([ap]m)? ?(z|utc|[+-]\d\d:?\d\d)?"
_DATE = re.compile(rf"({_DAY}|{_SPELLED})([t ,]+{_TIME})?|{_TIME}", re.IGNORECASE)

_Copies = list[tuple[Table, int, Ints]]
"""One column in each table that has it, with the rows in use."""


def derive_features(
    tables: Sequence[tuple[Table, list[int], Ints]], notes: list[str]
) -> tuple[Features, set[str]]:
    """The features of parsed tables, each given with its candidate columns and rows in use.

    Also returns the keys of the columns that they come from. Decisions are added to ``notes``.
    """
    columns: dict[str, _Copies] = {}
    for table, candidates, rows in tables:
        for j in candidates:
            columns.setdefault(name_key(table.names[j]), []).append((table, j, rows))
    names, used = list[str](), set[str]()
    decided: dict[str, list[str]] = {}
    gaps = 0
    for key, copies in columns.items():
        name = copies[0][0].names[copies[0][1]]
        skipped, levels, missing = _judge(name, copies)
        if skipped:
            decided.setdefault(f"Skipped {skipped}", []).append(name)
            continue
        used.add(key)
        names += [name] if levels is None else [f"{name}={level}" for level in levels]
        gaps += missing
        for what, applies in (
            ("Text columns became column=level indicators", levels is not None),
            ("Levels that differ only in case were merged", levels and _merged(copies)),
            ("Codes that differ only in case were kept apart", levels and _case_twins(levels)),
            (
                "Sites differ in percent or currency signs, so check that they use one unit",
                len({table.units.get(j) for table, j, _ in copies}) > 1,
            ),
            ("Missing cells got their site's mean", missing),
            ("Columns that some sites lack get no evidence there", len(copies) < len(tables)),
        ):
            if applies:
                decided.setdefault(what, []).append(name)
    for what, which in decided.items():
        what = what.replace("Missing cells", counted(gaps, "missing cell"))
        notes.append(f"{what}: {listing(which)}.")
    if not names:
        raise SupportError(f"no column is left to select from. {' '.join(notes)}".strip())
    return Features.of(names), used


def _judge(name: str, copies: _Copies) -> tuple[str | None, list[str] | None, int]:
    """Why to skip the column, if so; its levels, if it is text; and its missing cells."""
    if any(j in table.opaque for table, j, _ in copies):
        return "dates and other non-numeric types", None, 0
    declared = any(j in table.categorical for table, j, _ in copies)
    worded = [(table, j) for table, j, _ in copies if j in table.words]
    total = sum(len(rows) for _, _, rows in copies)
    if not declared and not worded:
        missing = sum(int(np.isnan(table.values[:, j])[rows].sum()) for table, j, rows in copies)
        return ("empty columns" if missing == total else None), None, missing

    spellings, filled = list[str](), 0
    for table, j, rows in copies:
        levels = table.levels(j)
        codes = levels.codes[rows]
        spellings += [levels.names[code] for code in np.unique(codes[codes >= 0])]
        filled += int(np.count_nonzero(codes >= 0))
    found = distinct_levels(spellings)
    if not declared:
        if _is_numeric(copies):
            worded[0][0].require_numbers(worded[0][1])
        sample = found[:: max(1, len(found) // 200)]
        if sum(len(s) < 64 and bool(_DATE.fullmatch(s)) for s in sample) > len(sample) / 2:
            return "dates", None, 0
        if len(found) == filled > 2 or len(found) > max(20, filled / 2):
            return "identifier-like text", None, 0
    if len(found) < 2:
        return "text with a single value", None, 0
    if len(found) > MAX_LEVELS:
        raise SupportError(
            f"column {listing([name])} has {len(found):,} levels, over the limit of "
            f"{MAX_LEVELS:,}; group them, or drop it with --exclude"
        )
    return None, found, total - filled


def _merged(copies: _Copies) -> bool:
    spellings = {name for table, j, _ in copies for name in table.levels(j).names}
    within = any(table.levels(j).merged for table, j, _ in copies)
    return within or len(distinct_levels(spellings)) < len(spellings)


def _case_twins(levels: list[str]) -> bool:
    return len({level.casefold() for level in levels}) < len(levels)


def _is_numeric(copies: _Copies) -> bool:
    """Whether the words are strays: outnumbered, or a few spellings among many numbers."""
    numbers = np.concatenate([table.values[:, j] for table, j, _ in copies])
    numbers = numbers[~np.isnan(numbers)]
    cells, spellings = 0, set[str]()
    for table, j, _ in copies:
        if j in table.words:
            levels = table.levels(j)
            cells += int(table.words[j].sum())
            spellings.update(levels.names[code] for code in np.unique(levels.codes[table.words[j]]))
    return len(numbers) >= cells or len(np.unique(numbers)) > 2 * len(spellings)
