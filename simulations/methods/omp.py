"""The two distributed OMP schemes of Amiraz, Krauthgamer and Nadler.

D-OMP takes one round: each client runs OMP for some steps and votes for all that it picked. In
DJ-OMP, each client votes for one step from the support so far, and the server adds the winner.
"""

from collections.abc import Iterator

import numpy as np

from flwr_support.stats.matrix import Floats, Ints
from simulations.methods.descent import Solver
from simulations.methods.lasso import solvers
from simulations.methods.outcome import Cost, Estimate, at_an_end
from simulations.problems import Problem, per_data

_INDEX_BYTES = 2
_STEPS = (1, 3, 5, 10, 15, 20, 30)


def fit(problem: Problem, sites: Ints) -> Iterator[Estimate]:
    """Liars have one vote a step, and all give it to the same unrelated feature."""
    honest, liars = sites[sites >= problem.liars], int((sites < problem.liars).sum())
    yield _joint(problem, honest, liars)
    ties = np.random.default_rng(problem.seed).random(problem.features)
    for steps in _STEPS:
        picks = _picks(problem)[honest, :steps]
        votes = np.bincount(picks[picks >= 0], minlength=problem.features)
        votes[np.flatnonzero(~problem.truth)[:steps]] += liars
        cost = Cost(1, _INDEX_BYTES * steps * len(sites), _INDEX_BYTES * len(sites))
        values = np.where(votes, votes + ties, 0)
        yield Estimate(f"one round, {steps} steps", values, cost, at_an_end(steps, _STEPS))


class _Pursuit:
    """One client's least-squares residual on the features taken so far."""

    def __init__(self, client: Solver) -> None:
        self._columns, self._residual = client.columns, client.y.copy()
        self._scales = 1 / np.sqrt(np.where(client.squares, client.squares, np.inf))
        self._basis: Floats = np.empty((0, len(client.y)), dtype=np.float32)
        self._spent = 1e-4 * np.sqrt(client.y @ client.y)

    def best(self) -> int:
        """The feature most correlated with the residual, or -1 once nothing is left to explain."""
        sizes = np.abs(self._columns @ self._residual) * self._scales
        best = int(sizes.argmax())
        return best if sizes[best] > self._spent else -1

    def take(self, feature: int) -> None:
        new = self._columns[feature] * self._scales[feature]
        new -= (self._basis @ new) @ self._basis
        self._scales[feature] = 0
        if (length := np.sqrt(new @ new)) > 1e-3:
            new /= length
            self._basis = np.concatenate([self._basis, new[None]])
            self._residual -= (new @ self._residual) * new


@per_data
def _picks(problem: Problem) -> Ints:
    """Each client's own OMP, step by step."""
    picks = np.full((len(problem.clients), _STEPS[-1]), -1)
    for own, pursuit in zip(picks, map(_Pursuit, solvers(problem)), strict=True):
        for step in range(len(own)):
            own[step] = pursuit.best()
            if own[step] < 0:
                break
            pursuit.take(own[step])
    return picks


def _joint(problem: Problem, honest: Ints, liars: int) -> Estimate:
    rng, order = np.random.default_rng(problem.seed), np.zeros(problem.features)
    pursuits = [_Pursuit(solvers(problem)[index]) for index in honest]
    for left in range(problem.most_selected, 0, -1):
        picks = np.array([pursuit.best() for pursuit in pursuits])
        votes = np.bincount(picks[picks >= 0], minlength=problem.features)
        votes[np.argmax(~problem.truth & (order == 0))] += liars
        if not votes.any():
            break
        winner = int(np.argmax(votes + rng.random(problem.features)))  # which only breaks ties
        order[winner] = left
        for pursuit in pursuits:
            pursuit.take(winner)
    # Told the sparsity, it stops after that many rounds.
    size = _INDEX_BYTES * problem.sparsity * (len(honest) + liars)
    return Estimate("joint", order, Cost(problem.sparsity, size, size))
