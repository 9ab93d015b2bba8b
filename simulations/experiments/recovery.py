"""Recovery and error rates of the default settings, over many seeds."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from flwr_support import Selection, select
from flwr_support.carriers.engines import run as hold_vote
from flwr_support.electorates.faults import Scenario
from flwr_support.protocol.options import Options
from flwr_support.stats.matrix import Bits
from simulations import plots
from simulations.problems import scenario_a, scenario_b, scenario_c
from simulations.scoring import score, summarise
from simulations.sweep import Bench, Row


@dataclass(frozen=True)
class Case:
    runs: int
    trial: Callable[[int], tuple[Selection, Bits]]
    quick: bool = field(default=False, kw_only=True)


def synthetic(
    size: dict[str, Any],
    seed: int,
    *,
    correlated: bool = False,
    faults: dict[str, Any] | None = None,
    **options: Any,
) -> tuple[Selection, Bits]:
    federation = (scenario_b if correlated else scenario_a)(seed, **size)
    electorate = Scenario(federation, **(faults or {})).electorate()
    return hold_vote(electorate, Options(seed=seed, **options)), federation.support


def skewed_null(seed: int, **options: Any) -> tuple[Selection, Bits]:
    """A skewed target unrelated to sparse, skewed features: exact means selecting nothing."""
    rng, shape = np.random.default_rng(seed), (40, 30, 50)
    X = rng.lognormal(0, 2, shape) * (rng.random(shape) < np.geomspace(0.02, 0.9, shape[2]))
    clients = list(zip(X, rng.lognormal(0, 2, shape[:2]), strict=True))
    return select(clients, max_faulty=0, seed=seed, **options), np.zeros(shape[2], dtype=bool)


def refine_off_model(seed: int, *, skewed: bool) -> tuple[Selection, Bits]:
    """One true feature, with noise that breaks the assumptions of refine's F-tests."""
    rng, shape = np.random.default_rng(seed), (20, 100, 30)
    if skewed:
        X = rng.lognormal(0, 1.5, shape) * (rng.random(shape) < 0.2)
        X[..., 0], noise = rng.normal(size=shape[:2]), rng.lognormal(0, 1.5, shape[:2]) / 5
    else:  # the sites with the widest features are also the noisiest
        scale = np.exp(rng.uniform(-1, 1, (shape[0], 1)))
        X, noise = scale[..., None] * rng.normal(size=shape), scale * rng.normal(size=shape[:2])
    clients = list(zip(X, X[..., 0] + noise, strict=True))
    return select(clients, refine=True, seed=seed), np.arange(shape[2]) == 0


def weak_signals(seed: int) -> tuple[Selection, Bits]:
    problem = scenario_c(seed, 0.055)
    return select(problem.clients, seed=seed), problem.truth


_ROWS_100, _SMALL_NULL = {"rows": 100}, {"clients": 40, "rows": 20, "features": 50, "sparsity": 0}
CASES = {
    "A, median, 200 x 25": Case(200, partial(synthetic, {"rows": 25})),
    "A, sign, 200 x 8": Case(200, partial(synthetic, {"rows": 8}, rule="sign"), quick=True),
    "A, median, 14 x 100, s = 3": Case(
        200, partial(synthetic, {"clients": 14, "rows": 100, "sparsity": 3}), quick=True
    ),
    "A, median, 3 x 1,000": Case(200, partial(synthetic, {"clients": 3, "rows": 1000})),
    "A, median, 2 x 1,000": Case(200, partial(synthetic, {"clients": 2, "rows": 1000})),
    "A, 200 x 100, 30% send the complement": Case(
        100, partial(synthetic, _ROWS_100, faults={"attackers": 0.3}, max_faulty=0.3)
    ),
    "B, refine": Case(200, partial(synthetic, {}, correlated=True, refine=True)),
    "B, refine, 5 x 500, s = 10": Case(
        200,
        partial(
            synthetic, {"clients": 5, "rows": 500, "sparsity": 10}, correlated=True, refine=True
        ),
    ),
    "Refine, skewed noise and features": Case(500, partial(refine_off_model, skewed=True)),
    "Refine, noise grows with site scale": Case(500, partial(refine_off_model, skewed=False)),
    "C, median, θ = 0.055": Case(40, weak_signals),
    "Null, skewed and sparse, median": Case(3000, skewed_null, quick=True),
    "Null, skewed and sparse, sign": Case(3000, partial(skewed_null, rule="sign")),
    "Null, 30% send all ones, median": Case(
        3000,
        partial(
            synthetic, _SMALL_NULL, faults={"attackers": 0.3, "attack": "ones"}, max_faulty=0.3
        ),
    ),
}
_SEEDS_PER_TASK = 20


def run(bench: Bench) -> None:
    points = [
        {"case": name, "first": first, "stop": min(first + _SEEDS_PER_TASK, seeds.stop)}
        for name, case in CASES.items()
        if case.quick or not bench.quick
        for seeds in [bench.seeds(case.runs)]
        for first in seeds[::_SEEDS_PER_TASK]
    ]
    table = summarise(bench.sweep("recovery", measure, points), ["case"], ["false", "rounds"])
    bench.save("recovery", table)
    figure, (axes,) = plots.panels(1, width=7.5, height=4)
    errors = np.abs(table[["low", "high"]].to_numpy().T - table["exact"].to_numpy())
    axes.errorbar(table["exact"], table["case"], xerr=errors, fmt="o", capsize=3)
    axes.set(xlabel="exact recovery, with 95% interval")
    axes.invert_yaxis()
    axes.grid(alpha=0.25)
    plots.save(figure, bench.path("recovery.png"))


def measure(case: str, first: int, stop: int) -> list[Row]:
    trials = map(CASES[case].trial, range(first, stop))
    return [score(result.support, truth) | {"rounds": result.rounds} for result, truth in trials]
