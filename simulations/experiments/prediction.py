"""How well the ranked vote's features predict, beside the pooled Lasso's and FedAvg+Lasso's."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from flwr_support import select
from flwr_support.comparison.baseline.design import Design
from flwr_support.comparison.baseline.search import Search
from flwr_support.stats.matrix import Ints
from flwr_support.stats.threads import one_thread
from simulations.methods.pooled import Pooled
from simulations.prediction_tables import FRESH, TABLES, Split, split
from simulations.sweep import SEEDS, Bench, Row, Task

PARTS = ("lasso", "bytes")
SIZES = (5, 10, 20)
K = 10
"""The number of features at which methods are set against their bytes."""

_BYTES_TABLES = ("attrition", "ad_data", "cells", "blog")
_FEDAVG_ROUNDS = (1, 3, 10, 100)  # the most that it may take, after its round of scaling
_VOTES: dict[str, dict[str, Any]] = {
    "median": {},
    "ranked": {"rule": "ranked"},
    "ranked-refine": {"rule": "ranked", "refine": True},
}


def run(bench: Bench, data: Path, parts: Sequence[str] = ()) -> None:
    parts = parts or PARTS
    names = ["chem_yield"] if bench.quick else list(TABLES)
    if "lasso" in parts:
        _on_tables(bench, "prediction-lasso", against_lasso, names, data)
    if "bytes" in parts:
        names = list(_BYTES_TABLES[: 1 if bench.quick else None])
        _on_tables(bench, "prediction-bytes", against_bytes, names, data)


def _on_tables(bench: Bench, name: str, task: Task, tables: list[str], data: Path) -> None:
    """Save the rows of each table and seed."""
    folder = str(data.resolve())
    points = [
        {"table": table, "seed": seed, "folder": folder}
        for seed in bench.seeds(SEEDS)
        for table in tables
    ]
    with one_thread():
        rows = bench.sweep(name, task, points).drop(columns="folder")
    rows.insert(1, "tuned_on", ~rows["table"].isin(FRESH))
    bench.save(name, rows, [key for key in ("table", "seed", "method") if key in rows])


def against_lasso(table: str, seed: int, folder: str) -> list[Row]:
    """Held-out scores of one model on each method's features; the tuned Lasso is its own model."""
    data = split(table, Path(folder), seed)
    pooled = Pooled.of(data.outcome, data.pooled, data.held_out)
    row: Row = {"sites": len(data.sites), "rows": len(pooled.y), "features": pooled.X.shape[1]}
    by_vote = _ranked(data, max(SIZES))
    for k, features in pooled.lasso_features(list(SIZES)).items():
        row[f"lasso_{k}"] = pooled.score(features)
        row[f"ranked_{k}"] = pooled.score(by_vote[:k])
        row[f"refined_{k}"] = pooled.score(_ranked(data, k, refine=True))
    automatic = _ranked(data, "auto")
    row["auto"] = pooled.score(automatic)
    row["auto_k"] = len(automatic)
    row["lasso_cv"], row["lasso_cv_k"] = pooled.cross_validated_lasso(seed)
    return [row]


def against_bytes(table: str, seed: int, folder: str) -> list[Row]:
    """The held-out score of one model on each method's K features, and the bytes a site sent."""
    data = split(table, Path(folder), seed)
    pooled = Pooled.of(data.outcome, data.pooled, data.held_out)

    def row(method: str, features: Ints, sent: float = 0, rounds: int = 0) -> Row:
        cost = {"bytes": sent / len(data.sites), "rounds": rounds}
        return {"method": method, "score": pooled.score(features), "kept": len(features)} | cost

    rows = [row("lasso", pooled.lasso_features([K])[K])]
    for name, options in _VOTES.items():
        vote: Any = select(data.sites, k=K, outcome=data.outcome, seed=seed, **options)
        rows.append(row(name, np.flatnonzero(vote.support), vote.bytes_sent, vote.rounds))
    search = Search(Design.of(data.sites, logistic=data.outcome != "continuous"), seed)
    for rounds in _FEDAVG_ROUNDS:
        estimate = search.best(K, rounds=rounds).estimate
        cost = estimate.cost
        rows.append(row(f"fedavg-{rounds}", estimate.strongest(K), cost.bytes_up, cost.rounds))
    return rows


def _ranked(data: Split, k: int | str, *, refine: bool = False) -> Ints:
    result = select(data.sites, rule="ranked", k=k, refine=refine, outcome=data.outcome)
    return result.ranking[: result.support.sum()]
