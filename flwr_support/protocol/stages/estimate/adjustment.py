"""What a site's effects are adjusted for: the strata, curves and units that its vote has.

All come from the vote's ``Target``. The site always profiles out its strata. It does the same with
the vote's splines, if it can afford them; otherwise it fits terms that all such sites share.

A coefficient that is fitted at every site biases a ratio by about its share of that site's
evidence, while the standard error shrinks with the root of all evidence. So for a ratio, a site
affords p terms if its evidence is at least p² times the number of sites. Least squares has no such
bias, and a site affords whatever its vote could.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from flwr_support.inputs.dataset import Dataset
from flwr_support.outcomes.outcome import Outcome
from flwr_support.protocol.requests import EffectsRequest
from flwr_support.protocol.stages.vote import adjusted_target
from flwr_support.stats.matrix import Bits, Floats, Ints, centred
from flwr_support.stats.models.cox import Cox
from flwr_support.stats.models.grouping import Grouping
from flwr_support.stats.models.linalg import orthonormal_stack, without
from flwr_support.stats.models.site_models import (
    EstimatingEquations,
    ProfileLikelihood,
    SiteModels,
    WeightedHazards,
)
from flwr_support.stats.models.units import Units
from flwr_support.stats.testing.target import Target

_EXPLAINED = 1e-6  # 1 - R² on the site's own terms, below which a feature is one of them


@dataclass(frozen=True)
class Adjustment:
    """Its arrays have an entry for each of the site's rows, even one that lacks a covariate."""

    request: EffectsRequest
    data: Dataset
    outcome: Outcome

    @cached_property
    def complete(self) -> Bits:
        """The rows that have every covariate."""
        if self.data.covariates is None:
            return np.ones(len(self.data.y), dtype=bool)
        return np.asarray(~np.isnan(self.data.covariates).any(axis=1))

    @cached_property
    def strata(self) -> Grouping:
        codes = np.zeros(len(self.complete), np.intp)
        if self.target is not None and self.target.strata is not None:
            codes[self.complete] = self.target.strata
        return Grouping(codes)

    @cached_property
    def units(self) -> Grouping | None:
        return None if self.data.units is None else Grouping(self.data.units)

    @cached_property
    def correlation(self) -> float:
        """The vote's, of two rows of one unit; after the opening round, the mean of all sites'.

        A site's own follows its residuals, and would bias the effect where sites have few units.
        """
        target = self.target
        if not self.request.layout.opening:
            return self.request.correlation
        if target is None or target.units is None or not self._weighs_units:
            return 0.0
        first_contrast = self.outcome.responses(target.values, np.zeros(1, np.intp))[0]
        if isinstance(self.outcome.likelihood, Cox):
            first_contrast = target.scores
        if not centred(first_contrast, target.units).any():
            return 0.0  # one target for each unit, so only their differences say anything
        residuals = target.design().residuals(first_contrast[:, None])[:, 0]
        return Units(target.units).correlation(residuals)

    def values(self, columns: Ints | tuple[int, ...]) -> Floats:
        """Of shape (rows, columns). A column that the site lacks is missing in every row."""
        values, present = self.data.take(np.array(columns, np.intp))
        return np.where(present, values, np.nan)

    def affords_own(self, y: Floats, used: Bits) -> Bits:
        """For each model, whether the site has the rows for its own curves."""
        likelihood = self.outcome.likelihood
        if likelihood.quadratic:
            return np.full(len(used), self.target is not None and self.target.freedom_ratio >= 1)
        needed = self.request.sites * self._curves.shape[1] ** 2
        return np.asarray(likelihood.evidence(y, used, self.strata) >= needed)

    def with_shared_terms(self, X: Floats, own: Bits) -> Floats:
        """Turn the repeats of the shared covariates into curves; zero all in the ``own`` models.

        They make a quadratic spline: the square about the first knot, and max(z - knot, 0)² for
        the others. The repeats of the flags are then multiplied by its first terms.
        """
        request = self.request
        lines = len(request.shared)
        X = X.copy()
        X[..., : request.nuisance] = np.nan_to_num(X[..., : request.nuisance])
        if request.knots:
            beyond = X[..., lines : request.uncrossed] - request.knots
            beyond[..., lines:] = np.maximum(beyond[..., lines:], 0)
            X[..., lines : request.uncrossed] = beyond**2
            splines = np.concatenate([beyond[..., :lines], beyond**2], axis=2)
            factors = np.repeat(splines[..., : request.crossed], len(request.flags), axis=2)
            X[..., request.uncrossed : request.nuisance] *= factors
        X[own, :, : request.nuisance] = 0
        return X

    def models(self, X: Floats, y: Floats, used: Bits, own: Bits) -> SiteModels:
        """From terms that are not yet centred."""
        curves = self._curves * own[:, None, None] if own.any() else X[..., :0]
        basis = orthonormal_stack(self.strata.centred(curves, used)) * used[..., None]
        X = self.strata.centred(X, used)
        left = without(basis, X)
        X = left * ((left**2).sum(axis=1) > _EXPLAINED * (X**2).sum(axis=1))[:, None]
        likelihood = self.outcome.likelihood
        data = (likelihood, X, y, used, basis, self.strata, self.units)
        if self._weighs_units and isinstance(likelihood, Cox):
            return WeightedHazards(*data, self.correlation)
        if likelihood.quadratic or self._weighs_units:
            return EstimatingEquations(*data, self.correlation)
        return ProfileLikelihood(*data)

    @property
    def _weighs_units(self) -> bool:
        """Not with times of entry: as in the vote, a later row may owe itself to earlier ones."""
        return self.units is not None and not self.request.question.entry

    @cached_property
    def _curves(self) -> Floats:
        """The vote's terms for the numeric covariates, of shape (rows, terms)."""
        terms = np.empty((0, 0)) if self.target is None else self.target.terms()
        curves = np.zeros((len(self.complete), terms.shape[1]))
        curves[self.complete] = terms
        return curves

    @cached_property
    def target(self) -> Target | None:
        """On the complete rows, if there are any."""
        rows = np.flatnonzero(self.complete)
        if not len(rows):
            return None
        data = self.data if self.complete.all() else self.data.with_rows(rows)
        return adjusted_target(self.request.question, data)
