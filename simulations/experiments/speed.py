"""Benchmarks, each beside its peer in one run. The parts votes and flower need an idle machine."""

import logging
import tempfile
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd
from flwr.common import Code, FitRes, Status, ndarrays_to_parameters
from flwr.server.strategy import FedAvg

from flwr_support import SupportClient, SupportVote
from flwr_support.cli.output import display
from flwr_support.inputs.features import Features
from flwr_support.options import Options
from flwr_support.protocol.planning import Plan
from flwr_support.protocol.requests import VoteRequest
from flwr_support.rules import RULES
from flwr_support.rules.paper.rule import Paper
from flwr_support.transports.ray.launcher import run_isolated
from simulations.experiments import (
    speed_graded,
    speed_joint,
    speed_long,
    speed_paths,
    speed_tables,
    speed_votes,
)
from simulations.experiments.speed_flower import round_times
from simulations.sweep import Bench, Row
from simulations.timing import MB, allocated, in_new_process, race, row


def run(bench: Bench, parts: Sequence[str]) -> None:
    logging.getLogger("flwr").setLevel(logging.ERROR)
    shrink, wanted, rows = 50 if bench.quick else 1, parts or list(PARTS), list[Row]()
    with display("speed") as shown:
        for done, part in enumerate(wanted):
            shown.show("speed", done, len(wanted))
            lines = (
                PARTS[part](shrink) if part != "flower" else _on_flower(shrink, bench.ray_address)
            )
            rows += ({"part": part} | line for line in lines)
    bench.save("speed", pd.DataFrame(rows), ["part", "work"])


def _on_flower(shrink: int, ray_address: str | None = None) -> Iterator[Row]:
    nodes = 1000 // shrink
    times = run_isolated(partial(round_times, nodes, 1), ray_address=ray_address)
    for api, (vote, idle) in times.items():
        yield row(f"{nodes} sites on Flower, {api} / idle round", "s", vote, idle, 1.15)


def _paper_rule(shrink: int) -> Iterator[Row]:
    rng = np.random.default_rng(0)
    for dtype in ("float64", "float32"):
        X, y = (
            rng.normal(size=(2000, 10_000 // shrink)).astype(dtype),
            rng.normal(size=2000).astype(dtype),
        )
        config = VoteRequest(rule=Paper(lam=0.1), features=Features(X.shape[1])).to_config(0)

        def vote(X: Any = X, y: Any = y, config: Any = config) -> object:
            return SupportClient(X, y).fit([], config)

        ours, peer = race(vote, partial(np.matmul, y, X), repeats=50)
        yield row(f"paper's rule, {dtype} / y @ X", "ms", ours, peer, 1.5)
        yield row(
            f"paper's rule, {dtype}: allocated / size of X",
            "MB",
            allocated(vote),
            X.nbytes / MB,
            0.1,
        )


def _aggregation(shrink: int) -> Iterator[Row]:
    rng, features = np.random.default_rng(0), 100_000 // shrink

    def results(draw: Callable[[], Any], **metrics: Any) -> list[Any]:
        replies = (
            FitRes(Status(Code.OK, ""), ndarrays_to_parameters([draw()]), 1, metrics)
            for _ in range(1000)
        )
        return [(SimpleNamespace(cid=str(i)), reply) for i, reply in enumerate(replies)]

    def count(replies: list[Any], rule: str = "median") -> object:
        return SupportVote(features, len(replies), rule=rule).aggregate_fit(1, replies, [])

    def grades() -> Any:
        """Of unrelated features and a hundred related ones, from sites of 30 to 3,000 rows."""
        z = rng.standard_normal(features) + (np.arange(features) < 100)
        rows = int(30 * 100 ** rng.random())
        return np.frombuffer(
            request.rule.encode(np.array([z, 0 * z + rows, 0 * z]), rows, rng), np.uint8
        )

    request = Plan(Features(features), Options(rule="graded")).first_vote(1000, 1000)
    packed = results(lambda: np.packbits(rng.random(features) < 0.3))
    kinds = {
        "packed": partial(count, packed),
        "boolean": partial(count, results(lambda: rng.random(features) < 0.3)),
        "graded": partial(count, results(grades, tag=request.tag), "graded"),
    }
    floats = results(lambda: rng.random(features, dtype=np.float32))
    *ours, peer = race(*kinds.values(), lambda: FedAvg().aggregate_fit(1, floats, []), repeats=9)
    for kind, duration, most in zip(kinds, ours, (1 / 3, 1 / 3, 1), strict=True):
        yield row(f"aggregate_fit, {kind} / FedAvg", "ms", duration, peer, most)
    payloads = 1000 * features / 8 / MB
    yield row(
        "aggregate_fit, packed: allocated / payloads", "MB", allocated(kinds["packed"]), payloads, 1
    )
    yield from speed_graded.benchmarks(shrink)


def _payload(shrink: int) -> Iterator[Row]:
    rng = np.random.default_rng(0)
    overheads = []
    for features in (100_000 // shrink, 9):
        config = VoteRequest(rule=RULES["sign"](), features=Features(features)).to_config(0)
        arrays, _, metrics = SupportClient(rng.normal(size=(9, features)), rng.normal(size=9)).fit(
            [], config
        )
        sent = len(ndarrays_to_parameters(arrays).tensors[0]) + len(str(metrics["tag"]))
        overheads.append(sent - (features + 7) // 8)
    yield row(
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
import flwr_support.inputs.sites.files
work = lambda: main(["select", {path!r}, "--target", "-1", "--clients", "{clients}"])
"""


def _at_scale(shrink: int) -> Iterator[Row]:
    for name, script, size in (
        ("generated sites", _GENERATED, 30_000),
        ("sparse features", _SPARSE, 1_000_000),
    ):
        size //= 1 if shrink == 1 else 10 * shrink
        (seconds, peak), (tenth, _) = (
            in_new_process(script.format(size=n)) for n in (size, size // 10)
        )
        yield row(f"{size:,} {name}: peak / 1 GB", "MB", peak, 1000, 1.0)
        yield row(f"{size:,} {name} / a tenth of them", "s", seconds, tenth, 12.5)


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
                in_new_process(_COMMAND.format(path=str(path), clients=clients * times))
            )
    for unit, small, large in zip(("s", "MB"), *measured, strict=True):
        yield row(
            f"select command, {10 * len(values):,} x 281 CSV / a tenth of it",
            unit,
            large,
            small,
            12.5,
        )


PARTS: dict[str, Callable[[int], Iterator[Row]]] = {
    "paper": _paper_rule,
    "votes": speed_votes.benchmarks,
    "joint": speed_joint.benchmarks,
    "long-sites": speed_long.benchmarks,
    "paths": speed_paths.benchmarks,
    "server": _aggregation,
    "payload": _payload,
    "scale": _at_scale,
    "long-table": _tables,
    "wide-tables": speed_tables.benchmarks,
    "flower": _on_flower,
}
