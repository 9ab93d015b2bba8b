"""On real federations: how much of what pooled rows show a method finds, and what in noise."""

from collections.abc import Callable, Sequence
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np

from flwr_support import select
from flwr_support.stats.matrix import Bits
from simulations import federations
from simulations.federations import RealFederation
from simulations.methods import meta
from simulations.sweep import SEEDS, Bench, Row

TABLES = ("heart", "pregnancy", "schools", "stroke", "ames", "benefits")
"""All but the last served in tuning the graded vote."""


def _vote(federation: RealFederation, seed: int, **options: Any) -> Bits:
    return np.isin(federation.names, select(federation.frames(), seed=seed, **options).selected)


def _meta(federation: RealFederation, seed: int, terms: meta.Terms) -> Bits:
    return meta.selected(terms, federation.sites)


METHODS: dict[str, Callable[[RealFederation, int], Bits]] = {
    "Median vote": _vote,
    "Graded vote": partial(_vote, rule="graded"),
    "Graded vote, max_faulty=0": partial(_vote, rule="graded", max_faulty=0),
    "Summed score statistics": partial(_meta, terms=meta.scores),
    "Weighted Stouffer": partial(_meta, terms=meta.stouffer),
}


def run(bench: Bench, tables: Sequence[str], data: Path | None) -> None:
    tables = tables or TABLES
    for name in tables:  # so that a missing file is named before the long part
        federations.load(name, data)
    cells: list[Row] = [{"table": name, "method": key} for name, key in product(tables, METHODS)]
    task = partial(measure, data=data.resolve() if data else None)
    bench.save("discoveries", bench.means("discoveries", task, cells, SEEDS), ["table", "method"])


def measure(table: str, method: str, seeds: list[int], data: Path | None) -> list[Row]:
    federation = federations.load(table, data)
    pooled = federation.discoveries()
    size = {
        "sites": len(federation.sites),
        "rows": sum(len(y) for _, y in federation.sites),
        "features": len(pooled),
        "discoveries": int(pooled.sum()),
    }
    rows = []
    for seed in seeds:
        selected = METHODS[method](federation, seed)
        counts = {"found": int(selected[pooled].sum()), "others": int(selected[~pooled].sum())}
        in_noise = METHODS[method](federation.shuffled(seed), seed)
        rows.append(size | counts | {"shuffled": bool(in_noise.any())})
    return rows
