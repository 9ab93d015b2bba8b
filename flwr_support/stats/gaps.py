"""Testing many columns that each have gaps of their own, without a test per column.

Whether a cell is measured may depend on the target. Filling gaps and shuffling all rows would then
find relations in noise; both ways here stay exact.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from flwr_support.stats.matrix import Floats, Ints, Matrix, column_range
from flwr_support.stats.nulls import Null, Shuffles, orders

_BLOCK_CELLS = 2**17
_GAP_CELLS = 2**16  # gaps times arrangements that are corrected at once, within the cache


def scattered(X: Matrix, rng: np.random.Generator) -> Matrix:
    """A copy with the gaps moved to random rows and filled with their column's mean.

    The values that make room move to where the gaps were. An unrelated column is then in uniformly
    random order, like a complete one. The price is the evidence in the cells that moved.
    """
    onward, step = rng.permutation(len(X)), max(256, _BLOCK_CELLS // len(X))
    back, result = np.argsort(onward), np.empty_like(X, dtype=np.float32)
    for block in (slice(left, left + step) for left in range(0, X.shape[1], step)):
        x = _from_0_to_1(X[:, block])
        cells, width = x.ravel(), x.shape[1]
        gaps = np.flatnonzero(np.isnan(cells))
        row = gaps // width
        column = gaps - row * width
        # A gap that no other moves onto takes the first value along the shuffle's cycle.
        new_gaps = onward.take(row) * width + column
        taken = cells.take(new_gaps)
        taken[np.isnan(cells.take(back.take(row) * width + column))] = 0
        takers = np.flatnonzero(np.isnan(taken))
        at = onward[row[takers]]
        while len(takers):
            at = onward[at]
            taken[takers] = found = x[at, column[takers]]
            takers, at = takers[np.isnan(found)], at[np.isnan(found)]
        cells[gaps] = taken
        cells[new_gaps] = 0
        means = np.ones(len(x), np.float32) @ x / (len(x) - np.bincount(column, minlength=width))
        cells[new_gaps] = means.astype(np.float32).take(column)
        result[:, block] = x
    return result


def _from_0_to_1(values: NDArray[Any]) -> NDArray[np.float32]:
    """Each column moved and scaled, in float32 and row by row; a constant one is exactly 0."""
    low, high = column_range(values, gaps=True)
    shifted = values - low.astype(values.dtype)
    shifted *= (1 / np.where(high > low, high - low, 1)).astype(values.dtype)
    return np.ascontiguousarray(shifted, dtype=np.float32)


class GappedShuffles(Null):
    """Shuffles of the rows where a column is observed, for columns that each have their own gaps.

    Skipping the gaps along the cycles of a shuffle of all rows gives a uniform shuffle of the
    others. That changes one term per gap, so all columns still share one product.
    """

    def __init__(self, scores: Floats) -> None:
        self._scores = Shuffles(scores).observed
        self.observed = np.arange(len(scores))

    def draw(self, rng: np.random.Generator, count: int) -> NDArray[Any]:
        return orders(rng, count, len(self.observed), None)

    def load(self, X: Matrix, columns: Ints) -> NDArray[Any]:
        x = np.ascontiguousarray(_from_0_to_1(X[:, columns]).T)
        seen, filled = (x >= 0).astype(np.float32), np.fmax(x, 0)
        ones, away = np.ones_like(self._scores), self._scores != np.median(self._scores)
        means = filled @ ones / (counts := seen @ ones)
        x -= means[:, None]
        squares = np.einsum("ij,ij->i", filled, filled) - counts * means**2
        x /= np.sqrt(np.maximum(squares, 0.25))[:, None]
        # Most rows being observed, the target is constant on them only at its median.
        x[seen @ away.astype(np.float32) == 0] = 0
        return x.T

    def statistics(self, batch: NDArray[Any], x: Matrix) -> NDArray[Any]:
        cells, rows = np.ascontiguousarray(x.T), x.shape[0]
        gaps = np.flatnonzero(np.isnan(cells))
        filled, arranged = cells.copy(), self._scores.take(batch.T)
        filled.put(gaps, 0)
        values = filled @ arranged
        # What each row hands on when it is skipped, and how far back the row before it is.
        handed, back = arranged - self._scores[:, None], np.empty(arranged.shape, dtype=np.intp)
        back[batch.T, np.arange(len(batch))] = self.observed[:, None] - batch.T
        step = max(1, _GAP_CELLS // len(batch))
        for start in range(0, len(gaps), step):
            part = gaps[start : start + step]
            column, row = np.divmod(part, rows)
            terms = _before_gaps(cells.ravel(), part, row, back)
            terms *= handed.take(row, axis=0)
            ends = np.searchsorted(column, np.arange(column[0], column[-1] + 2))
            adder = sparse.csr_array((np.ones(len(part), np.float32), np.arange(len(part)), ends))
            values[column[0] : column[-1] + 1] += adder @ terms
        statistics: NDArray[Any] = values.T
        return statistics


def _before_gaps(cells: NDArray[Any], gaps: Ints, row: Ints, back: Ints) -> NDArray[Any]:
    """For each gap and shuffle, the nearest observed cell before it on its cycle, or 0."""
    at = back.take(row, axis=0)
    at += gaps[:, None]
    found = cells.take(at, mode="clip")
    pending = np.flatnonzero(np.isnan(found))
    gap, shuffle = np.divmod(pending, back.shape[1])
    home, at = gaps[gap], at.take(pending)
    top = home - row[gap]
    while len(pending):
        at += back.take((at - top) * back.shape[1] + shuffle)
        values = np.where(at == home, 0, cells.take(at))
        found.put(pending, values)
        left = np.flatnonzero(np.isnan(values))
        pending, shuffle, home, at, top = (a[left] for a in (pending, shuffle, home, at, top))
    return found
