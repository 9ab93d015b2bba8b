"""A Lasso on each client, and the one-round methods built on it."""

from collections.abc import Iterator

import numpy as np

from flwr_support.stats.bits import packed_size
from flwr_support.stats.matrix import Floats, Ints
from simulations.methods.descent import Solver
from simulations.methods.outcome import Cost, Estimate, at_an_end, vector_bytes
from simulations.problems import Problem, per_data

_PENALTIES = (1.5, 1.0, 0.7, 0.5, 0.35, 0.2, 0.1, 0.05, 0.02, 0.01, 0.003)
_POOLED_PENALTIES = (4.0, 2.0, 1.0, 0.7, 0.4)


@per_data
def solvers(problem: Problem) -> list[Solver]:
    return [Solver(client) for client in problem.clients]


def _penalties(problem: Problem) -> tuple[float, ...]:
    return _PENALTIES[:9] if problem.large else _PENALTIES


@per_data
def _paths(problem: Problem) -> Floats:
    """Coefficients by penalty, client and feature."""
    return np.stack([s.path(_penalties(problem)) for s in solvers(problem)], axis=1)


@per_data
def _debiased_paths(problem: Problem) -> Floats:
    paths = _paths(problem).copy()
    for index, solver in enumerate(solvers(problem)):
        residuals = solver.y - paths[:, index].astype(np.float32) @ solver.columns
        paths[:, index] += problem.decorrelate(index, residuals @ solver.columns.T / solver.rows)
    return paths


def _sent(problem: Problem, paths: Floats, sites: Ints) -> Iterator[tuple[str, Floats, bool]]:
    """For each penalty: its name, what these clients send, and whether it ends the grid."""
    for penalty, fits in zip(_penalties(problem), paths, strict=True):
        sent = fits[sites]
        if problem.liars:
            sent[sites < problem.liars] = problem.lie
        yield f"penalty {penalty}", sent, at_an_end(penalty, _penalties(problem))


def _sparse_cost(sent: Floats) -> Cost:
    return Cost(1, int(vector_bytes(sent).sum()), 8 * len(sent))


def average(problem: Problem, sites: Ints) -> Iterator[Estimate]:
    """One round of FedAvg: the mean of the clients' Lassos, weighted by their rows."""
    for setting, sent, edge in _sent(problem, _paths(problem), sites):
        yield Estimate(setting, problem.weights(sites) @ sent, _sparse_cost(sent), edge)


def median(problem: Problem, sites: Ints) -> Iterator[Estimate]:
    """The coordinate-wise median of the clients' Lassos."""
    for setting, sent, edge in _sent(problem, _paths(problem), sites):
        values = np.zeros(problem.features)
        possible = 2 * np.abs(np.sign(sent)).sum(axis=0) >= len(sent)  # elsewhere it is 0
        values[possible] = np.median(sent[:, possible], axis=0)
        yield Estimate(setting, values, _sparse_cost(sent), edge)


def majority(problem: Problem, sites: Ints) -> Iterator[Estimate]:
    """Each client sends its Lasso's support, and the server counts."""
    cost = Cost(1, len(sites) * packed_size(problem.features), 8 * len(sites))
    for setting, sent, edge in _sent(problem, _paths(problem), sites):
        yield Estimate(setting, (sent != 0).mean(axis=0), cost, edge)


def debiased(problem: Problem, sites: Ints) -> Iterator[Estimate]:
    """Lee, Liu, Sun and Taylor: the mean of the clients' debiased Lassos.

    The true inverse covariance stands in for their nodewise estimate.
    """
    cost = Cost(1, len(sites) * 4 * problem.features, 8 * len(sites))
    for setting, sent, edge in _sent(problem, _debiased_paths(problem), sites):
        yield Estimate(setting, problem.weights(sites) @ sent, cost, edge)


def pooled(problem: Problem, sites: Ints) -> Iterator[Estimate]:
    """The ceiling: one Lasso on all rows, which federation rules out."""
    columns, y = problem.stacked(sites)
    cost = Cost(1, 4 * (columns.size + y.size))
    path = Solver((columns.T, y)).path(_POOLED_PENALTIES)
    for penalty, coef in zip(_POOLED_PENALTIES, path, strict=True):
        yield Estimate(f"penalty {penalty}", coef, cost, at_an_end(penalty, _POOLED_PENALTIES))
