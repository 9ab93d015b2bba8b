"""FedDualAvg of Yuan, Zaheer and Reddi, for the Lasso.

Clients take a gradient step on a dual state, reading the model off it by soft thresholding at the
penalty times all the step sizes so far. The server averages dual states, not models, which keeps
the model sparse. Each round is one full-batch step, and the server's step size is 1.
"""

from collections.abc import Callable, Iterator
from itertools import count, islice, product

import numpy as np

from flwr_support.stats.matrix import Floats, Ints
from simulations.methods.lasso import solvers
from simulations.methods.outcome import Cost, Estimate, at_an_end
from simulations.problems import Problem

_GRIDS = (0.05, 0.2, 0.7, 2.0, 6.0), (1, 3, 10, 30, 100)
_LARGE_GRIDS = (0.2, 0.7, 2.0, 6.0), (1, 2)
_STEPS = (0.003, 0.01, 0.03, 0.1, 0.3, 1.0)


def iterate(problem: Problem, sites: Ints, alphas: Floats, steps: Floats) -> Iterator[Floats]:
    """The models after each round, one row per (alpha, step)."""
    dual = models = np.zeros((len(alphas), problem.features))
    descent = _descent(problem, sites)
    lies = problem.weights(sites)[sites < problem.liars].sum() * problem.lie
    for taken in count(1):
        with np.errstate(over="ignore", invalid="ignore"):  # a step that is too long diverges
            dual = dual + steps[:, None] * descent(models.astype(np.float32)) + lies
            bound = taken * (alphas * steps)[:, None]
            models = dual - np.clip(dual, -bound, bound)
        yield models


def fit(problem: Problem, sites: Ints) -> Iterator[Estimate]:
    units = [solver.unit(solver.y) for solver in solvers(problem)]
    unit = np.mean(units) / np.sqrt(len(sites))
    grid, checkpoints = _LARGE_GRIDS if problem.large else _GRIDS
    settings = list(product(grid, _STEPS))
    penalties, steps = np.array(settings).T
    size = 4 * problem.features * len(sites)
    progress = islice(iterate(problem, sites, penalties * unit, steps), checkpoints[-1])
    for rounds, models in enumerate(progress, start=1):
        if rounds in checkpoints:
            cost = Cost(rounds, rounds * size, (rounds - 1) * size + 16 * len(sites))
            for (penalty, step), model in zip(settings, models, strict=True):
                edge = at_an_end(penalty, grid) or at_an_end(step, _STEPS)
                setting = f"penalty {penalty}, step {step}, {rounds} rounds"
                yield Estimate(setting, model, cost, edge or rounds == checkpoints[-1])


def _descent(problem: Problem, sites: Ints) -> Callable[[Floats], Floats]:
    """The honest clients' part of the mean negative gradient, as a function of the models."""
    rows, honest = problem.rows[sites].sum(), sites[sites >= problem.liars]
    if not problem.large:
        columns, y = problem.stacked(honest)
        gram, products = columns @ columns.T, columns @ y
        return lambda models: (products - models @ gram) / rows
    clients = [solvers(problem)[index] for index in honest]
    start = sum(c.columns @ c.y for c in clients)

    def descent(models: Floats) -> Floats:
        used = np.flatnonzero(models.any(axis=0))
        fitted = (models[:, used] @ c.columns[used] @ c.columns.T for c in clients if len(used))
        return np.asarray((start - sum(fitted)) / rows)

    return descent
