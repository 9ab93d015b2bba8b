"""Benchmarks of the calibrated rules, each beside its peer in one run."""

import subprocess
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from sklearn.feature_selection import f_regression

from flwr_support import select
from simulations.problems import Client
from simulations.sweep import Row
from simulations.timing import race_on_all_cores, row

_AT_MOST = {"median": 1, "sign": 1, "graded": 1.5}
# Sites, rows, features, true features and type; then the most that each rule may take.
_SHAPES = [
    ((60, 100, 10_000, 5, "float64"), _AT_MOST),
    ((20, 2000, 10_000, 5, "float32"), _AT_MOST),
    ((20, 2000, 10_000, 5, "float64"), _AT_MOST),
    ((5, 1000, 2000, 100, "float64"), {"median": 2.5, "graded": 8}),
]
_SPIN = "import time\nend = time.time() + 120\nwhile time.time() < end: pass"


def benchmarks(shrink: int) -> Iterator[Row]:
    for (count, rows, features, true, dtype), targets in _SHAPES:
        clients = _clients(count, max(20, rows // shrink), features // shrink, true, dtype)
        shape, large = f"{count} x {rows:,} x {features:,} {dtype}", rows == 2000
        # With 20 clients, only a looser error rate lets the sign rule select anything.
        runs = {rule: partial(select, clients, rule=rule, max_faulty=0.05) for rule in targets}
        if large:
            runs["sign"] = partial(select, clients, rule="sign", max_faulty=0, alpha=0.05)
        *ours, peer = race_on_all_cores(
            *runs.values(), partial(_f_regression, clients), repeats=3 if large else 9
        )
        for (rule, most), duration in zip(targets.items(), ours, strict=True):
            yield row(f"{rule}, {shape} / f_regression", "ms", duration, peer, most)
        if large and dtype == "float32":
            busy = _beside_busy_processes(runs["median"])
            yield row(f"median, {shape}, beside 2 busy processes / idle", "ms", busy, ours[0], 3)
    yield from _with_missing_values(shrink)
    yield from _many_related(shrink)


def _clients(count: int, rows: int, features: int, true: int, dtype: Any) -> list[Client]:
    rng = np.random.default_rng(0)
    tables = [rng.standard_normal((rows, features), dtype=dtype) for _ in range(count)]
    return [(X, X[:, :true].sum(axis=1) + rng.standard_normal(rows, dtype=dtype)) for X in tables]


def _f_regression(clients: list[Client]) -> object:
    return [f_regression(X, y) for X, y in clients]


def _beside_busy_processes(run: Callable[[], object]) -> float:
    with ExitStack() as stack:
        for _ in range(2):
            process = stack.enter_context(subprocess.Popen([sys.executable, "-c", _SPIN]))
            stack.callback(process.kill)
        return race_on_all_cores(run, repeats=1)[0]


def _with_missing_values(shrink: int) -> Iterator[Row]:
    """Only data frames may have missing values, so both sides get those."""
    rng = np.random.default_rng(1)
    for count, rows, features in ((60, 100, 10_000), (5, 2000, 10_000)):
        clients = _clients(count, max(20, rows // shrink), features // shrink, 5, "float64")
        whole = [(pd.DataFrame(X), y) for X, y in clients]
        gappy = [(frame.mask(rng.random(frame.shape) < 0.05), y) for frame, y in whole]
        for rule in ("median", "graded"):
            ours, peer = race_on_all_cores(
                *(partial(select, one, rule=rule) for one in (gappy, whole)), repeats=2
            )
            yield row(
                f"{rule}, {count} x {rows:,} x {features:,}, 5% missing / none",
                "ms",
                ours,
                peer,
                5,
            )


def _many_related(shrink: int) -> Iterator[Row]:
    clients = _clients(5, 200, 15_000 // shrink, 0, "float64")
    for X, y in clients:
        X[:, : X.shape[1] // 4] += y[:, None]
    for rule in ("median", "graded"):
        (ours,) = race_on_all_cores(partial(select, clients, rule=rule), repeats=1)
        yield row(f"{rule}, 5 x 200 x 15,000, a quarter related / 10 s", "ms", ours, 10_000, 1)
