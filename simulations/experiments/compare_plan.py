"""What the comparison measures, and on how many seeds."""

from collections.abc import Sequence

import pandas as pd

from simulations.methods import METHODS
from simulations.sweep import Bench, Row, Task

# Each scenario's label, with its values at full and at quick size.
SCENARIOS: dict[str, tuple[str, Sequence[float], Sequence[float]]] = {
    "A": ("A, {:g} rows", (3, 8, 25), (10, 60)),
    "B": ("B", (30,), (60,)),
    "poisoning": ("{:.0%} liars", (0.3,), (0.2,)),
    "C": ("C, θ = {:g}", (0.04,), (0.4,)),
    "blog": ("BlogFeedback", (523,), (10,)),
}
HEADLINE_METHODS = (
    "median",
    "graded",
    "graded-refine",
    "fedavg-rounds",
    "lasso-median",
    "meta",
    "dual-averaging",
)
HEADLINE_POINTS = (("A", 3), ("A", 8), ("B", 30), ("poisoning", 0.3))
"""With the real federations, the columns of the README's table."""
_HEADLINE_SEEDS, _SEEDS = 50, 20


def sweep(
    bench: Bench, name: str, task: Task, points: list[Row], wanted: Sequence[str]
) -> pd.DataFrame:
    """Run the wanted methods, and return every method's rows where it has all of its seeds."""

    def seeds(point: Row, method: str) -> range:
        shown = "x" not in point or (point["scenario"], point["x"]) in HEADLINE_POINTS
        return bench.seeds(_HEADLINE_SEEDS if shown and method in HEADLINE_METHODS else _SEEDS)

    plan = {
        method: [point | {"seed": seed} for point in points for seed in seeds(point, method)]
        for method in METHODS
    }
    return bench.sweep_methods(name, task, plan, wanted)
