"""The paper's rule over a grid of thresholds, from one pass over the data."""

from collections.abc import Iterator

import numpy as np

from flwr_support.stats.bits import packed_size
from flwr_support.stats.matrix import Floats, Ints
from simulations.methods.outcome import Cost, Estimate, at_an_end
from simulations.problems import Problem, per_data

THRESHOLDS: list[float] = np.geomspace(0.005, 5, 49).tolist()


@per_data
def _covariances(problem: Problem) -> Floats:
    return np.array([np.abs(y @ X) / len(y) for X, y in problem.clients])


def fit(problem: Problem, sites: Ints) -> Iterator[Estimate]:
    """The share of votes. The tuner's cut replaces the paper's one half, which it includes."""
    sizes = _covariances(problem)[sites]
    sizes[sites < problem.liars] = np.abs(problem.lie)
    cost = Cost(1, len(sites) * packed_size(problem.features), 8 * len(sites))
    for lam in THRESHOLDS:
        yield Estimate(
            f"lam {lam:.3g}", (sizes > lam).mean(axis=0), cost, at_an_end(lam, THRESHOLDS)
        )
