"""Tying every round to the table of the first.

Each reply carries a *seal*: two bytes of a digest of all the cells that the study reads. The server
compares a site's seals with each other. That guards against a mistake, not against a liar.

A seal is the same whatever the order of rows and columns, the file's format and the columns that
the study does not use. It is short, so that it discloses at most 16 bits; another table has the
same seal once in 65,536 times.
"""

import hashlib

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from flwr_support.inputs.dataset import Dataset
from flwr_support.protocol.copies import cell_bits, fingerprint, multipliers
from flwr_support.stats.matrix import Matrix

ANOTHER_TABLE = (
    "its table is not the one that it first answered from; use that table, read with the same "
    "options, in every round"
)

_BYTES = 2
_BLOCK_CELLS = 2**16
"""That are hashed at a time, within the cache."""
_DISTINCT_ROWS = 12
"""With fewer, a server might find a table by trying all that are possible."""
_COARSENESS = 5
"""Of such a plain table, only whole multiples of so many equal rows enter the seal."""

_Hashes = NDArray[np.uint64]


def seal(data: Dataset, min_cell: int) -> str:
    """In hexadecimal. That of a plain table is blind to small cells, and so to small changes."""
    rows, counts = np.unique(row_hashes(data), return_counts=True)
    if len(rows) < _DISTINCT_ROWS and not (data.X.shape[1] and len(rows) and fingerprint(data, 0)):
        counts //= max(_COARSENESS, min_cell)
    summary = np.concatenate([rows[counts > 0], counts[counts > 0].astype(np.uint64)])
    return hashlib.blake2b(summary.astype("<u8").tobytes(), digest_size=_BYTES).hexdigest()


def row_hashes(data: Dataset) -> _Hashes:
    """A 64-bit digest of each row's cells."""
    beside = data.y.reshape(len(data.y), -1 if len(data.y) else 1)
    if data.covariates is not None:
        beside = np.hstack([beside, data.covariates])
    factors = multipliers(beside.shape[1] + data.X.shape[1])
    hashes = _row_hashes(beside, factors[: beside.shape[1]])
    return hashes + _row_hashes(data.X, factors[beside.shape[1] :])


def _row_hashes(X: Matrix, factors: _Hashes) -> _Hashes:
    """Each row's sum of its cells' bits times ``factors``, modulo 2^64. A zero adds nothing."""
    if sparse.issparse(X):
        bits = sparse.csc_array((cell_bits(X.data).astype(np.uint64), X.indices, X.indptr), X.shape)
        return np.asarray(bits @ factors)
    hashes = np.zeros(len(X), np.uint64)
    step = max(1, _BLOCK_CELLS // max(1, X.shape[1]))
    for top in range(0, len(X), step):
        hashes[top : top + step] = cell_bits(X[top : top + step]) @ factors
    return hashes
