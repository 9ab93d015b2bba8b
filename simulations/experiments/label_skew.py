"""``between_sites`` under label skew: what it finds in real tables, and its error rates."""

from collections.abc import Sequence
from functools import lru_cache, partial
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from flwr_support import QuorumError, SupportError, select
from flwr_support.comparison.baseline.design import Design
from flwr_support.comparison.baseline.search import Search
from flwr_support.stats.between.means import Means
from flwr_support.stats.between.regression import normal_scores
from flwr_support.stats.between.table import MeansTable
from flwr_support.stats.matrix import Bits, Floats, Ints
from simulations import label_skew
from simulations.methods.pooled import Pooled
from simulations.sweep import SEEDS, Bench, Row

Sites = list[tuple[Floats, Floats]]

PARTS = ("real", "rivals", "means-nulls", "vote-nulls", "tuning")
"""The last runs only if it is asked for."""

_K = 10
_CASES = (
    (20, "Dirichlet 0.1"),
    (20, "one class"),
    (20, "sorted"),
    (100, "sorted"),
    (20, "identical"),
)
"""The number of clients, and their split."""
_RIVALS_TABLES = ("credit", "churn", "caravan")
_RIVALS_SPLITS = ("Dirichlet 0.1", "one class")
_RIVALS_CLIENTS = 20
LEVELS = (1e-2, 1e-3, 1e-4, 1e-5)
_SITES = [10, 20, 100, 500]
_SPLITS = ("Dirichlet", "one class", "sorted")
_EFFECTS = ("normal", "lognormal", "rare")
_RARE = 0.02  # the typical share of ones in a rare indicator
_VOTE_CELLS = 3_000_000  # rows times columns in one whole vote
_MEANS_CELLS = 250_000  # sites times columns in one test of means alone
_NULL_SHRINK = {"vote-nulls": 20, "means-nulls": 10}  # a seed takes that share of those cells


def run(bench: Bench, parts: Sequence[str], data: Path | None) -> None:
    for part in parts or PARTS[:-1]:
        if part == "real":
            _real(bench, "label-skew", list(label_skew.FRESH), data)
        elif part == "tuning":
            _real(bench, "label-skew-tuning", list(label_skew.TUNING), data)
        elif part == "rivals":
            _rivals(bench)
        else:
            _nulls(bench, part)


def _real(bench: Bench, name: str, tables: list[str], data: Path | None) -> None:
    if data is None and not bench.quick:
        raise SupportError("the real tables need --data, a folder with stroke.csv and the others")
    tables = ["credit"] if bench.quick else tables
    points: list[Row] = [
        {"table": table, "seed": seed, "clients": clients, "split": split}
        for table, seed, (clients, split) in product(tables, bench.seeds(SEEDS), _CASES)
    ]
    rows = bench.sweep(name, partial(measure, data=(data or Path()).resolve()), points)
    keys = ["table", "clients", "split"]
    bench.save(name, _over_seeds(rows, keys, "mean"), keys)


def _over_seeds(rows: pd.DataFrame, keys: list[str], summary: str) -> pd.DataFrame:
    groups = rows.drop(columns="seed").groupby(keys, sort=False)
    return pd.concat([groups.size().rename("runs"), groups.agg(summary)], axis=1).reset_index()


def measure(table: str, seed: int, clients: int, split: str, data: Path) -> list[Row]:
    """With the option; and where the clients are alike, also without it."""
    own = label_skew.load(table, data, seed)
    pooled, lasso = _pooled(table, data, seed)
    sites = own.clients(split, clients, seed)
    row = {"lasso": lasso} | _votes(own, sites, pooled, seed, "between")
    if split == "identical":
        row |= _votes(own, sites, pooled, seed, "within")
    return [row]


def _votes(own: label_skew.Table, sites: Sites, pooled: Pooled, seed: int, evidence: str) -> Row:
    """The graded vote's share of the pooled discoveries, and the ranked vote's held-out score."""
    options = {"outcome": own.outcome, "seed": seed, "between_sites": evidence == "between"}
    graded = _support(sites, rule="graded", **options)
    ranked = _support(sites, rule="ranked", k=_K, **options)
    return {
        f"found_{evidence}": float(graded[own.discoveries()].mean()),
        f"score_{evidence}": pooled.score(np.flatnonzero(ranked)),
    }


def _rivals(bench: Bench) -> None:
    cells: list[Row] = [
        {"table": table, "split": split} for table, split in product(_RIVALS_TABLES, _RIVALS_SPLITS)
    ]
    table = bench.means("label-skew-rivals", against_rivals, cells, SEEDS)
    bench.save("label-skew-rivals", table, ["table", "split"])


def against_rivals(table: str, split: str, seeds: list[int]) -> list[Row]:
    """Both votes with and without the option, beside FedAvg+Lasso and the pooled Lasso."""
    rows = []
    for seed in seeds:
        own = label_skew.load(table, Path(), seed)
        pooled, lasso = _pooled(table, Path(), seed)
        sites = own.clients(split, _RIVALS_CLIENTS, seed)
        search = Search(Design.of(sites, logistic=own.outcome != "continuous"), seed)
        row: Row = {"lasso": lasso, "fedavg": pooled.score(search.best(_K).estimate.strongest(_K))}
        for evidence in ("within", "between"):
            row |= _votes(own, sites, pooled, seed, evidence)
        rows.append(row)
    return rows


