"""Benchmarks, each beside its peer in one run. Run them on an idle machine."""

import logging
import statistics
import subprocess
import sys
import tempfile
import time
import tracemalloc
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd
from flwr.common import Code, FitRes, Status, ndarrays_to_parameters
from flwr.server.strategy import FedAvg
from sklearn.feature_selection import f_regression

from flwr_support import SupportClient, SupportVote, select
from flwr_support.carriers.ray_engine.launcher import run_isolated
from flwr_support.cli.output import display
from flwr_support.data.features import Features
from flwr_support.protocol.requests import Request
from simulations.experiments.speed_flower import round_times
from simulations.sweep import Bench, Row

_MB = 1e6


def run(bench: Bench) -> None:
    shrink = 50 if bench.quick else 1
    logging.getLogger("flwr").setLevel(logging.ERROR)
    rows: list[Row] = []
    benchmarks = (_paper_rule, _calibrated, _aggregation, _payload, _at_scale, _tables)
    with display("speed") as shown:
        for done, benchmark in enumerate(benchmarks):
            shown.show("speed", done, len(benchmarks) + 1)
            rows += benchmark(shrink)
        nodes = 1000 // shrink
        times = run_isolated(
            partial(round_times, nodes, 1 if bench.quick else 3), ray_address=bench.ray_address
        )
        for api, (vote, idle) in times.items():
            rows.append(
                _row(f"{nodes} clients on Flower, {api} / idle round", "s", vote, idle, 1.15)
            )
    bench.save("speed", pd.DataFrame(rows))


def _row(work: str, unit: str, ours: float, peer: float, most: float) -> Row:
    ratio = ours / peer
    return {
        "work": work,
        "unit": unit,
        "ours": ours,
        "peer": peer,
        "ratio": ratio,
        "at_most": most,
        "met": ratio <= most,
    }


def _race(*runners: Callable[[], object], repeats: int) -> list[float]:
    """Median milliseconds, taken in turns after an untimed warm-up."""
    times: list[list[float]] = [[] for _ in runners]
    for _ in range(repeats + 1):
        for runner, record in zip(runners, times, strict=True):
            started = time.perf_counter()
            runner()
            record.append(1000 * (time.perf_counter() - started))
    return [statistics.median(record[1:]) for record in times]


def _allocated(runner: Callable[[], object]) -> float:
    tracemalloc.start()
    try:
        runner()
        return tracemalloc.get_traced_memory()[1] / _MB
    finally:
        tracemalloc.stop()


