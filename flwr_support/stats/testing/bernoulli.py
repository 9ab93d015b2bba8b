"""Drawing a two-valued target again, with as many cases in each small stratum as it has.

A matched pair has one case by design. Free draws would give half of the pairs none or two, which
hold no evidence, and so leave a score with only half of its variance. In strata of m rows the loss
is about 1 / m. The draws here follow the conditional Bernoulli law, by the sequential method of
Chen and Liu (Statistica Sinica, 1997).
"""

import numpy as np

from flwr_support.stats.matrix import Bits, Floats, Ints

_LARGEST = 10  # rows of a stratum that keeps its cases; in larger ones, simulations showed no loss


class ConditionalBernoulli:
    """Rows are drawn in turn, each given how many cases its stratum still needs.

    Parameters
    ----------
    probabilities, cases, strata : arrays of shape (rows,)
        Each row's fitted probability, whether it is a case, and its stratum.
    """

    def __init__(self, probabilities: Floats, cases: Bits, strata: Ints) -> None:
        self._probabilities = probabilities
        self._strata = strata
        sizes = np.bincount(strata)
        self._totals = np.bincount(strata[cases], minlength=len(sizes))

        # Turn i has the i-th row of each small stratum. A site without strata draws freely.
        small = np.flatnonzero((sizes <= _LARGEST) & (len(sizes) > 1))
        order = np.argsort(strata, kind="stable")
        starts = np.cumsum(sizes) - sizes
        self._turns = [
            order[starts[small[sizes[small] > turn]] + turn]
            for turn in range(sizes[small].max(initial=0))
        ]

        # laws[s, k] is the probability of k cases in stratum s, from the current turn on.
        laws = np.zeros((len(sizes), len(self._turns) + 1))
        laws[:, 0] = 1
        self._given_needed = np.zeros((len(strata), laws.shape[1]))
        for rows in reversed(self._turns):
            p = probabilities[rows, None].astype(np.float64)
            later = laws[strata[rows]]
            as_case = p * np.roll(later, 1, axis=1)
            either = as_case + (1 - p) * later
            laws[strata[rows]] = either
            self._given_needed[rows] = as_case / np.where(either > 0, either, 1)

    def draw(self, rng: np.random.Generator, count: int) -> Bits:
        """Of shape (count, rows)."""
        uniform = rng.random((count, len(self._strata)))
        cases = uniform < self._probabilities
        needed = np.tile(self._totals, (count, 1))
        for rows in self._turns:
            strata = self._strata[rows]
            cases[:, rows] = uniform[:, rows] < self._given_needed[rows, needed[:, strata]]
            needed[:, strata] -= cases[:, rows]
        return cases
