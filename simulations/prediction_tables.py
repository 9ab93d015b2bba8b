"""Real tables for the ranked vote, each divided into training sites and held-out rows.

docs/results.md credits them. The constants of the rule were chosen on ``TUNING`` alone.
"""

import zipfile
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd

from flwr_support.stats.matrix import Floats, Ints, mean_filled
from simulations import federations
from simulations.federations import RealFederation, from_table, shipped

_HELD_OUT = 0.3  # of each site's rows
_FEWEST_ROWS = 10  # a smaller natural site is dropped
_BLOG_ROWS = 6000  # so that the pooled rivals take seconds

Rows = tuple[Floats, Floats]


@dataclass(frozen=True)
class RealTable:
    outcome: str
    load: Callable[[Path], RealFederation]
    random_sites: int = 0
    """How many sites its rows are dealt into; 0 keeps its natural ones."""


@dataclass(frozen=True)
class Split:
    """Missing values are the means of the training rows, for every method alike."""

    outcome: str
    sites: list[Rows]
    held_out: Rows

    @property
    def pooled(self) -> Rows:
        tables, targets = zip(*self.sites, strict=True)
        return np.concatenate(tables), np.concatenate(targets)


def _known(name: str) -> Callable[[Path], RealFederation]:
    return lambda folder: federations.load(name, folder)


def _shipped(
    item: str, target: str, drop: Sequence[str] = (), site: str = "", event: str = ""
) -> Callable[[Path], RealFederation]:
    def load(folder: Path) -> RealFederation:
        table = shipped(*item.split("/")).drop(columns=list(drop))
        if not pd.api.types.is_numeric_dtype(table[target]):
            table[target] = pd.factorize(table[target], sort=True)[0]
        table = table.copy().assign(site=table.pop(site) if site else 0)
        if event:
            return federations.timed(table, "site", target, event, ())
        return from_table(table, "site", target)

    return load


def _ames(folder: Path) -> RealFederation:
    federation = federations.load("ames", folder)
    return RealFederation(federation.names, [(X, np.log(y)) for X, y in federation.sites])


def _blog(folder: Path) -> RealFederation:
    with zipfile.ZipFile(folder / "BlogFeedback.zip").open("blogData_train.csv") as file:
        table = pd.read_csv(file, header=None).sample(_BLOG_ROWS, random_state=0)
    table = table.rename(columns=str).copy().assign(site=0, comments=np.log1p(table[280]))
    return from_table(table, "site", "comments", ["280"])


def _nhefs(folder: Path) -> RealFederation:
    """Months from 1983 to death, on what was known before."""
    table = shipped("causaldata", "nhefs")
    months = 12 * (table["yrdth"] - 83) + table["modth"]
    table = table.assign(months=months.fillna(121), site=0)
    later = ["seqn", "yrdth", "modth", "dadth"]
    return federations.timed(table, "site", "months", "death", later)


_RELAPSE = ["Number", "RFS", "Recurrence"]

TUNING = {
    "pd_speech": RealTable("binary", _shipped("modeldata/pd_speech", "class"), 3),
    "permeability": RealTable(
        "continuous", _shipped("modeldata/permeability_qsar", "permeability"), 3
    ),
    "tissue": RealTable("classes", _shipped("dslabs/tissue_gene_expression", "y"), 3),
    "ames": RealTable("continuous", _ames),
    "loans": RealTable("continuous", _known("loans")),
    "cells": RealTable("binary", _shipped("modeldata/cells", "class", ["case"]), 10),
    "hepatocellular": RealTable(
        "survival", _shipped("asaur/hepatoCellular", "OS", _RELAPSE, event="Death"), 3
    ),
}
FRESH = {
    "ad_data": RealTable("binary", _shipped("modeldata/ad_data", "Class"), 4),
    "chem_yield": RealTable("continuous", _shipped("modeldata/chem_proc_yield", "yield"), 3),
    "blog": RealTable("continuous", _blog, 20),
    "stroke": RealTable("binary", _known("stroke")),
    "attrition": RealTable("binary", _shipped("modeldata/attrition", "Attrition", site="JobRole")),
    "nhefs": RealTable("survival", _nhefs, 6),
    "hepatic_injury": RealTable("classes", _shipped("modeldata/hepatic_injury_qsar", "class"), 3),
}
"""Named before any constant was tuned, and not looked at until all were fixed."""
TABLES = TUNING | FRESH


@cache
def _loaded(name: str, folder: Path) -> RealFederation:
    return TABLES[name].load(folder)


def split(name: str, folder: Path, seed: int) -> Split:
    table = TABLES[name]
    natural = _loaded(name, folder).sites
    X = np.concatenate([X for X, _ in natural])
    y = np.concatenate([y for _, y in natural])
    rng = np.random.default_rng([seed, 5])
    if table.random_sites:
        sites = np.array_split(rng.permutation(len(y)), table.random_sites)
    else:
        ends = np.cumsum([len(y) for _, y in natural])
        sites = [rng.permutation(rows) for rows in np.split(np.arange(len(y)), ends[:-1])]

    training: list[Ints] = []
    held: list[Ints] = []
    for rows in sites:
        if len(rows) >= _FEWEST_ROWS:
            count = round(_HELD_OUT * len(rows))
            held.append(rows[:count])
            training.append(rows[count:])
    means = mean_filled(X[np.concatenate(training)]).mean(axis=0)
    X = np.where(np.isnan(X), means, X)
    X = X[:, np.ptp(X[np.concatenate(training)], axis=0) > 0]
    test = np.concatenate(held)
    return Split(table.outcome, [(X[rows], y[rows]) for rows in training], (X[test], y[test]))