def _paper_rule(shrink: int) -> Iterator[Row]:
    rng = np.random.default_rng(0)
    for dtype in ("float64", "float32"):
        X, y = (
            rng.normal(size=(2000, 10_000 // shrink)).astype(dtype),
            rng.normal(size=2000).astype(dtype),
        )
        config = Request(kind="paper", features=Features(X.shape[1]), lam=0.1).to_config(0)

        def vote(X: Any = X, y: Any = y, config: Any = config) -> object:
            return SupportClient(X, y).fit([], config)

        ours, peer = _race(vote, partial(np.matmul, y, X), repeats=50)
        yield _row(f"paper's rule, {dtype} / y @ X", "ms", ours, peer, 1.5)
        yield _row(
            f"paper's rule, {dtype}: allocated / size of X",
            "MB",
            _allocated(vote),
            X.nbytes / _MB,
            0.1,
        )


def _calibrated(shrink: int) -> Iterator[Row]:
    rng = np.random.default_rng(0)
    tables = [rng.normal(size=(100, 10_000 // shrink)) for _ in range(60)]
    clients = [(X, X[:, :5].sum(axis=1) + rng.normal(size=100)) for X in tables]
    *ours, peer = _race(
        partial(select, clients),
        partial(select, clients, rule="sign"),
        lambda: [f_regression(X, y) for X, y in clients],
        repeats=15,
    )
    for rule, duration in zip(("median", "sign"), ours, strict=True):
        yield _row(f"select, {rule} / f_regression", "ms", duration, peer, 1.0)


def _aggregation(shrink: int) -> Iterator[Row]:
    rng, features = np.random.default_rng(0), 100_000 // shrink

    def results(clients: int, draw: Callable[[], Any]) -> list[Any]:
        return [
            (
                SimpleNamespace(cid=str(i)),
                FitRes(Status(Code.OK, ""), ndarrays_to_parameters([draw()]), 1, {}),
            )
            for i in range(clients)
        ]

    def count(replies: list[Any]) -> object:
        return SupportVote(features, len(replies)).aggregate_fit(1, replies, [])

    packed = results(1000, lambda: np.packbits(rng.random(features) < 0.3))
    plain = results(1000, lambda: rng.random(features) < 0.3)
    floats = results(1000, lambda: rng.random(features, dtype=np.float32))
    *ours, peer = _race(
        partial(count, packed),
        partial(count, plain),
        lambda: FedAvg().aggregate_fit(1, floats, []),
        repeats=15,
    )
    memory = [_allocated(partial(count, packed[:clients])) for clients in (1000, 100)]
    for kind, duration in zip(("packed", "boolean"), ours, strict=True):
        yield _row(f"aggregate_fit, {kind} / FedAvg", "ms", duration, peer, 1 / 3)
    yield _row("aggregate_fit: allocated at 1,000 / 100 clients", "MB", memory[0], memory[1], 1.25)


def _payload(shrink: int) -> Iterator[Row]:
    rng = np.random.default_rng(0)
    overheads = []
    for features in (100_000 // shrink, 9):
        config = Request(kind="sign", features=Features(features)).to_config(0)
        arrays, _, metrics = SupportClient(rng.normal(size=(9, features)), rng.normal(size=9)).fit(
            [], config
        )
        sent = len(ndarrays_to_parameters(arrays).tensors[0]) + len(str(metrics["tag"]))
        overheads.append(sent - (features + 7) // 8)
    yield _row(
        "classic payload beyond ceil(d/8): large d / d = 9",
        "bytes",
        overheads[0],
        overheads[1],
        1.0,
    )


_GENERATED = """
from flwr_support import select
from flwr_support.synthetic import Federation
work = lambda: select(Federation(clients={size}))
"""
_SPARSE = """
import numpy as np
from scipy import sparse
from flwr_support import select
rng = np.random.default_rng(0)
X = sparse.random_array((1000, {size}), density=0.005, random_state=rng, format="csc")
work = lambda: select([(X, rng.normal(size=1000))])
"""
_COMMAND = """
from flwr_support.cli import main
import flwr_support.electorates.files
work = lambda: main(["select", {path!r}, "--target", "-1", "--clients", "{clients}"])
"""
_MEASURE = """
import pathlib, re, time
started = time.perf_counter()
work()
peak = re.search(r"VmHWM:\\s*(\\d+)", pathlib.Path("/proc/self/status").read_text())[1]
print(time.perf_counter() - started, int(peak) * 1024 / 1e6)
"""


def _in_new_process(script: str) -> tuple[float, float]:
    """Seconds and peak megabytes; the peak is read from /proc, so this needs Linux."""
    done = subprocess.run(
        [sys.executable, "-c", script + _MEASURE], capture_output=True, text=True, check=True
    )
    seconds, peak = done.stdout.split()[-2:]
    return float(seconds), float(peak)


def _at_scale(shrink: int) -> Iterator[Row]:
    for name, script, size in (
        ("generated clients", _GENERATED, 100_000),
        ("sparse features", _SPARSE, 1_000_000),
    ):
        size //= 1 if shrink == 1 else 10 * shrink
        (seconds, peak), (tenth, _) = (
            _in_new_process(script.format(size=n)) for n in (size, size // 10)
        )
        yield _row(f"{size:,} {name}: peak / 1 GB", "MB", peak, 1000, 1.0)
        yield _row(f"{size:,} {name} / a tenth of them", "s", seconds, tenth, 12.5)


def _tables(shrink: int) -> Iterator[Row]:
    """A headerless CSV of BlogFeedback's shape and sparsity, and one ten times as long."""
    rng, clients = np.random.default_rng(0), 523 // shrink
    values = np.rint(rng.lognormal(2, 1, (100 * clients, 281))) * (
        rng.random((100 * clients, 281)) < 0.2
    )
    values[:, -1] += values[:, 0] + rng.integers(0, 5, len(values))
    text = pd.DataFrame(values).to_csv(header=False, index=False)
    measured = []
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "table.csv")
        for times in (1, 10):
            path.write_text(text * times)
            measured.append(
                _in_new_process(_COMMAND.format(path=str(path), clients=clients * times))
            )
    for unit, small, large in zip(("s", "MB"), *measured, strict=True):
        yield _row(
            f"select command, {10 * len(values):,} x 281 CSV / a tenth of it",
            unit,
            large,
            small,
            12.5,
        )
