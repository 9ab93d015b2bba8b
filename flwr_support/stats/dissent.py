"""Finding the features on which sites pull in opposite directions."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from flwr_support.stats.matrix import Bits, Floats, Ints

_NAMED = 0.03  # a site is named on a side if its own one-sided p-value is within this


@dataclass(frozen=True)
class Dissent:
    """The sites on either side of a feature, the clearest first."""

    positive: tuple[str, ...]
    negative: tuple[str, ...]


def find_dissent(
    features: Ints, sites: Sequence[str], up: Floats, down: Floats, liars: int, risk: float
) -> dict[int, Dissent]:
    """The features where both directions are significant at ``risk``.

    ``up`` and ``down`` are one-sided p-values, a row per feature and a column per site, and NaN
    where a site gave no evidence.
    """

    def side(p: Floats) -> tuple[str, ...]:
        order = np.argsort(p, kind="stable")
        return tuple(sites[s] for s in order[: max(np.count_nonzero(p <= _NAMED), 1)])

    rows = np.flatnonzero(_some_lean(down, liars, risk))
    rows = rows[_some_lean(up[rows], liars, risk)]
    return {int(features[row]): Dissent(side(up[row]), side(down[row])) for row in rows}


def _some_lean(p: Floats, liars: int, risk: float) -> Bits:
    """Whether the best 1, 2, 4, ... sites, after the liars', are too many for chance."""
    counts = 2 ** np.arange(max(p.shape[1] - liars, 0).bit_length())
    honest = np.count_nonzero(~np.isnan(p), axis=1)[:, None] - liars
    tails = special.betainc(
        counts, np.maximum(honest - counts + 1, 1), np.sort(p)[:, liars + counts - 1]
    )
    return np.asarray((tails * len(counts) <= risk).any(axis=1))
