"""Tiny p-values from cyclic shifts, at a cost per arrangement that does not grow with the rows.

With the rows in random order, every cyclic shift of every shuffle is an arrangement. The shifts
form a group, so the observed rank stays uniform, and one FFT yields all of a shuffle's shifts.
"""

import math

import numpy as np
from scipy import fft

from flwr_support.stats.matrix import (
    Floats,
    Ints,
    Matrix,
    centred,
    column_sums,
    dense_columns,
    in_blocks,
    unit_columns,
)
from flwr_support.stats.nulls import orders

_TIE = 1e-11
_BATCH_CELLS = 2**18


def by_shifts(
    X: Matrix, columns: Ints, y: Floats, total: int, level: float, rng: np.random.Generator
) -> Floats:
    """The p-values of |cov(x, y)| among ``total`` arrangements; 1 where beyond ``level``."""
    rows = len(y)
    order, shuffles = rng.permutation(rows), math.ceil(total / rows)
    y, coins = unit_columns(centred(y))[order], rng.random(X.shape[1])[columns]
    seed, ranks = int(rng.integers(2**63)), np.zeros(len(columns))
    budget = level * shuffles * rows
    for block in in_blocks(np.arange(len(columns)), max(1, 2**22 // rows)):
        x = unit_columns(centred(dense_columns(X, columns[block])[order])).T.copy()
        observed, spectra = np.abs(x @ y), fft.rfft(x).conj()
        active, drawn, stream = np.arange(len(block)), 0, np.random.default_rng(seed)
        while drawn < shuffles and len(active):
            count = min(max(drawn, 512 // rows, 1), shuffles - drawn, max(1, _BATCH_CELLS // rows))
            batch = y[orders(stream, count, rows, None)]
            if not drawn:
                batch[0] = y
            shuffled, drawn = fft.rfft(batch), drawn + count
            for some in in_blocks(active, max(1, _BATCH_CELLS // batch.size)):
                values = np.abs(fft.irfft(spectra[some, None] * shuffled, rows)).reshape(
                    len(some), -1
                )
                greater = column_sums((values > observed[some, None] + _TIE).T)
                ties = column_sums((values >= observed[some, None] - _TIE).T) - greater
                ranks[block[some]] += greater + coins[block[some]] * ties
            active = active[ranks[block[active]] <= budget]
    return np.where(ranks <= budget, ranks / (shuffles * rows), 1.0)
