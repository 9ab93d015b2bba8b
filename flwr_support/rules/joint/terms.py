"""A site's columns in all the forms that other columns may be adjusted for.

A skewed column often acts through its logarithm, or along some other curve. A straight line leaves
part of that effect in the target, and a neighbour that follows the same curve gets the credit. So a
heavy-tailed column has a second *term*, its rank-based normal scores, and any column may get the
terms of a spline.

Here the table is transposed: each term is a row of an array, which keeps it together in memory.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from flwr_support.rules.joint.copies import later_copies
from flwr_support.stats.matrix import Bits, Floats, Ints, dense_columns, mean_filled, standardised
from flwr_support.stats.models.design import Design, curves
from flwr_support.stats.models.forward import EXPLAINED
from flwr_support.stats.testing.heavy_tails import heavy_columns, rank_based_scores
from flwr_support.stats.testing.sample import Sample

NONE = -1
"""In place of a term's position."""

# A column that is below both of these at a site is too thin for its neighbours to be recognised.
_FEWEST_OBSERVED = 20  # rows
_LEAST_OBSERVED = 0.1  # share of the rows


def thin_columns(sample: Sample) -> Bits:
    """Those that are hardly ever observed."""
    return sample.rows - sample.missing < min(_FEWEST_OBSERVED, _LEAST_OBSERVED * sample.rows)


@dataclass(frozen=True)
class Terms:
    """The first ``width`` terms are the columns themselves."""

    x: Floats
    """Of shape (terms, rows): residuals on the covariates, of length 1 or 0, with holes filled."""
    columns: Ints
    """For each term, the column that it is a function of."""
    scores: Ints
    """For each column, the term with its normal scores, or ``NONE``."""
    observed: Bits | None
    """Of shape (width, rows): the values that were not missing, unless that is all of them."""
    ones: Bits
    """Of shape (width, rows): where each indicator has its higher value; nowhere for the rest."""
    design: Design
    """Least squares on the covariates and the strata."""

    @classmethod
    def of(cls, sample: Sample, aside: Bits | None = None) -> Self:
        """The columns, and the normal scores of those with heavy tails.

        A copy of an earlier column is zero here, and so are the columns set ``aside``, by default
        the thin ones. The site then gives no conditional evidence on them.
        """
        target = sample.target
        rows, width = sample.X.shape
        design = Design(
            np.empty((rows, 0)) if target.covariates is None else standardised(target.covariates),
            np.zeros(rows, np.intp) if target.strata is None else target.strata,
        )
        values = dense_columns(sample.X, np.arange(width))
        observed = ~np.isnan(values) if sample.has_missing else np.ones(values.shape, bool)
        is_complete = observed.all()

        def residuals(columns: Floats) -> Floats:
            filled = columns if is_complete else mean_filled(columns)
            return np.ascontiguousarray(design.residuals(filled).T)

        x = residuals(values)
        x[thin_columns(sample) if aside is None else aside] = 0
        x[later_copies(x)] = 0

        heavy = heavy_columns(values, has_missing=not is_complete)
        heavy = heavy[x[heavy].any(axis=1)]
        if len(heavy):
            ranked = residuals(rank_based_scores(values[:, heavy]))
            differs = np.einsum("ij,ij->i", ranked, x[heavy]) ** 2 < 1 - EXPLAINED
            heavy = heavy[differs]
            x = np.vstack([x, ranked[differs]])
        scores = np.full(width, NONE)
        scores[heavy] = np.arange(width, len(x))
        return cls(
            x=x,
            columns=np.append(np.arange(width), heavy),
            scores=scores,
            observed=None if is_complete else np.ascontiguousarray(observed.T),
            ones=_ones_of_indicators(values, observed).T,
            design=design,
        )

    @property
    def width(self) -> int:
        """The number of columns."""
        return len(self.scores)

    @cached_property
    def is_indicator(self) -> Bits:
        return np.asarray(self.ones.any(axis=1))

    def forms(self, column: int) -> list[int]:
        """The terms of a column as it is and, if it has them, of its normal scores."""
        return [term for term in (column, int(self.scores[column])) if term != NONE]

    def splines(self, sample: Sample, columns: list[int]) -> tuple[Floats, Ints]:
        """Further terms for these columns, like ``x``, and the column of each.

        They are those of a quadratic spline in the column's values or, if it has them, its normal
        scores. Indicators get none.
        """
        curved = np.array([column for column in columns if not self.is_indicator[column]], np.intp)
        if not len(curved):
            return self.x[:0], curved
        values = dense_columns(sample.X, curved)
        heavy = self.scores[curved] != NONE
        if heavy.any():
            values[:, heavy] = rank_based_scores(values[:, heavy])
        splines = curves(mean_filled(values), sample.rows / len(curved))
        if not splines.size:
            return self.x[:0], curved[:0]
        return self.design.residuals(splines).T, np.resize(curved, splines.shape[1])

    def with_terms(self, x: Floats, columns: Ints) -> Self:
        """With more terms at the end."""
        if not len(x):
            return self
        return replace(self, x=np.vstack([self.x, x]), columns=np.append(self.columns, columns))


def _ones_of_indicators(values: Floats, observed: Bits) -> Bits:
    """Where each column with two observed values has its higher; nowhere for other columns."""
    low = np.fmin.reduce(values)
    high = np.fmax.reduce(values)
    ones: Bits = values == high
    ones &= (ones | (values == low) | ~observed).all(axis=0) & (high > low)
    return ones
