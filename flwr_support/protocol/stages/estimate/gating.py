"""Over which rows each model of the effects may be summed, under ``min_cell``.

Only these models leave rows out. Their cross-products can be subtracted from those over all rows,
from each other's, and from their own before the knots were placed. So the rows are settled for one
model after another, in the same order in every round, and each is compared with all before it.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import cast

import numpy as np

from flwr_support.protocol.gate import Gate, Overlap
from flwr_support.protocol.stages.estimate.adjustment import Adjustment
from flwr_support.stats.matrix import Bits, Floats, Ints
from flwr_support.stats.models.cells import groups_of
from flwr_support.stats.testing.target import Target


@dataclass(frozen=True)
class GatedModels:
    """For a gate that is not open, whose rows therefore have every covariate."""

    gate: Gate
    adjustment: Adjustment

    def rows(self, terms: Ints, X: Floats, y: Floats) -> Bits:
        """Those of one model, whose ``terms`` have the values ``X``; none if it is withheld."""
        request = self.adjustment.request
        settled = self._settled[terms[-1]]
        rows = settled[-1] if X[:, : request.nuisance].any() else settled[0]
        # A survival time enters no cross-product, but its events are a group.
        target = y[:, None] if y.ndim == 1 else None
        groups = None if y.ndim == 1 else self.adjustment.outcome.groups(y)
        adjusted = None if request.is_legacy else self._target
        row_sets = [rows]
        if adjusted is not None and adjusted.strata is not None:
            # A likelihood is silent on strata with a constant target.
            row_sets.append(rows & np.isin(np.arange(len(rows)), adjusted.informative))
        return rows & all(
            self.gate.admits_model(terms, X, own, target, groups, adjusted)
            for own in row_sets
            if own.any()
        )

    @cached_property
    def _settled(self) -> dict[int, list[Bits]]:
        """By a model's last feature, its rows with each of ``_covariates``."""
        request = self.adjustment.request
        by_model = [request.columns] if request.together else [(j,) for j in request.columns]
        settled: dict[int, list[Bits]] = {features[-1]: [] for features in by_model}
        others: dict[bytes, Overlap] = {}
        for covariates in self._covariates():
            everyone = np.ones(len(covariates), dtype=bool)
            common = np.hstack([covariates, self._responses])
            for features in by_model:
                before = settled[features[-1]]
                values = self.adjustment.values(features)
                complete = np.asarray(~np.isnan(values).any(axis=1))
                rows = before[-1] if before else complete
                if rows.any() and not rows.all() and self._is_exposed(complete):
                    own = [(other, np.hstack([common, values])) for other in (everyone, *before)]
                    groups = groups_of(np.hstack([covariates, values]))
                    rows = self.gate.leaving_enough(rows, [*own, *others.values()], groups)
                    others[rows.tobytes()] = (rows, common)
                before.append(rows)
        return settled

    def _covariates(self) -> list[Floats]:
        """The terms that all models have in common: before the knots, and then with any."""
        adjustment = self.adjustment
        request = adjustment.request
        if request.is_legacy:
            return [adjustment.values(request.given)]
        lines = self.gate.known_strata(self._target)
        if self._target.covariates is not None:
            lines = np.hstack([lines, self._target.covariates])
        if request.together or not request.knots:  # no other table has a lone model's splines
            return [lines]
        raw = adjustment.values(request.terms[0, : request.nuisance])
        (splines,) = adjustment.with_shared_terms(raw[None], own=np.array([False]))
        return [lines, np.hstack([lines, splines])]

    def _is_exposed(self, complete: Bits) -> bool:
        """Whether subtraction could give more than the target's sums over the other rows.

        The gate's audit sees to those. Of a site's own curves, no sum is sent.
        """
        request = self.adjustment.request
        if request.features_each > 1:
            return True
        if request.is_legacy or self._target.covariates is None:
            return bool(request.given)
        y = self._by_contrast
        return not self.adjustment.affords_own(y, np.tile(complete, (len(y), 1))).all()

    @property
    def _target(self) -> Target:
        return cast(Target, self.adjustment.target)

    @cached_property
    def _by_contrast(self) -> Floats:
        outcome = self.adjustment.outcome
        return outcome.responses(self.gate.data.y, np.arange(len(outcome.contrasts)))

    @cached_property
    def _responses(self) -> Floats:
        """Of shape (rows, count): the target, each class, or the events."""
        y = self._by_contrast
        return y.T if y.ndim == 2 else self.adjustment.outcome.groups(y[0]).astype(np.float64)
