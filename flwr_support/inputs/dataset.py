"""A site's rows, lined up with the server's feature list."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from flwr_support.base.wording import printable
from flwr_support.errors import DataError, SittingOutError
from flwr_support.inputs.features import Features
from flwr_support.inputs.normalizing import check_offered, measured, subtotals, totals_of
from flwr_support.inputs.question import PLAIN, Question
from flwr_support.stats.matrix import (
    Bits,
    Floats,
    Ints,
    Matrix,
    column_range,
    dense_columns,
    numbered,
    take_columns,
)
from flwr_support.stats.totals import log_shares


@dataclass(frozen=True)
class Dataset:
    """The features that a site has and offers, and its target."""

    X: Matrix
    y: Floats
    """As its outcome codes it."""
    positions: Ints
    """For each column of X, its position in the feature list. Increasing."""
    has_missing: bool = False
    """Whether NaN in X stands for a missing cell. Otherwise it is an error."""
    covariates: Floats | None = None
    """The columns to adjust for, text as indicators; NaN where a cell is missing."""
    coding: str = ""
    """A digest of the words of a two-valued target, unless they are yes and no."""
    units: Ints | None = None
    """Each row's unit, numbered in order of appearance."""
    indicators: tuple[int, ...] | None = None
    """The positions in the feature list of those that are levels of text. None for an array."""
    spared: tuple[int, ...] = ()
    """Likewise, of those from a table of samples, if a code for missing spared them."""
    totals: Floats | None = None
    """Once the rows are normalised, what each one's measurements added up to."""

    @property
    def size(self) -> int:
        """The rows, of which all of one unit count as one."""
        return len(self.y) if self.units is None else int(self.units.max(initial=-1)) + 1

    def take(self, features: Ints) -> tuple[Floats, Bits]:
        """The given features as dense columns, zero where absent, and which are present."""
        present = np.isin(features, self.positions)
        values = np.zeros((len(self.y), len(features)))
        values[:, present] = dense_columns(
            self.X, np.searchsorted(self.positions, features[present])
        )
        if values.size and not np.abs(values).max() < 1e30:
            column_range(self.X, has_missing=self.has_missing)
        return values, present

    def every_feature(self, count: int) -> "Dataset":
        """With a column of NaN for each of ``count`` features that the site lacks."""
        if len(self.positions) == count:
            return self
        X = np.full((len(self.y), count), np.nan)
        X[:, self.positions], _ = self.take(self.positions)
        return replace(self, X=X, positions=np.arange(count), has_missing=True)

    def with_rows(self, rows: Ints) -> "Dataset":
        covariates = None if self.covariates is None else self.covariates[rows]
        units = None if self.units is None else numbered(self.units[rows])
        totals = None if self.totals is None else self.totals[rows]
        return replace(
            self, X=self.X[rows], y=self.y[rows], covariates=covariates, units=units, totals=totals
        )

    def with_every_covariate(self) -> "Dataset":
        """The rows that lack none."""
        if self.covariates is None:
            return self
        complete = ~np.isnan(self.covariates).any(axis=1)
        return self if complete.all() else self.with_rows(np.flatnonzero(complete))

    def with_columns(self, columns: Ints) -> "Dataset":
        return replace(self, X=take_columns(self.X, columns), positions=self.positions[columns])

    def load(
        self, features: Features, offered: Collection[str] | None, question: Question = PLAIN
    ) -> "Dataset":
        """Serve as the ``Source`` of a site whose rows were lined up in advance."""
        if not question.adjust:
            return self.normalised(features, question)
        columns = []
        for name in question.adjust:
            values, present = self.take(np.array(features.made_from([name]), dtype=np.intp))
            if not present.any():
                raise lacks_covariate(name)
            columns.append(values)
        return replace(self, covariates=np.hstack(columns)).normalised(features, question)

    def normalised(self, features: Features, question: Question, *unlisted: Floats) -> "Dataset":
        """As the question asks. ``unlisted`` are the rows' sums of any further measurements."""
        if question.normalize == PLAIN.normalize or self.totals is not None:
            return self
        if self.indicators is None:  # an array has every feature that its site does not withhold
            check_offered(self.positions, features, question)
        columns = measured(self.X, self.positions, features, question, self.indicators)
        names = [features.labels[position] for position in self.positions]
        totals = totals_of(subtotals(self.X, columns, names), *unlisted)
        return replace(self, X=log_shares(self.X, columns, totals), totals=totals)


class Source(Protocol):
    """Anything that can supply a site's rows."""

    def load(
        self, features: Features, offered: Collection[str] | None, question: Question, /
    ) -> Dataset:
        """The rows for ``features``, using only the ``offered`` columns (None: all)."""


@dataclass(frozen=True)
class Unusable:
    """The ``Source`` of a site that is known beforehand to give no vote."""

    reason: str

    def load(self, *unused: object) -> Dataset:
        raise DataError(self.reason)


def is_frame(X: object) -> bool:
    """Whether ``X`` is a pandas, Polars or Arrow table, or a partition of flwr-datasets."""
    # The type is asked first, as a lazy frame would work its columns out.
    return hasattr(type(X), "columns") or hasattr(type(X), "column_names") or hasattr(X, "columns")


def lacks_covariate(name: str) -> SittingOutError:
    return SittingOutError(f"it lacks, or does not offer, the covariate '{printable(name, 60)}'")
