"""Models of the pooled rows for any outcome: the Lasso, and the refit that scores any features.

The Lasso is linear, logistic, multinomial or Cox's. A feature's coefficients for all classes are
penalised as a group, so that the features count once. Beyond least squares it is fitted by
accelerated proximal gradients (Beck and Teboulle, SIAM Journal on Imaging Sciences, 2009).
"""

import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from scipy import optimize, special
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import LogisticRegression, RidgeCV, lasso_path

from flwr_support.comparison.refit import auc, r2
from flwr_support.stats.matrix import Floats, Ints

Loss = Callable[[Floats], tuple[float, Floats]]
"""From linear predictors of shape (rows, responses) to the mean loss and its gradient in them."""

_PENALTIES = np.geomspace(1, 1e-3, 60)  # relative to the least that keeps no feature
_FOLDS = 5
_PATIENCE = 6  # penalties past the best, after which cross-validation stops
_TOLERANCE = 0.01  # of the penalty, on the conditions of optimality
_MOST_ITERATIONS = 500


def loss_of(outcome: str, y: Floats, classes: int) -> Loss:
    """Half the squared error, or the negative log-likelihood; Cox's has Breslow's ties."""
    rows = len(y)
    if outcome == "survival":
        order = np.argsort(y[:, 0])
        times, events = y[order].T
        first = np.searchsorted(times, times)
        last = np.searchsorted(times, times, side="right") - 1
        back = np.argsort(order)

    def squares(eta: Floats) -> tuple[float, Floats]:
        errors = eta - y[:, None]
        return float(np.mean(errors**2) / 2), errors / rows

    def logistic(eta: Floats) -> tuple[float, Floats]:
        value = np.mean(np.logaddexp(0, eta) - y[:, None] * eta)
        return float(value), (special.expit(eta) - y[:, None]) / rows

    def multinomial(eta: Floats) -> tuple[float, Floats]:
        own = y[:, None] == np.arange(classes)
        odds = np.exp(eta - eta.max(axis=1, keepdims=True))
        probabilities = odds / odds.sum(axis=1, keepdims=True)
        return float(-np.log(probabilities[own] + 1e-300).mean()), (probabilities - own) / rows

    def cox(eta: Floats) -> tuple[float, Floats]:
        shifted = np.maximum(eta[order, 0] - eta.max(), -300)
        risks = np.exp(shifted)
        at_risk = np.cumsum(risks[::-1])[::-1][first]
        gradient = risks * np.cumsum(events / at_risk)[last] - events
        return float(events @ (np.log(at_risk) - shifted) / rows), gradient[back, None] / rows

    losses = {"continuous": squares, "binary": logistic, "classes": multinomial, "survival": cox}
    return losses[outcome]


