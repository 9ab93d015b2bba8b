"""FedAvg+Lasso in scenario A, with Flower's own FedAvg on its Ray simulation."""

import pandas as pd

from flwr_support.base.checks import whole_number
from simulations.methods.fedavg_lasso import EPOCHS, on_flower
from simulations.methods.lasso import FULL_SOLVE
from simulations.methods.outcome import Cost, thresholded
from simulations.problems import scenario_a
from simulations.scoring import score
from simulations.sweep import Bench


def run(bench: Bench, penalty: float, rounds: int) -> None:
    size = {"clients": 6, "rows": 60, "features": 40} if bench.quick else {"rows": 25}
    federation = scenario_a(bench.seed, **size)
    epochs = FULL_SOLVE if whole_number("--rounds", rounds, least=1) == 1 else EPOCHS
    coef = on_flower(federation, penalty, epochs, rounds, bench.ray_address)
    outcomes = thresholded(f"penalty {penalty}", coef, federation.sparsity, Cost(rounds))
    rows = [{"setting": o.setting} | score(o.selected, federation.support) for o in outcomes]
    bench.save("fedavg", pd.DataFrame(rows))
