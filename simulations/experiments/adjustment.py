"""Adjusted votes on real tables, beside pooled fits; and targets that only covariates drive."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from flwr_support import QuorumError, select
from flwr_support.stats.matrix import Bits, Floats
from simulations import blogfeedback, federations
from simulations.sweep import Bench, Row

ALPHA = 0.05

_Target = Callable[[Floats, np.random.Generator], Floats]


def _skewed(z: Floats, rng: np.random.Generator) -> Floats:
    return np.asarray(z.sum(axis=1) + rng.lognormal(0, 1, len(z)))


def _growing(z: Floats, rng: np.random.Generator) -> Floats:
    return np.asarray(z.sum(axis=1) + (0.5 + np.abs(z[:, 0])) * rng.normal(size=len(z)))


def _both(z: Floats, rng: np.random.Generator) -> Floats:
    noise = rng.lognormal(0, 1, len(z)) - np.exp(0.5)
    return np.asarray(z.sum(axis=1) + (0.5 + np.abs(z[:, 0])) * noise)


def _logistic(z: Floats, rng: np.random.Generator) -> Floats:
    return np.asarray(rng.random(len(z)) < special.expit(0.7 * z.sum(axis=1) - 1), dtype=float)


def _survival(z: Floats, rng: np.random.Generator) -> Floats:
    death = rng.exponential(np.exp(-0.4 * z.sum(axis=1)))
    end = rng.uniform(0, 3, len(z))
    return np.column_stack([np.minimum(death, end), death <= end])


TARGETS: dict[str, _Target] = {
    "skewed noise": _skewed,
    "noise grows with a covariate": _growing,
    "both": _both,
    "logistic": _logistic,
    "survival": _survival,
}


def run(bench: Bench, data: Path) -> None:
    cells: list[Row] = [{"table": name} for name in POOLED]
    table = bench.means("adjusted-power", measure_power, cells, 5, folder=str(data.resolve()))
    bench.save("adjusted-power", table, ["table"])


def null_trial(
    X: Floats, covariates: list[int], target: str, sites: int, rows: int, seed: int
) -> Row:
    """The graded vote, trusting every site, where only the covariates drive the target."""
    rng = np.random.default_rng(seed)
    y = TARGETS[target](blogfeedback.z_scores(X[:, covariates]), rng)
    parts = rng.permutation(len(X))[: sites * rows].reshape(sites, rows)
    try:
        result = select(
            [(X[part], y[part]) for part in parts],
            rule="graded",
            max_faulty=0,
            alpha=ALPHA,
            adjust=[f"x{j}" for j in covariates],
            outcome="survival" if y.ndim == 2 else "continuous",
            seed=seed,
        )
    except QuorumError:
        return {"false": False, "voted": 0.0, "p_values": []}
    p_values = np.delete(np.asarray(result.p_values), covariates).tolist()
    voted = len(result.answered) / sites
    return {"false": bool(result.selected), "voted": voted, "p_values": p_values}


POOLED = {
    "stroke": ["AGE", "SEX is M"],
    "heart": ["age", "sex"],
    "flchain": ["age", "sex is M"],
    "colon": ["age", "sex"],
}


def measure_power(folder: str, table: str, seeds: list[int]) -> list[Row]:
    federation, adjust = federations.load(table, Path(folder)), POOLED[table]
    pooled = pooled_discoveries(federation, adjust)
    outcome = "survival" if federation.sites[0][1].ndim == 2 else "continuous"
    rows = []
    for seed in seeds:
        options: dict[str, Any] = {"adjust": adjust, "outcome": outcome, "seed": seed}
        result = select(federation.frames(), rule="graded", max_faulty=0, **options)
        chosen = np.isin(federation.names, result.selected)
        counts = {"pooled": pooled, "found": chosen & pooled, "others": chosen & ~pooled}
        sites = {"sites": len(federation.sites), "voted": len(result.answered)}
        rows.append(sites | {name: int(which.sum()) for name, which in counts.items()})
    return rows


def pooled_discoveries(federation: federations.RealFederation, adjust: list[str]) -> Bits:
    """What statsmodels finds at 0.01 / d: logistic with site intercepts, or Cox by site."""
    import statsmodels.api as sm

    X, y = (np.concatenate(part) for part in zip(*federation.sites, strict=True))
    site = np.repeat(np.arange(len(federation.sites)), [len(y) for _, y in federation.sites])
    covariates = [federation.names.index(name) for name in adjust]
    p_values = np.ones(X.shape[1])
    for j in sorted(set(range(X.shape[1])) - set(covariates)):
        terms = X[:, [j, *covariates]]
        rows = ~np.isnan(terms).any(axis=1)
        terms = (terms - terms[rows].mean(axis=0)) / terms[rows].std(axis=0)
        if y.ndim == 2:  # Newton's steps overshoot on skewed columns
            cox = sm.PHReg(y[rows, 0], terms[rows], status=y[rows, 1], strata=site[rows])
            fit = cox.fit(method="bfgs")
        else:
            # A site with one outcome has an infinite intercept, and says nothing about a slope.
            rows &= (
                pd.Series(np.where(rows, y, np.nan)).groupby(site).transform("std") > 0
            ).to_numpy()
            intercepts = np.equal.outer(site[rows], np.unique(site[rows]))
            fit = sm.Logit(y[rows], np.column_stack([terms[rows], intercepts])).fit(disp=False)
        p_values[j] = fit.pvalues[0]
    return np.asarray(p_values <= 0.01 / (X.shape[1] - len(covariates)))
