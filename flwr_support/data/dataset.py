"""A site's rows, lined up with the server's feature list."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np

from flwr_support.base.wording import printable
from flwr_support.data.features import Features
from flwr_support.data.names import name_key
from flwr_support.data.outcomes import as_outcome
from flwr_support.data.question import PLAIN, Question
from flwr_support.errors import DataError, SittingOutError
from flwr_support.stats.matrix import (
    Bits,
    Floats,
    Ints,
    Matrix,
    as_matrix,
    column_range,
    dense_columns,
    take_columns,
)


@dataclass(frozen=True)
class Dataset:
    """The features that a site has and offers, and its target."""

    X: Matrix
    y: Floats
    """Quantities or class codes; for survival, the columns time and event."""
    positions: Ints
    """For each column of X, its place in the feature list. Increasing."""
    gaps: bool = False
    """Whether NaN in X stands for a missing cell. Otherwise it is an error."""
    covariates: Floats | None = None
    """The columns to adjust for, text as indicators; NaN where a cell is missing."""
    coding: str = ""
    """A digest of the words of a two-valued target, unless they are yes and no."""

    def take(self, features: Ints) -> tuple[Floats, Bits]:
        """The given features as dense columns, zero where absent, and which are present."""
        present = np.isin(features, self.positions)
        values = np.zeros((len(self.y), len(features)))
        values[:, present] = dense_columns(
            self.X, np.searchsorted(self.positions, features[present])
        )
        if values.size and not np.abs(values).max() < 1e30:
            column_range(self.X, gaps=self.gaps)
        return values, present

    def with_rows(self, rows: Ints) -> "Dataset":
        covariates = None if self.covariates is None else self.covariates[rows]
        return replace(self, X=self.X[rows], y=self.y[rows], covariates=covariates)

    def with_columns(self, columns: Ints) -> "Dataset":
        return replace(self, X=take_columns(self.X, columns), positions=self.positions[columns])

    def load(
        self, features: Features, offered: Collection[str] | None, question: Question = PLAIN
    ) -> "Dataset":
        """Serve as the ``Source`` of a site whose rows were lined up in advance."""
        if not question.adjust:
            return self
        columns = []
        for name in question.adjust:
            values, present = self.take(np.array(features.made_from([name]), dtype=np.intp))
            if not present.any():
                raise lacks_covariate(name)
            columns.append(values)
        return replace(self, covariates=np.hstack(columns))


class Source(Protocol):
    """Anything that can supply a site's rows."""

    def load(
        self, features: Features, offered: Collection[str] | None, question: Question = PLAIN
    ) -> Dataset:
        """The rows for ``features``, using only the ``offered`` columns (None: all)."""


@dataclass(frozen=True)
class ArraySource:
    """An array or sparse matrix whose columns are the feature list, in order."""

    X: Any
    y: Any

    def load(
        self, features: Features, offered: Collection[str] | None, question: Question = PLAIN
    ) -> Dataset:
        X = as_matrix(self.X)
        y = as_outcome(self.y, X.shape[0], question)
        if X.shape[1] != features.count:
            raise DataError(
                f"X has {X.shape[1]} columns but the feature list has {features.count}; give "
                "every site the same columns, or use data frames to match them by name"
            )
        data = Dataset(X, y, np.arange(features.count))
        if offered is not None:
            keys = {name_key(name) for name in offered}
            data = data.with_columns(np.flatnonzero([name_key(n) in keys for n in features.labels]))
        return data.load(features, None, question)


def lacks_covariate(name: str) -> SittingOutError:
    return SittingOutError(f"it lacks, or does not offer, the covariate '{printable(name, 60)}'")
