"""Recognising one table under two names, without seeing it.

Each row is hashed on its own, and the sorted row hashes are hashed together. So a copy has the same
digest whatever the order of its rows. Cells are rounded to float32 first, so that the file's format
does not matter either.
"""

import hashlib
import math

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from flwr_support.inputs.dataset import Dataset
from flwr_support.stats.matrix import Matrix, dense_columns

_COLUMNS = 16
"""That are read. They are evenly spaced, so a wide table costs no more than a narrow one."""
_BLOCK_ROWS = 256
"""That are hashed at a time."""
_DISTINCT_ROWS = 12
_DISTINCT_VALUES = 20
"""A table needs so many distinct rows, or so many distinct values, to get a digest."""


def fingerprint(data: Dataset, seed: int) -> str:
    """An 8-byte digest of the target and some columns.

    A table with very little variety gets none: different sites could hold its like by chance, and
    a server could find its rows by trying all that are possible.
    """
    x = data.X[:, :: math.ceil(data.X.shape[1] / _COLUMNS)]
    if sparse.issparse(x):
        x = dense_columns(x, np.arange(x.shape[1]))
    y = data.y.reshape(len(x), -1)
    hashes = _row_hashes(y, x)
    if not _is_varied(y, x, hashes):
        return ""
    rows = np.sort(hashes).astype("<u8").tobytes()
    return hashlib.blake2b(rows, digest_size=8, key=str(seed).encode()).hexdigest()


def _row_hashes(y: Matrix, x: Matrix) -> NDArray[np.uint64]:
    hashes = np.zeros(len(x), np.uint64)
    for top in range(0, len(x), _BLOCK_ROWS):
        rows = slice(top, top + _BLOCK_ROWS)
        words = cell_bits(y[rows], x[rows]).astype(np.uint64)
        words *= multipliers(words.shape[1])
        words ^= words >> np.uint64(32)
        hashes[rows] = words.sum(axis=1)
    return hashes


def _is_varied(y: Matrix, x: Matrix, hashes: NDArray[np.uint64]) -> bool:
    ends_agree = (x[0] == x[-1]).all()  # which spares most tables the full pass
    if ends_agree and (x.min(axis=0) == x.max(axis=0)).all():
        return False
    _, distinct = np.unique(hashes, return_index=True)
    if len(distinct) >= _DISTINCT_ROWS:
        return True
    return len(np.unique(cell_bits(y[distinct], x[distinct]))) >= _DISTINCT_VALUES


def multipliers(count: int) -> NDArray[np.uint64]:
    """Fixed odd numbers, one for each cell of a row, as in multiply-shift hashing."""
    return np.asarray(np.frombuffer(hashlib.shake_128().digest(8 * count), "<u8") | np.uint64(1))


@np.errstate(over="ignore", invalid="ignore")
def cell_bits(*parts: Matrix) -> NDArray[np.uint32]:
    """The parts side by side in float32, as one bit pattern for each value."""
    cells = np.concatenate(parts, axis=-1, dtype=np.float32)
    cells += np.float32(0)  # turns -0 into 0
    cells[np.isnan(cells)] = np.nan
    return cells.view(np.uint32)
