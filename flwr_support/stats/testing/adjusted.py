"""Null distributions given numeric covariates. They rest on a model, so the test is approximate.

Each fits the target to the covariates, and takes the score statistic: the sum, over rows, of the
target's residual times the column's. The covariates are thus taken out of both, so a score is
unbiased if the model suits either the target or the column. Small errors add up over many sites,
which is why each kind of target has a model of its own.

All take ``covariates`` of shape (rows, terms), and ``strata`` of shape (rows,) with the codes
0, 1, ... Each stratum has its own intercept. Small numbers in the code are numerical tolerances.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import special

from flwr_support.stats.matrix import Bits, Floats, Ints, Matrix, centred, unit_columns
from flwr_support.stats.models.design import Design
from flwr_support.stats.models.survival import GroupedHazards, RiskSets
from flwr_support.stats.testing.bernoulli import ConditionalBernoulli
from flwr_support.stats.testing.heavy_tails import is_heavy, rank_based_if_heavy
from flwr_support.stats.testing.nulls import Fit, Null, finite_columns, orders

_LEAST_SPREAD = 0.3  # of the average, so that no standardised residual dwarfs the others
_UNEQUAL = 0.05  # the p-value below which noise is not taken to be alike in all rows
_ROWS_FOR_SCORES = 50  # with fewer, that test misses too much
_ROBUST_STEPS = 8  # of reweighted least squares, for Huber's fit

_MOST_STEPS = 30  # of Newton's method, for the logistic fit
_REFITTING_STEPS = 4  # for each resample, which starts from that fit

_ROWS_FOR_ENTRY = 10  # for each term, before the time of entry becomes one more
_QUANTILES = np.linspace(0.1, 0.9, 5)[:, None]  # of censoring, to average a row's exposure over


class _Adjusted(Null):
    """Its ``observed`` are the residuals of a model of the target."""

    _design: Design

    def load(self, X: Matrix, columns: Ints) -> NDArray[Any]:
        return self._design.residuals(finite_columns(X, columns)).astype(np.float32)


class _Studentised(_Adjusted):
    """Each score is divided by its sandwich standard error, which forgives a wrong variance.

    For residuals r of the target and x of a column, that is ``sum(r x) / sqrt(sum(r**2 x**2))``.
    """

    def statistics(self, batch: NDArray[Any], x: Matrix) -> NDArray[Any]:
        values: NDArray[Any] = batch @ x
        values /= np.sqrt(batch**2 @ x**2 + 1e-24)
        return values


class FreedmanLane(_Studentised):
    """Permute the target's least-squares residuals, and take the covariates out of them again.

    The method is Freedman and Lane's (Journal of Business and Economic Statistics, 1983), with two
    additions. Noise may grow with a covariate, so a residual is rescaled to the row that it moves
    to. And if ``rank_based``, heavy-tailed residuals give way to rank-based normal scores.
    """

    def __init__(
        self, values: Floats, covariates: Floats, strata: Ints, rank_based: bool = True
    ) -> None:
        self._design = Design(covariates, strata)
        self._strata = strata if strata.any() else None
        self.observed = self._design.residuals(values[:, None])[:, 0]

        enough_rows = len(values) >= _ROWS_FOR_SCORES or not covariates.size
        if rank_based and enough_rows and is_heavy(self.observed):
            robust = self._huber_residuals()
            ranks_of_sizes = np.argsort(np.argsort(np.abs(robust))).astype(np.float64) + 1
            # Skewed noise of unequal spread would get normal scores of unequal means.
            _, p_value = self._fitted_spread(ranks_of_sizes)
            if p_value > _UNEQUAL:
                self.observed = self._design.residuals(rank_based_if_heavy(robust)[:, None])[:, 0]

        leverage = (self._design.basis**2).sum(axis=1)
        sizes = np.abs(self.observed) / np.sqrt(np.maximum(1 - leverage, 1e-3))
        spread, _ = self._fitted_spread(sizes)
        self._spread = np.maximum(spread, _LEAST_SPREAD)
        self.fit = Fit(self._design, self.observed, self._spread**2)

    def draw(self, rng: np.random.Generator, count: int) -> NDArray[Any]:
        moves = orders(rng, count, len(self.observed), self._strata)
        return self._design.refitted((self.observed / self._spread).take(moves) * self._spread)

    def _huber_residuals(self) -> Floats:
        """Of a fit that outliers do not pull: a residual beyond twice the median counts less."""
        basis = self._design.basis
        residuals = self.observed
        for _ in range(_ROBUST_STEPS):
            limit = 2 * np.median(np.abs(residuals)) + 1e-12
            weighted = basis.T * (limit / np.maximum(np.abs(residuals), limit))
            residuals = residuals - basis @ np.linalg.solve(weighted @ basis, weighted @ residuals)
        return residuals

    def _fitted_spread(self, sizes: Floats) -> tuple[Floats, float]:
        """Regress the residuals' sizes on the covariates, as in Glejser's test.

        Returns
        -------
        spread : array of shape (rows,)
            The fit over its mean. It is shrunk towards 1 by 1 / F, the share that noise would give.
        p_value : float
            Of the F-test that all rows have the same spread.
        """
        basis = self._design.basis
        rows, terms = basis.shape
        fitted = basis @ (sizes @ basis) - sizes.mean()
        explained = fitted @ fitted
        unexplained = ((sizes - sizes.mean() - fitted) ** 2).sum()
        if not (1 < terms < rows and explained > 0 and unexplained > 0):
            return np.ones(rows), 1.0
        f = explained / (terms - 1) / (unexplained / (rows - terms))
        spread = 1 + max(0, 1 - 1 / f) * fitted / sizes.mean()
        return spread, float(special.fdtrc(terms - 1, rows - terms, f))


class LogisticBootstrap(_Adjusted):
    """A parametric bootstrap: draw a two-valued target again from its logistic fit.

    The residuals are y - p. Each draw is fitted anew, so that its residuals have the small bias
    that the observed ones have. Firth's correction (Biometrika, 1993) keeps every fit finite.
    """

    def __init__(self, values: Floats, covariates: Floats, strata: Ints) -> None:
        cases = values == values.max()
        shares = (np.bincount(strata, cases) + 0.5) / (np.bincount(strata) + 1)
        log_odds = special.logit(shares)[strata]
        for _ in range(_MOST_STEPS):
            self._fitted = np.clip(special.expit(log_odds), 1e-6, 1 - 1e-6)
            variance = self._fitted * (1 - self._fitted)
            self._design = Design(covariates, strata, variance)
            self._leverage = (self._design.basis**2).sum(axis=1)
            self._solver = self._design.basis / np.sqrt(variance)[:, None]
            step = self._newton_step(cases, self._fitted)
            decrement = variance @ step**2
            if decrement < 1e-4:
                break
            # Damped, so that log odds move by at most 1 on average, and by 8 in any row.
            log_odds += step / max(1, np.sqrt(decrement / variance.sum()), np.abs(step).max() / 8)
        # Draws are refitted in float32, which is several times faster.
        self._solver = self._solver.astype(np.float32)
        self._leverage = self._leverage.astype(np.float32)
        self._fitted = self._fitted.astype(np.float32)
        self._targets = ConditionalBernoulli(self._fitted, cases, strata)
        self.observed = self._residuals(cases[None])[0].astype(np.float64)
        # Without draws that share it, the residuals' bias must go: this is Firth's own score.
        unbiased = self.observed + self._leverage * (0.5 - self._fitted)
        self.fit = Fit(self._design, unbiased, variance)

    def draw(self, rng: np.random.Generator, count: int) -> NDArray[Any]:
        return self._residuals(self._targets.draw(rng, count))

    def _newton_step(self, cases: Bits, probabilities: Floats) -> Floats:
        """The change in each row's log odds: ``Z inv(Z' W Z) Z' (y - p + h (1/2 - p))``.

        The weights W and the leverages h are those of the observed target's fit, for every draw.
        """
        score = cases - probabilities + self._leverage * (0.5 - probabilities)
        return np.asarray(score @ self._solver @ self._solver.T)

    def _residuals(self, cases: Bits) -> Floats:
        """y - p after refitting, for targets of shape (draws, rows)."""
        log_odds = special.logit(self._fitted)
        probabilities = self._fitted
        for _ in range(_REFITTING_STEPS):
            log_odds = log_odds + self._newton_step(cases, probabilities)
            probabilities = 0.5 + 0.5 * np.tanh(0.5 * log_odds)  # expit, but faster
        return np.asarray(cases - probabilities)


class CoxBootstrap(_Studentised):
    """A parametric bootstrap: draw survival times again from a proportional hazards fit.

    The residuals are martingale residuals. Each row keeps its time of entry. A censored row keeps
    its follow-up too, and any other gets one from those that were censored after a longer one.
    """

    def __init__(self, risk_sets: RiskSets, covariates: Floats, strata: Ints) -> None:
        self._risk_sets = risk_sets
        self._hazards = GroupedHazards(risk_sets, covariates)
        # A residual's variance is the probability that its row has an event while it is followed.
        ends = risk_sets.censored_at(np.broadcast_to(_QUANTILES, (len(_QUANTILES), len(strata))))
        variance = -np.expm1(-self._hazards.exposure(ends)).mean(axis=0)
        if risk_sets.delayed and len(strata) >= _ROWS_FOR_ENTRY * (covariates.shape[1] + 1):
            # Rows are compared only while both are at risk, so what follows the entry says little.
            entry = unit_columns(centred(risk_sets.entry, strata))
            covariates = np.column_stack([covariates, entry])
        self._design = Design(covariates, strata, np.maximum(variance, 1e-6))
        self.observed = self._design.refitted(
            self._hazards.residuals(risk_sets.stop, risk_sets.events)
        )
        self.fit = Fit(self._design, self.observed, variance)

    def draw(self, rng: np.random.Generator, count: int) -> NDArray[Any]:
        ends = self._risk_sets.censored_at(rng.random((count, len(self.observed))))
        # An event comes when the row's cumulative hazard reaches a standard exponential draw.
        events = self._hazards.reached(rng.standard_exponential(ends.shape))
        return self._design.refitted(
            self._hazards.residuals(np.minimum(events, ends), events <= ends)
        )
