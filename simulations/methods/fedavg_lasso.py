"""FedAvg+Lasso: scikit-learn's Lasso on the clients, their weighted mean on the server.

``on_flower`` uses Flower's own FedAvg; ``in_process`` is its twin for sweeps.
"""

import time
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import islice
from typing import cast

import numpy as np
from flwr.app import ArrayRecord, Context, Message, MetricRecord, RecordDict
from flwr.clientapp import ClientApp
from flwr.serverapp import Grid
from flwr.serverapp.strategy import FedAvg

from flwr_support.carriers.ray_engine.launcher import Report, run_isolated
from flwr_support.stats.matrix import Floats
from flwr_support.synthetic import Federation
from simulations.methods.lasso import fit_lasso, local_fits, penalty_unit
from simulations.methods.outcome import Cost, Outcome, thresholded, vector_bytes
from simulations.problems import Client, Problem

EPOCHS = 10
"""Passes of coordinate descent per round, where there are many rounds."""


def local_update(client: Client, coef: Floats, penalty: float, epochs: int) -> Floats:
    """The global model plus a Lasso on its residual; in the first round, the client's own Lasso.

    Restarting the client's Lasso from the global model would be a straw man: the solver returns
    to the same local optimum, so further rounds gain little.
    """
    X, y = client
    residual = X, y - X @ coef.astype(X.dtype)
    return coef + fit_lasso(residual, penalty * penalty_unit(residual), epochs)


def in_process(problem: Problem, penalty: float, epochs: int) -> Iterator[tuple[Floats, Cost]]:
    """The global model after each round, with the cost so far."""
    coef, cost = np.zeros(problem.features), Cost()
    while True:
        started = time.perf_counter()
        honest = problem.clients[problem.liars :]
        updates = [problem.lie] * problem.liars + [
            local_update(c, coef, penalty, epochs) for c in honest
        ]
        cost.client_seconds += time.perf_counter() - started
        cost.rounds += 1
        cost.bytes_down += len(updates) * (8 + vector_bytes(coef))
        cost.bytes_up += sum(vector_bytes(update - coef) for update in updates)
        coef = _average(problem, updates)
        yield coef, replace(cost)


def one_round(problem: Problem) -> Iterator[Outcome]:
    for fits in local_fits(problem):
        cost = Cost(1, sum(map(vector_bytes, fits.coef)), 8 * len(fits.coef), fits.seconds)
        estimate = _average(problem, list(fits.coef))
        yield from thresholded(f"penalty {fits.penalty}", estimate, problem.sparsity, cost)


def many_rounds(problem: Problem) -> Iterator[Outcome]:
    tried, checkpoints = (
        ((0.7, 0.5), (2, 3)) if problem.large else ((0.7, 0.35, 0.15), (2, 3, 5, 10))
    )
    for penalty in tried:
        for coef, cost in islice(in_process(problem, penalty, EPOCHS), checkpoints[-1]):
            if cost.rounds in checkpoints:
                setting = f"penalty {penalty}, {cost.rounds} rounds"
                yield from thresholded(setting, coef, problem.sparsity, cost)


def on_flower(
    federation: Federation,
    penalty: float,
    epochs: int,
    rounds: int,
    ray_address: str | None = None,
) -> Floats:
    """The global model after ``rounds`` of Flower's FedAvg on its Ray simulation."""
    job = partial(_flower_job, federation, penalty, epochs, rounds)
    return run_isolated(job, ray_address=ray_address, patience=3600)


def _average(problem: Problem, updates: Sequence[Floats]) -> Floats:
    return np.asarray(np.average(updates, axis=0, weights=[len(y) for _, y in problem.clients]))


def _flower_job(
    federation: Federation, penalty: float, epochs: int, rounds: int, report: Report
) -> Floats:
    from flwr_support.carriers.ray_engine.runtime import simulate_apps

    app = ClientApp()

    @app.train()
    def train(message: Message, context: Context) -> Message:
        client = federation[int(context.node_config["partition-id"])]
        (coef,) = cast(ArrayRecord, message.content["arrays"]).to_numpy_ndarrays()
        arrays = ArrayRecord([local_update(client, coef, penalty, epochs)])
        metrics = MetricRecord({"num-examples": len(client[1])})
        return Message(RecordDict({"arrays": arrays, "metrics": metrics}), reply_to=message)

    def serve(grid: Grid, context: Context) -> Floats:
        # Without these minimums FedAvg samples whichever nodes happen to have registered.
        count = len(federation)
        strategy = FedAvg(fraction_evaluate=0, min_train_nodes=count, min_available_nodes=count)
        result = strategy.start(grid, ArrayRecord([np.zeros(federation.features)]), rounds)
        return result.arrays.to_numpy_ndarrays()[0]

    return simulate_apps(serve, app, len(federation))
