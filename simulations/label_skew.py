"""Real tables, split among clients by the partitioners of flwr-datasets.

docs/results.md credits the tables. The method's constants were chosen on ``TUNING`` alone.
"""

import warnings
import zipfile
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from flwr_support import SupportError
from flwr_support.stats.matrix import Bits, Floats, Ints, mean_filled
from simulations.federations import from_table, shipped
from simulations.moments import centred_sums

_MOST_ROWS = 8000  # so that a run takes a second or two
_HELD_OUT = 0.25
_ALPHA = 0.01
_BINS = 10  # the classes that a continuous target is cut into, where a partitioner needs classes


@dataclass(frozen=True)
class Table:
    """Rows in random order, with NaN for a missing value."""

    outcome: str
    X: Floats
    y: Floats
    held_X: Floats
    held_y: Floats

    def discoveries(self) -> Bits:
        """What one-column least squares selects on the pooled rows, at 0.01 over its tests."""
        responses = [self.y]
        if self.outcome == "classes":
            responses = [1.0 * (self.y == label) for label in np.unique(self.y)]
        found = np.zeros(self.X.shape[1], bool)
        for response in responses:
            rows, xx, xy, yy = centred_sums(self.X, response)
            with np.errstate(divide="ignore", invalid="ignore"):
                f = (rows - 2) * xy**2 / np.maximum(xx * yy - xy**2, 0)
            found |= stats.f.sf(f, 1, rows - 2) <= _ALPHA / len(found) / len(responses)
        return found

    def filled(self) -> tuple[tuple[Floats, Floats], tuple[Floats, Floats]]:
        """The training and the held-out rows, with the training means for missing values."""
        X = mean_filled(self.X)
        held = np.where(np.isnan(self.held_X), X.mean(axis=0), self.held_X)
        return (X, self.y), (held, self.held_y)

    def clients(self, split: str, count: int, seed: int) -> list[tuple[Floats, Floats]]:
        """A partitioner may leave a client without rows, and then there are fewer."""
        parts = self._parts(split, count, seed)
        return [(self.X[rows], self.y[rows]) for rows in parts if len(rows)]

    def _parts(self, split: str, count: int, seed: int) -> list[Ints]:
        try:
            import datasets
        except ImportError:
            raise SupportError("this needs flwr-datasets: install the 'dev' extra") from None
        labels = self.y.astype(int)
        if self.outcome == "continuous":
            labels = pd.qcut(self.y, _BINS, labels=False, duplicates="drop")
        columns = {"row": np.arange(len(self.y)), "y": self.y, "label": labels}
        partitioner = _partitioner(split, count, seed)
        partitioner.dataset = datasets.Dataset.from_dict(columns)
        with warnings.catch_warnings(action="ignore"):  # on small partitions, and unused rows
            parts = map(partitioner.load_partition, range(count))
            return [np.array(part["row"][:], np.intp) for part in parts]


def _partitioner(split: str, count: int, seed: int) -> Any:
    from flwr_datasets import partitioner

    if split.startswith("Dirichlet"):
        alpha = float(split.split()[1])
        return partitioner.DirichletPartitioner(count, "label", alpha, 0, seed=seed)
    if split == "one class":
        return partitioner.PathologicalPartitioner(count, "label", 1, "deterministic", seed=seed)
    if split == "sorted":
        return partitioner.ContinuousPartitioner(count, "y", strictness=1, seed=seed)
    return partitioner.IidPartitioner(count)


def _shipped(item: str, target: str, drop: Sequence[str] = ()) -> Callable[[Path], pd.DataFrame]:
    def load(folder: Path) -> pd.DataFrame:
        return shipped(*item.split("/")).drop(columns=list(drop)).rename(columns={target: "target"})

    return load


def _ames(folder: Path) -> pd.DataFrame:
    table = pd.read_csv(folder / "ames.csv", keep_default_na=False, na_values=["NA", ""])
    table = table.assign(target=np.log(table["price"]))
    return table.drop(columns=["Order", "PID", "price"])


def _stroke(folder: Path) -> pd.DataFrame:
    table = pd.read_csv(folder / "stroke.csv")
    return table.drop(columns="HOSPNUM").rename(columns={"ID14": "target"})


def _blog(folder: Path) -> pd.DataFrame:
    with zipfile.ZipFile(folder / "BlogFeedback.zip").open("blogData_train.csv") as file:
        table = pd.read_csv(file, header=None).rename(columns=str).copy()
    return table.assign(target=np.log1p(table["280"])).drop(columns="280")


_LOANS = ["emp_title", "grade", "sub_grade", "state"]

TUNING = {
    "ames": ("continuous", _ames),
    "cells": ("binary", _shipped("modeldata/cells", "class", ["case"])),
    "loans": ("continuous", _shipped("openintro/loans_full_schema", "interest_rate", _LOANS)),
}
FRESH = {
    "stroke": ("binary", _stroke),
    "blog": ("continuous", _blog),
    "caravan": ("binary", _shipped("ISLR/Caravan", "Purchase")),
    "churn": ("binary", _shipped("modeldata/mlc_churn", "churn")),
    "credit": ("binary", _shipped("modeldata/credit_data", "Status")),
    "jobs": ("classes", _shipped("modeldata/hpc_data", "class")),
}
"""Named before any constant was tuned, and not looked at until all were fixed."""
TABLES = TUNING | FRESH


@lru_cache(maxsize=1)
def load(name: str, folder: Path, seed: int) -> Table:
    outcome, read = TABLES[name]
    frame = read(folder).dropna(subset="target")
    frame = frame.sample(min(len(frame), _MOST_ROWS), random_state=seed).copy()
    if outcome != "continuous":
        frame["target"] = pd.factorize(frame["target"], sort=True)[0]
    ((X, y),) = from_table(frame.assign(everyone=0), "everyone", "target").sites
    held = round(_HELD_OUT * len(y))
    X = X[:, np.ptp(mean_filled(X[held:]), axis=0) > 0]
    return Table(outcome, X[held:], y[held:], X[:held], y[:held])
