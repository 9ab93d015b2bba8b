"""From a rival's estimates to selections: by cross-validation, or told the sparsity."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from flwr_support.stats.matrix import Floats, Ints
from simulations.methods.outcome import TOLD, UNTUNED, Cost, Estimate, Fit, Outcome
from simulations.problems import Problem

_PARTS = 5
_MARGIN = 2  # paired standard errors; with one, the best of many candidates often keeps noise


@dataclass(frozen=True)
class Tuned:
    """Runs a rival for both tables."""

    fit: Fit

    def __call__(self, problem: Problem) -> Iterator[Outcome]:
        index, size = self._validate(problem)
        if not (size or problem.sparsity_known):  # nothing needs the fit on all clients
            yield Outcome(UNTUNED, "cross-validated", np.zeros_like(problem.truth), Cost())
            return
        estimates = list(self.fit(problem, problem.everyone))
        yield Outcome(UNTUNED, "cross-validated", estimates[index].top(size), estimates[index].cost)
        yield from told_the_sparsity(problem, estimates)

    def _validate(self, problem: Problem) -> tuple[int, int]:
        """A setting and a size: the fewest features that predict about as well as the best."""
        rng, honest = np.random.default_rng([problem.seed, 3]), problem.everyone[problem.liars :]
        parts = np.array_split(rng.permutation(honest), min(_PARTS, len(honest)))
        folds = [_Fold(problem, self.fit, held) for held in parts]
        totals = np.sum([fold.totals() for fold in folds], axis=0)
        settings, best = totals.argmin(axis=0), int(totals.min(axis=0).argmin())

        def errors(size: int) -> Floats:
            return np.concatenate([fold.errors(settings[size], size) for fold in folds])

        least = errors(best)
        for size in range(best):
            excess = errors(size) - least
            if excess.mean() <= _MARGIN * excess.std() / np.sqrt(len(excess)):
                return int(settings[size]), size
        return int(settings[best]), best


def told_the_sparsity(problem: Problem, estimates: list[Estimate]) -> Iterator[Outcome]:
    """Keeping the s largest is exact whenever any threshold would be, run by run."""
    for each in estimates if problem.sparsity_known else []:
        yield Outcome(TOLD, each.setting, each.top(problem.sparsity), each.cost, each.edge)


class _Fold:
    """Least squares on each setting's strongest features, tried on the held-out clients."""

    def __init__(self, problem: Problem, fit: Fit, held: Ints) -> None:
        training = np.setdiff1d(problem.everyone, held)
        self._most = problem.most_selected
        rankings = [estimate.strongest(self._most) for estimate in fit(problem, training)]
        used = np.unique(np.concatenate(rankings))
        self._rankings = [np.searchsorted(used, ranking) for ranking in rankings]
        columns, y = problem.stacked(training[training >= problem.liars], used)
        gram, products = (columns @ columns.T).astype(np.float64), columns @ y
        self._models = [_nested(gram[np.ix_(r, r)], products[r]) for r in self._rankings]
        self._columns, self._y = problem.stacked(held, used)

    def totals(self) -> Floats:
        """Summed squared errors less the target's own, by setting and number of features."""
        gram, products = self._columns @ self._columns.T, self._columns @ self._y
        totals = []
        for r, models in zip(self._rankings, self._models, strict=True):
            own = ((models @ gram[np.ix_(r, r)] - 2 * products[r]) * models).sum(axis=1)
            totals.append(own[np.minimum(np.arange(self._most + 1), len(r))])
        return np.array(totals)

    def errors(self, setting: int, size: int) -> Floats:
        """Each held-out row's squared error."""
        kept = self._rankings[setting][:size]
        coef = self._models[setting][len(kept), : len(kept)].astype(np.float32)
        return np.square(self._y - coef @ self._columns[kept], dtype=np.float64)


def _nested(gram: Floats, products: Floats) -> Floats:
    """Row k is least squares on the first k columns, with a ridge to let collinear ones through."""
    factor = np.linalg.cholesky(gram + np.diag(1e-4 * np.diag(gram) + 1e-9))
    inverse = linalg.lapack.dtrtri(factor, lower=True)[0] if len(factor) else factor
    steps = (inverse @ products)[:, None] * inverse
    return np.vstack([np.zeros(len(gram)), np.cumsum(steps, axis=0)])
