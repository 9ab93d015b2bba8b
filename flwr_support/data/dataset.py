"""A site's rows, lined up with the server's feature list."""

from collections.abc import Collection
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from flwr_support.data.features import Features
from flwr_support.data.names import name_key
from flwr_support.errors import DataError
from flwr_support.stats.matrix import (
    Bits,
    Floats,
    Ints,
    Matrix,
    as_matrix,
    as_target,
    dense_columns,
)


@dataclass(frozen=True)
class Dataset:
    """The features that a site has and offers, and its target."""

    X: Matrix
    y: Floats
    positions: Ints
    """For each column of X, its place in the feature list. Increasing."""
    gaps: bool = False
    """Whether NaN in X stands for a missing cell. Otherwise it is an error."""

    def take(self, features: Ints) -> tuple[Floats, Bits]:
        """The given features as dense columns, zero where absent, and which are present."""
        present = np.isin(features, self.positions)
        values = np.zeros((len(self.y), len(features)))
        values[:, present] = dense_columns(
            self.X, np.searchsorted(self.positions, features[present])
        )
        return values, present

    def load(self, features: Features, offered: Collection[str] | None) -> "Dataset":
        """Serve as the ``Source`` of a site whose rows were lined up in advance."""
        return self


class Source(Protocol):
    """Anything that can supply a site's rows."""

    def load(self, features: Features, offered: Collection[str] | None) -> Dataset:
        """The rows for ``features``, using only the ``offered`` columns (None: all)."""


@dataclass(frozen=True)
class ArraySource:
    """An array or sparse matrix whose columns are the feature list, in order."""

    X: Any
    y: Any

    def load(self, features: Features, offered: Collection[str] | None) -> Dataset:
        X = as_matrix(self.X)
        y = as_target(self.y, X.shape[0])
        if X.shape[1] != features.count:
            raise DataError(
                f"X has {X.shape[1]} columns but the feature list has {features.count}; give "
                "every site the same columns, or use data frames to match them by name"
            )
        if offered is None:
            return Dataset(X, y, np.arange(features.count))
        keys = {name_key(name) for name in offered}
        positions = np.flatnonzero([name_key(name) in keys for name in features.labels])
        return Dataset(X[:, positions], y, positions)