@dataclass(frozen=True)
class Pooled:
    """Training rows and held-out ones, with columns standardised on the former."""

    outcome: str
    X: Floats
    y: Floats
    held_X: Floats
    held_y: Floats

    @classmethod
    def of(cls, outcome: str, rows: tuple[Floats, Floats], held: tuple[Floats, Floats]) -> "Pooled":
        X, y = rows
        mean = X.mean(axis=0)
        scale = X.std(axis=0)
        return cls(outcome, (X - mean) / scale, y, (held[0] - mean) / scale, held[1])

    def score(self, features: Ints) -> float:
        """Of a ridge model of these features, on the held-out rows."""
        X = self.X[:, features] if len(features) else np.zeros((len(self.X), 1))
        held = self.held_X[:, features] if len(features) else np.zeros((len(self.held_X), 1))
        if self.outcome == "survival":
            return self._metric(held @ self._cox_ridge(X))
        if self.outcome == "continuous":
            return self._metric(RidgeCV(np.geomspace(0.1, 1e3, 9)).fit(X, self.y).predict(held))
        model = LogisticRegression(max_iter=1000).fit(X, self.y)
        if self.outcome == "binary":
            return self._metric(model.decision_function(held))
        predicted = np.full((len(held), self._classes), -np.inf)
        predicted[:, model.classes_.astype(np.intp)] = model.decision_function(held)
        return self._metric(predicted)

    def lasso_features(self, sizes: list[int]) -> dict[int, Ints]:
        """For each size, the largest coefficients where the path first has so many."""
        found: dict[int, Ints] = {}
        for coef in self.path(np.arange(len(self.y))):
            lengths = np.linalg.norm(coef[1:], axis=1)
            ranked = np.argsort(-lengths)[: np.count_nonzero(lengths)]
            found = {k: ranked[:k] for k in sizes if k <= len(ranked)} | found
            if len(found) == len(set(sizes)):
                break
        return dict.fromkeys(sizes, ranked) | found

    def cross_validated_lasso(self, seed: int) -> tuple[float, int]:
        """The held-out score of the Lasso of least cross-validated loss, and its features."""
        everyone = np.arange(len(self.y))
        folds = np.array_split(np.random.default_rng(seed).permutation(everyone), _FOLDS)
        paths = [self.path(np.setdiff1d(everyone, fold)) for fold in folds]
        fits = []
        losses = []
        for whole, *parts in zip(self.path(everyone), *paths, strict=True):
            fits.append(whole)
            losses.append(sum(map(self._fold_loss, folds, parts)))
            if len(losses) > np.argmin(losses) + _PATIENCE:
                break
        best = fits[int(np.argmin(losses))]
        predicted = best[0] + self.held_X @ best[1:]
        return self._metric(np.squeeze(predicted)), int(best[1:].any(axis=1).sum())

    def path(self, rows: Ints) -> Iterator[Floats]:
        """At each of ``penalties``, coefficients of shape (1 + features, responses) on these rows.

        The first row is the intercept.
        """
        X = self.X[rows]
        y = self.y[rows]
        if self.outcome == "continuous":
            means = X.mean(axis=0)
            # It warns at the far end of the path.
            with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
                _, coefs, _ = lasso_path(X - means, y - y.mean(), alphas=self.penalties, tol=1e-3)
            for coef in coefs.T:
                yield np.append(y.mean() - means @ coef, coef)[:, None]
            return
        terms = np.column_stack([np.ones(len(X)), X])
        loss = loss_of(self.outcome, y, self._classes)
        coef = np.zeros((terms.shape[1], self._classes if self.outcome == "classes" else 1))
        for penalty in self.penalties:
            active = np.asarray(coef.any(axis=1))
            active[0] = True
            while True:  # until no feature outside the active set should enter
                coef[active] = _proximal(terms[:, active], loss, coef[active], penalty)
                pulls = np.linalg.norm(terms.T @ loss(terms @ coef)[1], axis=1)
                entering = ~active & (pulls > penalty)
                if not entering.any():
                    break
                active |= entering
            yield coef.copy()

    @property
    def penalties(self) -> Floats:
        shape = (len(self.y), self._classes if self.outcome == "classes" else 1)
        _, gradient = loss_of(self.outcome, self.y, self._classes)(np.zeros(shape))
        return np.asarray(np.linalg.norm(self.X.T @ gradient, axis=1).max() * _PENALTIES)

    @property
    def _classes(self) -> int:
        return int(max(self.y.max(), self.held_y.max())) + 1

    def _fold_loss(self, fold: Ints, coef: Floats) -> float:
        loss = loss_of(self.outcome, self.y[fold], self._classes)
        return len(fold) * loss(coef[0] + self.X[fold] @ coef[1:])[0]

    def _cox_ridge(self, X: Floats) -> Floats:
        """With the penalty of scikit-learn's logistic regression."""
        loss = loss_of("survival", self.y, 0)

        def objective(coef: Floats) -> tuple[float, Floats]:
            value, gradient = loss((X @ coef)[:, None])
            penalty = float(coef @ coef) / 2
            return len(X) * value + penalty, len(X) * X.T @ gradient[:, 0] + coef

        return np.asarray(optimize.minimize(objective, np.zeros(X.shape[1]), jac=True).x)

    def _metric(self, predicted: Floats) -> float:
        """R², the AUC, its mean over classes against the rest, or Harrell's concordance."""
        y = self.held_y
        if self.outcome == "continuous":
            return r2(y, predicted)[0]
        if self.outcome == "binary":
            return auc(y, predicted)[0]
        if self.outcome == "classes":
            shares = special.softmax(predicted, axis=1)
            return float(np.mean([auc(1.0 * (y == c), shares[:, int(c)])[0] for c in np.unique(y)]))
        times, events = y.T
        comparable = (times[:, None] < times) & (events[:, None] == 1)
        return float(np.mean(np.sign(predicted[:, None] - predicted)[comparable]) / 2 + 0.5)


def _proximal(terms: Floats, loss: Loss, start: Floats, penalty: float) -> Floats:
    """Minimise the loss plus ``penalty`` times the lengths of all rows of coefficients but one."""
    penalties = np.append(0, np.full(len(start) - 1, penalty))[:, None]
    coef = start
    ahead = start
    step = 4.0
    run = 0
    for _ in range(_MOST_ITERATIONS):
        value, gradient = loss(terms @ ahead)
        gradient = terms.T @ gradient
        while True:  # backtracking
            moved = ahead - step * gradient
            lengths = np.linalg.norm(moved, axis=1, keepdims=True)
            moved *= np.maximum(1 - step * penalties / np.maximum(lengths, 1e-300), 0)
            change = moved - ahead
            bound = value + np.sum(gradient * change) + np.sum(change**2) / (2 * step)
            if loss(terms @ moved)[0] <= bound + 1e-12:
                break
            step /= 2
        if np.abs(change).max() / step < _TOLERANCE * penalty:
            break
        run = 0 if np.sum(change * (moved - coef)) < 0 else run + 1  # momentum restarts uphill
        ahead = moved + run / (run + 3) * (moved - coef)
        coef = moved
    return moved
