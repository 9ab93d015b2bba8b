"""One site's evidence on each of its columns, as p-values or normal scores.

Both are exact for an unrelated column, or err towards no evidence in their far tails. A column
without evidence, such as a constant one, gets NaN.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from flwr_support.stats.gaps import GappedShuffles, scattered
from flwr_support.stats.matrix import Floats, Ints, Matrix, column_sums, take_columns
from flwr_support.stats.permutation import places
from flwr_support.stats.schedule import FIRST, Schedule, down_to, two_sided
from flwr_support.stats.shifts import by_shifts
from flwr_support.stats.target import Target
from flwr_support.stats.threads import one_thread

FEWEST_ROWS = 3
"""With two rows, every arrangement of the target has the same |covariance|."""

NEAR = 2.8
"""Normal scores up to this size are exact. Larger ones must pass a second test."""

_MOST_SHUFFLES = 512
_SCREEN = 127
_MOST_SHIFTS = 2**30  # arrangements times columns
_MOST_IN_PARTS = 2**12
_ROWS_IN_A_PART = 8
_WIDE, _MOVED_SHARE = 64, 0.1  # with more columns that have so few gaps, the gaps are scattered


def permutations_needed(level: float) -> int:
    """How many arrangements resolve ``level`` with little loss of power."""
    if level >= 1 / 8:
        return FIRST + 1
    return math.ceil((8 if level >= 1 / 32 else 16 if level >= 1e-4 else 4) / level)


def permutations_to_reach(reach: float) -> int:
    """The most arrangements that normal scores out to ``reach`` take."""
    return _MOST_IN_PARTS if reach > NEAR else _MOST_SHUFFLES


@dataclass(frozen=True)
class Sample:
    """Columns, and the target that they are tested against."""

    X: Matrix
    target: Target
    gaps: bool = False
    """Whether NaN in X is a missing cell. A column is tested on the rows where it is observed."""

    @one_thread()
    def p_values(self, level: float, rng: np.random.Generator) -> Floats:
        """Two-sided, and as precise as it takes to compare them with ``level``."""
        total = permutations_needed(level)
        if total <= _MOST_SHUFFLES:
            return self._places(down_to(level, total - 1), rng)
        # The screen can only take evidence away, and is lenient enough to take almost none.
        lenient = 2 * level + 4 / _SCREEN
        p = self._places(down_to(lenient / 2, _SCREEN), rng)
        left = np.flatnonzero(p <= lenient)
        if self.target.plain and total * self.X.shape[1] <= _MOST_SHIFTS:
            whole = left[self._gaps[left] == 0] if self.gaps else left
            p[whole] = by_shifts(self.X, whole, self.target.scores, total, level, rng)
            left = np.setdiff1d(left, whole)
        far = self._in_parts(left, -special.ndtri(level / 2), rng)
        p[left] = 2 * special.ndtr(-np.abs(far))
        return p

    @one_thread()
    def z_scores(self, reach: float, rng: np.random.Generator) -> Floats:
        """Positive for a positive relation, and able to tell sizes apart up to ``reach``."""
        z = _normal_scores(self._places(two_sided(_MOST_SHUFFLES - 1), rng))
        # In a site that is too small to split, more arrangements would tell little that is new.
        if reach > NEAR and self._room >= (1 if self.target.covariates is None else 2):
            left = np.flatnonzero(np.abs(z) > NEAR)
            sign = np.sign(z[left])
            z[left] = sign * np.maximum(NEAR, sign * self._in_parts(left, reach, rng))
        return z

    @one_thread()
    def leans(self, rng: np.random.Generator) -> Floats:
        """Positive or negative as a fair coin, unless the column is related; the quickest test."""
        return 0.5 - self._places(two_sided(FIRST), rng)

    def take(self, rows: Ints, columns: Ints) -> "Sample":
        return Sample(take_columns(self.X, columns)[rows], self.target.take(rows), self.gaps)

    def _in_parts(self, columns: Ints, reach: float, rng: np.random.Generator) -> Floats:
        """Normal scores out to ``reach``, from few arrangements.

        The rows are split into parts. Their scores are independent and standard normal, and so
        is their scaled sum, which gets much further than any of them.
        """
        total, voices = np.zeros((2, len(columns)))
        if len(columns):
            count = max(1, min(math.ceil((reach / 3) ** 2), int(self._room)))
            tail = max(special.ndtr(-reach / math.sqrt(count)), 2 / _MOST_IN_PARTS)
            schedule = two_sided(max(2 ** math.ceil(math.log2(2 / tail)), _MOST_SHUFFLES) - 1)
            for rows in self.target.parts(count):
                z = _normal_scores(self.take(rows, columns)._places(schedule, rng))
                total += np.nan_to_num(z)
                voices += ~np.isnan(z)
        return np.asarray(total / np.sqrt(np.maximum(voices, 1)))

    def _places(self, schedule: Schedule, rng: np.random.Generator) -> Floats:
        if not self.gaps:
            return _complete_places(self.X, self.target, schedule, rng)
        rows, width = self.X.shape
        result, gaps = np.full(width, np.nan), self._gaps
        # With every row exchangeable, columns whose gaps differ can still share their products.
        shared = self.target.plain and len(self.target.informative) > 0
        whole, skipped = gaps == 0, (gaps > 0) & (gaps < rows / 2) & shared
        moved = skipped & (gaps <= rows * _MOVED_SHARE)
        if np.count_nonzero(moved) > _WIDE:
            whole, skipped = whole | moved, skipped & ~moved
        if whole.any():
            X = take_columns(self.X, np.flatnonzero(whole))
            X = scattered(X, rng) if gaps[whole].any() else X
            result[whole] = _complete_places(X, self.target, schedule, rng)
        if skipped.any():
            X = take_columns(self.X, np.flatnonzero(skipped))
            result[skipped] = places(X, GappedShuffles(self.target.scores), schedule, rng)
        alike: dict[bytes, list[int]] = {}
        for column in np.flatnonzero(~whole & ~skipped & (gaps <= rows - FEWEST_ROWS)).tolist():
            alike.setdefault(np.isnan(self.X[:, column]).tobytes(), []).append(column)
        for columns in alike.values():
            part = self.take(np.flatnonzero(~np.isnan(self.X[:, columns[0]])), np.array(columns))
            result[columns] = _complete_places(part.X, part.target, schedule, rng)
        return result

    @property
    def _room(self) -> float:
        """The parts that the rows suffice for."""
        return min(len(self.target.values) / _ROWS_IN_A_PART, self.target.capacity / 2)

    @cached_property
    def _gaps(self) -> Ints:
        return column_sums(np.isnan(self.X))


class ClassSample(Sample):
    """A target of class codes, tested in no direction: a large score is evidence for any class.

    Each class is set against the larger ones. Those tests are independent, so their squared
    scores add up to a chi-squared variable.
    """

    def p_values(self, level: float, rng: np.random.Generator) -> Floats:
        return self._combined(-special.ndtri(level / 2), rng)

    def z_scores(self, reach: float, rng: np.random.Generator) -> Floats:
        return _normal_scores(self._combined(reach, rng))

    def leans(self, rng: np.random.Generator) -> Floats:
        return self.z_scores(1, rng)

    def _combined(self, reach: float, rng: np.random.Generator) -> Floats:
        _, codes, sizes = np.unique(self.target.values, return_inverse=True, return_counts=True)
        first_rows = np.unique(codes, return_index=True)[1]
        ranks = np.argsort(np.lexsort((first_rows, sizes)))[codes]
        squares, voices = np.zeros((2, self.X.shape[1]))
        for rank in range(len(sizes) - 1):
            rows = np.flatnonzero(ranks >= rank)
            target = self.target.take(rows).with_values(ranks[rows] == rank)
            z = Sample(self.X[rows], target, self.gaps).z_scores(reach, rng)
            squares += np.nan_to_num(z) ** 2
            voices += ~np.isnan(z)
        return np.where(voices > 0, special.chdtrc(np.maximum(voices, 1), squares), np.nan)


def _complete_places(
    X: Matrix, target: Target, schedule: Schedule, rng: np.random.Generator
) -> Floats:
    if 0 < len(rows := target.informative) < X.shape[0]:
        X, target = X[rows], target.take(rows)
    if not len(rows) or target.capacity < 1 or not (null := target.null()).observed.any():
        return np.full(X.shape[1], np.nan)
    return places(X, null, schedule, rng)


def _normal_scores(p_values: Floats) -> Floats:
    return np.asarray(-special.ndtri(np.clip(p_values, 1e-300, 1 - 1e-15)))
