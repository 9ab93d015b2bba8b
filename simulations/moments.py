"""The sums behind a one-column regression, where columns have gaps."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from flwr_support.stats.matrix import Floats

_BLOCK = 200_000  # cells at a time, which stay in the cache


def centred_sums(X: NDArray[Any], y: NDArray[Any]) -> Floats:
    """Per column, over the rows where it is observed: their number, Sxx, Sxy and Syy."""
    width, y = max(1, _BLOCK // len(y)), y - y.mean(dtype=np.float64)
    return np.hstack([_sums(X[:, j : j + width], y) for j in range(0, X.shape[1], width)])


def _sums(X: NDArray[Any], y: Floats) -> Floats:
    X, gaps = X.astype(np.float64), np.isnan(X)
    whole = np.array([np.ones_like(y), y, y * y])
    if gaps.any():
        X[gaps] = 0
        rows, sy, syy = whole @ ~gaps
    else:
        rows, sy, syy = np.outer(whole.sum(axis=1), np.ones(X.shape[1]))
    (sx, sxy), sxx, count = whole[:2] @ X, np.einsum("ij,ij->j", X, X), np.maximum(rows, 1)
    xx, xy, yy = sxx - sx**2 / count, sxy - sx * sy / count, syy - sy**2 / count
    # What rounding leaves of a constant counts as nothing.
    xx, yy = np.where(xx > 1e-12 * sxx, xx, 0), np.where(yy > 1e-12 * syy, yy, 0)
    return np.array([rows, xx, np.where(xx * yy > 0, xy, 0), yy])
