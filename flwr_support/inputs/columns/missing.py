"""Codes for missing: those that the user gives, and numbers that look like one."""

import re
from collections.abc import Collection, Sequence
from contextlib import suppress

import numpy as np

from flwr_support.base.names import ColumnIndex
from flwr_support.inputs.formats.numbers import USUAL_CODES
from flwr_support.stats.matrix import Bits, Floats

_LEAST_LONG_CODE = 100  # from here on, a number that is given as a code is one in any column


class MissingCodes:
    """Spellings of missing, each ``VALUE`` for all columns or ``COLUMN=VALUE`` for one.

    A cell that holds a whole spelling is missing either way, so a value may contain '='.
    The ``described`` columns come from a table of samples, and keep their ordinary numbers.
    """

    def __init__(
        self, spellings: Sequence[str], index: ColumnIndex, described: Collection[str] = ()
    ) -> None:
        self._spellings = tuple(spellings)
        found = map(index.find, described if any(map(_is_ordinary, spellings)) else ())
        self.spared = tuple(place[0] for place in found if place)
        self.everywhere = [code for code in spellings if not (self.spared and _is_ordinary(code))]
        self.by_column: dict[int, list[str]] = {}
        for spelling in spellings:
            j, value = index.find(spelling) or (-1, None)
            if value is not None:
                self.by_column.setdefault(j, []).append(value)

    def words(self, j: int) -> list[str]:
        general = self.everywhere if j in self.spared else self._spellings
        return [*general, *self.by_column.get(j, ())]

    def within(self, j: int, values: Floats, mark: str = ".") -> Bits:
        """Which of one column's values are codes."""
        return _equal(values, self.words(j), mark)

    def spares(self, j: int, values: Floats) -> bool:
        """Whether a column's parsed values hold a code that applies to other columns."""
        return bool(_equal(values, self._spellings, ".").any()) and j in self.spared

    def among(self, values: Floats, mark: str = ".") -> Bits:
        """Which cells of a table's values hold a code."""
        coded = _equal(values, self._spellings, mark)
        for j in {*self.by_column, *self.spared}:
            coded[:, j] = self.within(j, values[:, j], mark)
        return coded


def _is_ordinary(spelling: str) -> bool:
    """An instrument's 0 or 40 for "not detected" is, of a sample, a woman, a control or an age."""
    try:
        number = float(spelling.replace(",", "."))
    except ValueError:
        return False
    return 0 <= number < _LEAST_LONG_CODE and number not in USUAL_CODES


def _equal(values: Floats, words: Sequence[str], mark: str) -> Bits:
    found = np.zeros(values.shape, dtype=bool)
    for word in words:
        with suppress(ValueError), np.errstate(over="ignore"):
            found |= values == float(word.replace(mark, "."))
    return found


def column_named(spelling: str) -> str | None:
    """The column that a spelling seems to be for. '<=5' and '=NA()' are for none."""
    name = spelling.rpartition("=")[0]
    return name if re.search(r"\w", name) and name[-1] not in "<>!=" else None


def _is_usual(values: Floats) -> Bits:
    found: Bits = USUAL_CODES.take(np.searchsorted(USUAL_CODES, values), mode="clip") == values
    return found


def suspect_codes(values: Floats, low: Floats, high: Floats) -> list[tuple[int, float]]:
    """Each column and usual code that lies far outside the column's other values.

    ``low`` and ``high`` are the columns' extremes. The shorter a code, the likelier it is a true
    value, and the more often it must occur.
    """
    found = []
    for j in np.flatnonzero(_is_usual(low) | _is_usual(high)).tolist():
        distinct, counts = np.unique(values[:, j].astype(np.float64), return_counts=True)
        usual = _is_usual(distinct)
        other = ~usual & ~np.isnan(distinct)
        if not other.any():
            found += [(j, float(code)) for code in distinct[usual] if code <= -99 or code >= 999]
            continue
        least, most = distinct[other][[0, -1]]
        if least == most or counts[other].sum() < 10:
            continue
        for code, times in zip(distinct[usual].tolist(), counts[usual], strict=True):
            gap, spread = max(least - code, code - most), most - least
            far = gap >= 2 and (gap >= spread or code < 0 <= least)
            needed = 3 if abs(code) < 10 else 1 if gap > 3 * spread and not 0 < code < 100 else 2
            if far and times >= needed:
                found.append((j, code))
    return found
