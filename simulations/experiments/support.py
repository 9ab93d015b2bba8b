"""How often each method selects exactly the true features, among honest sites and among liars."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import product

import pandas as pd

from flwr_support import SupportError
from simulations import problems
from simulations.methods import METHODS
from simulations.scoring import score, summarise
from simulations.sweep import SEEDS, Bench, Row

HONEST = ("median", "joint", "ranked", "paper", "fedavg", "fedavg-rounds", "omp")
ATTACKED = (
    "median",
    "graded",
    "ranked",
    "fedavg",
    "fedmedian",
    "fedtrimmedavg",
    "lasso-majority",
    "omp",
)
TUNING_SEEDS = range(1000, 1010)
"""On these a rival's setting is chosen. They are never scored."""

_SIZE = {"clients": 40, "features": 200}
_SCENARIOS = {
    "paper": (problems.papers_setting, {}),
    "independent": (problems.scenario_a, _SIZE),
    "correlated": (problems.scenario_b, _SIZE),
}
_QUICK_SIZE = {"clients": 10, "features": 20, "sparsity": 2}
_ROWS = (8, 16, 32, 64, 128)
_ATTACKED_ROWS = (32, 128)
_LYING = (0.1, 0.3)
_CELL = ["scenario", "rows", "lying", "method"]


def against_rows(bench: Bench, methods: Sequence[str] = ()) -> None:
    rows = _ROWS[-1:] if bench.quick else _ROWS
    _run(bench, "support", list(product(_SCENARIOS, rows, [0.0])), methods or HONEST)


def among_liars(bench: Bench, methods: Sequence[str] = ()) -> None:
    rows = _ATTACKED_ROWS[-1:] if bench.quick else _ATTACKED_ROWS
    _run(bench, "liars", list(product(["independent"], rows, _LYING)), methods or ATTACKED)


def _run(
    bench: Bench, name: str, cells: list[tuple[str, int, float]], methods: Sequence[str]
) -> None:
    def sweep(seeds: Sequence[int], wanted: Sequence[str]) -> pd.DataFrame:
        points = [
            {"scenario": scenario, "rows": rows, "lying": lying, "seed": seed, "quick": bench.quick}
            for seed, (scenario, rows, lying) in product(seeds, cells)
        ]
        return bench.sweep_methods(name, measure, points, wanted)

    seeds = bench.seeds(SEEDS)
    if set(seeds) & set(TUNING_SEEDS):
        raise SupportError(f"seeds {TUNING_SEEDS[0]} to {TUNING_SEEDS[-1]} are kept for tuning")
    runs = sweep(seeds, methods)
    if rivals := [key for key in methods if not METHODS[key].ours]:
        runs = at_tuned_settings(runs, sweep(TUNING_SEEDS[: 1 if bench.quick else None], rivals))
    bench.save(name, under_worst_attack(runs), _CELL)


def measure(
    scenario: str, rows: int, lying: float, seed: int, quick: bool, methods: list[str]
) -> list[Row]:
    make, size = _SCENARIOS[scenario]
    problem = problems.Problem.of(make(seed, rows=rows, **_QUICK_SIZE if quick else size), lying)
    measured = []
    for key, attack in product(methods, problems.ATTACKS if lying else [""]):
        for outcome in METHODS[key].run(replace(problem, attack=attack)):
            labels = {"method": key, "attack": attack, "setting": outcome.setting}
            sent = outcome.cost.bytes_up / len(problem.clients)
            cost = {"rounds": outcome.cost.rounds, "bytes": sent}
            measured.append(labels | cost | score(outcome.selected, problem.truth))
    return measured


def at_tuned_settings(runs: pd.DataFrame, tuning: pd.DataFrame) -> pd.DataFrame:
    """The runs at the setting that did best in tuning, for each cell and attack.

    Best is by exact recoveries and then by F1. Of settings that tie, the middle one is the safest.
    A method that was not tuned keeps its runs.
    """
    keys = [*_CELL, "attack"]
    means = tuning.groupby([*keys, "setting"], sort=False)[["exact", "f1"]].mean().reset_index()
    for measure in ("exact", "f1"):
        means = means[means[measure] == means.groupby(keys)[measure].transform("max")]
    tied = means.groupby(keys)["setting"]
    chosen = means.loc[tied.cumcount() == tied.transform("size") // 2, [*keys, "setting"]]
    untuned = runs[~runs["method"].isin(tuning["method"])]
    return pd.concat([untuned, runs.merge(chosen)])


def under_worst_attack(runs: pd.DataFrame) -> pd.DataFrame:
    table = summarise(runs, [*_CELL, "attack", "setting"], ["f1", "false", "rounds", "bytes"])
    return table.sort_values(["exact", "f1"], kind="stable").drop_duplicates(_CELL).sort_index()
