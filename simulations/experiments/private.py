"""How often a private release is exactly the true features, and where that stops."""

import numpy as np

from flwr_support import select
from simulations.problems import scenario_a, scenario_b
from simulations.sweep import SEEDS, Bench, Row

SCENARIOS = {"A": scenario_a, "B": scenario_b}
VOTES = (
    ("A", "median", 50, 100),
    ("A", "median", 200, 100),
    ("B", "median", 200, 100),
    ("A", "ranked", 50, 100),
    ("B", "ranked", 20, 100),
    ("B", "ranked", 50, 100),
    ("B", "ranked", 200, 100),
)
"""The scenario, the rule, the sites, and the rows at each."""
EPSILONS = (0.5, 1, 2, 4, 8)
RELEASES = 10
"""From each federation's ballots. Their noise cannot be seeded, so a rerun differs a little."""


def run(bench: Bench) -> None:
    cells: list[Row] = [
        {"scenario": scenario, "rule": rule, "sites": sites, "rows": rows}
        for scenario, rule, sites, rows in (VOTES[:1] if bench.quick else VOTES)
    ]
    bench.save("private", bench.means("private", measure, cells, SEEDS), list(cells[0]))


def measure(scenario: str, rule: str, sites: int, rows: int, seeds: list[int]) -> list[Row]:
    """For each epsilon, the share of releases that are exact, with k the true number."""
    measured = []
    for seed in seeds:
        federation = SCENARIOS[scenario](seed, clients=sites, rows=rows)
        vote = select(federation, rule=rule, seed=seed)
        row: Row = {}
        for epsilon in EPSILONS:
            releases = (
                vote.private(k=federation.sparsity, epsilon=epsilon) for _ in range(RELEASES)
            )
            exact = [np.array_equal(release.support, federation.support) for release in releases]
            row[f"epsilon_{epsilon}"] = float(np.mean(exact))
        measured.append(row)
    return measured