def _support(sites: Sites, **options: Any) -> Bits:
    """Arrays with missing values go in as data frames, whose constant columns are dropped."""
    names = [f"x{j}" for j in range(sites[0][0].shape[1])]
    clients: Any = sites
    if any(np.isnan(X).any() for X, _ in sites):
        clients = [(pd.DataFrame(X, columns=names), y) for X, y in sites]
    try:
        return np.isin(names, select(clients, **options).selected)
    except QuorumError:
        return np.zeros(len(names), bool)


@lru_cache(maxsize=1)
def _pooled(table: str, data: Path, seed: int) -> tuple[Pooled, float]:
    """With the held-out score of the Lasso's features."""
    own = label_skew.load(table, data, seed)
    pooled = Pooled.of(own.outcome, *own.filled())
    return pooled, pooled.score(pooled.lasso_features([_K])[_K])


def _nulls(bench: Bench, part: str) -> None:
    whole_vote = part == "vote-nulls"
    counts = _SITES[:-1] if whole_vote else _SITES  # a vote of 500 sites has too few columns
    counts = counts[:1] if bench.quick else counts
    points: list[Row] = [
        {"sites": sites, "split": split, "effects": effects, "seed": seed}
        for sites, split, effects, seed in product(counts, _SPLITS, _EFFECTS, bench.seeds(SEEDS))
    ]
    task = partial(errors, whole_vote=whole_vote, shrink=100 if bench.quick else _NULL_SHRINK[part])
    rows = bench.sweep(f"label-skew-{part}", task, points)
    rows["test"] = "whole vote" if whole_vote else "means alone"
    keys = ["test", "sites", "split", "effects"]
    bench.save("label-skew-nulls", _over_seeds(rows, keys, "sum"), keys)


def errors(
    sites: int, split: str, effects: str, seed: int, whole_vote: bool, shrink: int = 1
) -> list[Row]:
    """How many unrelated columns reach each level."""
    rng = np.random.default_rng([seed, sites, _SPLITS.index(split), _EFFECTS.index(effects)])
    targets = site_targets(split, sites, rng)
    rows = np.array([len(y) for y in targets])
    width = (_VOTE_CELLS // rows.sum() if whole_vote else _MEANS_CELLS // sites) // shrink + 1
    levels = site_levels(effects, sites, width, rng)
    if whole_vote:
        tables = [_columns(effects, level, n, rng) for level, n in zip(levels, rows, strict=True)]
        clients = list(zip(tables, targets, strict=True))
        result = select(clients, rule="graded", between_sites=True, seed=seed)
        p_values = np.asarray(result.p_values)
    else:
        table = means_table(effects, levels, targets, rng)
        p_values = 2 * special.ndtr(-np.abs(np.nan_to_num(normal_scores(table, seed)[0])))
    return [{"columns": int(width)} | {f"{at:g}": int(np.sum(p_values <= at)) for at in LEVELS}]


def site_targets(split: str, sites: int, rng: np.random.Generator) -> list[Floats]:
    """Very unequal sites: sizes are lognormal, and with one class the cases' are a tenth."""
    rows: Ints = 2 + rng.lognormal(np.log(15), 1.5, sites).clip(max=2000).astype(np.intp)
    if split == "Dirichlet":
        return [1.0 * (rng.random(n) < rng.beta(0.1, 0.2)) for n in rows]
    if split == "one class":
        return [np.zeros(n) if site % 2 else np.ones(2 + n // 10) for site, n in enumerate(rows)]
    return np.split(np.sort(rng.lognormal(size=rows.sum())), np.cumsum(rows)[:-1])


def site_levels(effects: str, sites: int, width: int, rng: np.random.Generator) -> Floats:
    """Of shape (sites, width). A column's effects have a scale between 0.03 and 1."""
    scales = 10 ** rng.uniform(-1.5, 0, width)
    if effects == "lognormal":
        return scales * rng.lognormal(-1, 1.5, (sites, width))
    levels = scales * rng.normal(size=(sites, width))
    return special.expit(special.logit(_RARE) + levels) if effects == "rare" else levels


def _columns(effects: str, level: Floats, rows: int, rng: np.random.Generator) -> Floats:
    if effects == "rare":
        return (rng.random((rows, len(level))) < level).astype(np.float64)
    return np.asarray(level + rng.normal(size=(rows, len(level))))


def means_table(
    effects: str, levels: Floats, targets: list[Floats], rng: np.random.Generator
) -> MeansTable:
    """The sums of such columns, drawn from their laws without making any rows."""
    width = levels.shape[1]
    sites = []
    for level, y in zip(levels, targets, strict=True):
        n = len(y)
        if effects == "rare":
            means = rng.binomial(n, level) / n
            squares = n * means * (1 - means)
        else:
            means = level + rng.normal(size=width) / np.sqrt(n)
            squares = rng.chisquare(n - 1, width)
        sums = (np.append(means, y.mean()), np.append(squares, n * y.var()))
        sites.append(Means(np.full(width + 1, n), *sums, np.zeros((0, width + 1))))
    return MeansTable(sites, width, [])
