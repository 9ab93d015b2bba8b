"""FedAvg+Lasso in each of its ordinary forms, and the choice among them by cross-validation.

A form is a solver and an intercept. The solver is ``proximal``, or for a numeric target also the
local Lassos of ``fedavg``, which get further in a few rounds. The intercept is common, or each
site's own. Every site has rows in every fold, so that a fold lacks no class under label skew.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import islice

import numpy as np
from scipy.stats import rankdata

from flwr_support.comparison.baseline import fedavg, proximal
from flwr_support.comparison.baseline.descent import Lassos, Rows
from flwr_support.comparison.baseline.design import Design
from flwr_support.comparison.baseline.estimate import FLOAT_BYTES, Cost, Estimate, vector_bytes
from flwr_support.comparison.baseline.tuning import FOLDS, Validation
from flwr_support.stats.matrix import Bits, Floats, Ints

GRADIENTS = "gradient steps"
LOCAL_LASSOS = "local Lassos"
ROUNDS = (1, 2, 3, 5, 10, 20, 50, 100)
"""Those at which a federation may stop."""

_SHARES = (0.8, 0.6, 0.4, 0.25, 0.15, 0.08, 0.04, 0.02, 0.008, 0.002)  # see proximal.Server
_LOCAL_GRID = fedavg.Grid((0.7, 0.35, 0.15, 0.05), (1, 2, 3, 5))
_POOLED_ROUNDS = 300  # the pooled Lasso is the common form, run on until it settles or for so long
_SETTLED = 1e-4  # the largest change of a standardised coefficient in a round
_LARGE = 3 * 10**7  # cells times responses, beyond which a round takes a tenth of a second
_LARGE_ROUNDS = 50  # the most for such a table
_TIE = 1e-3  # settings whose errors differ by this share are equal, and the cheapest is taken


@dataclass(frozen=True)
class Fit:
    """One form at one setting. Its cost includes the round of scaling."""

    solver: str
    own_intercepts: bool
    strength: float
    """The penalty as its solver takes it."""
    penalty: float
    """As a multiple of the universal one: for a site's rows with local Lassos, else for all."""
    rounds: int
    """Of fitting; 0 for the pooled Lasso."""
    estimate: Estimate


class Search:
    """Every fit to all rows, with its cross-validated error at each number of features.

    Parameters
    ----------
    units : array of shape (rows,), optional
        Numbers from 0, one site's after another's. Rows of one unit stay in one fold.
    progress
        Called with the folds done, and their number. The fit to all rows counts as one.
    """

    def __init__(
        self,
        design: Design,
        seed: int,
        units: Ints | None = None,
        progress: Callable[[int, int], None] = lambda done, total: None,
    ) -> None:
        folds = _folds(design.site, np.arange(len(design.Y)) if units is None else units, seed)
        names = np.unique(folds)
        large = design.X.size * design.Y.shape[1] > _LARGE
        self.most_rounds = _LARGE_ROUNDS if large else _POOLED_ROUNDS
        unexplained = design.unexplained
        done = iter(range(len(names)))

        def fit(held: Ints) -> list[Estimate]:
            progress(next(done), len(names) + 1)
            rest = design.with_rows(~np.isin(folds, held))
            return [each.estimate for each in _fits(rest, self.most_rounds)]

        def stacked(chosen: Ints, features: Ints) -> Rows:
            rows = np.isin(folds, chosen)
            return design.X[np.ix_(rows, features)].T.astype(float), unexplained[rows].astype(float)

        self.most_kept = min(design.X.shape[1], fedavg.MOST_KEPT)
        self._validation = Validation(fit, stacked, names, self.most_kept, seed)
        self._design = design
        self._folds = folds
        self._explained = design.explained
        self._known_errors: dict[int, Floats] = {}
        progress(len(names), len(names) + 1)
        self._fits = list(_fits(design, self.most_rounds))
        self._rounds = np.array([each.rounds for each in self._fits])

    def sizes(self, *, pooled: bool = False) -> tuple[int, int]:
        """The fewest features that predict about as well as the best fit, and that fit's."""
        allowed = self._allowed(pooled, ROUNDS[-1])
        return self._validation.sizes(self._validation.chosen_by_other_folds(allowed))

    def best(self, size: int, *, pooled: bool = False, rounds: int = ROUNDS[-1]) -> Fit:
        """The fit whose ``size`` strongest features predict best, within so many rounds."""
        allowed = self._allowed(pooled, rounds)
        kept = np.array([np.count_nonzero(each.estimate.values) for each in self._fits])
        allowed &= kept >= min(size, kept[allowed].max())
        errors = np.where(allowed, self._errors(min(size, self.most_kept)), np.inf)
        tied = np.flatnonzero(errors <= errors.min() + _TIE * abs(errors.min()))
        return self._fits[
            min(tied, key=lambda at: (self._fits[at].estimate.cost.bytes_up, errors[at]))
        ]

    def _errors(self, size: int) -> Floats:
        """By setting, in the terms in which the comparison will score it."""
        if not self._design.logistic:
            own = np.square(self._design.Y - self._explained).sum()
            return np.asarray(self._validation.totals[:, size] + own)
        if size not in self._known_errors:
            self._known_errors[size] = self._validation.losses(size, self._discordance)
        return self._known_errors[size]

    def _discordance(self, held: Ints, predicted: Floats) -> float:
        """1 - AUC by the Mann-Whitney formula, summed over the classes that a fold can judge."""
        (fold,) = held
        rows = np.flatnonzero(self._folds == fold)
        Y = self._design.Y[rows].astype(float)
        ranks = rankdata(predicted + self._explained[rows], axis=0)
        cases = Y.sum(axis=0)
        pairs = cases * (len(Y) - cases)
        concordant = (ranks * Y).sum(axis=0) - cases * (cases + 1) / 2
        return float(np.sum((pairs - concordant) / np.maximum(pairs, 1)))

    def _allowed(self, pooled: bool, rounds: int) -> Bits:
        if pooled:
            return np.asarray(self._rounds == 0)
        return (self._rounds > 0) & (self._rounds <= rounds)


def site_rows(design: Design) -> list[Rows]:
    """Each site's features and numeric target, for local Lassos."""
    ends = np.cumsum(design.rows)[:-1]
    targets = np.split(design.unexplained[:, 0], ends)
    return list(zip(np.split(design.X, ends), targets, strict=True))


def _folds(site: Ints, units: Ints, seed: int) -> Ints:
    """Each row's fold. Units are shuffled within their site, and then dealt out in turn."""
    first_rows = np.unique(units, return_index=True)[1]
    draws = np.random.default_rng([seed, 4]).random(len(first_rows))
    places = np.argsort(np.lexsort((draws, site[first_rows])))
    return np.asarray(places[units] % FOLDS)


def _fits(design: Design, most_rounds: int) -> Iterator[Fit]:
    """Always the same settings, in the same order."""
    for form in (design, design.within_sites()):
        yield from _by_gradients(form, most_rounds)
        if not design.logistic:
            yield from _by_local_lassos(form)


def _by_gradients(design: Design, most_rounds: int) -> Iterator[Fit]:
    sites = len(design.rows)
    rows, features = design.X.shape
    spread = float(np.sqrt(design.Y.var(axis=0).mean())) or 1.0
    universal = spread * np.sqrt(2 * np.log(max(features, 2)) / rows)
    stops = [rounds for rounds in ROUNDS if rounds <= most_rounds]
    if not design.own_intercepts:
        stops.append(0)

    descent = proximal.descend(design, _SHARES)
    server = next(descent)
    done = 1
    settled = False
    down = np.full(len(_SHARES), FLOAT_BYTES * design.Y.shape[1])  # the first intercepts
    for stop in stops:
        while done < (stop or most_rounds) and not settled:
            before = server.models
            down = down + vector_bytes(before.reshape(len(before), -1))
            server = next(descent)
            done += 1
            settled = np.abs(server.models - before).max() < _SETTLED
        up = done * FLOAT_BYTES * server.models[0].size
        for at, values in enumerate(server.strengths):
            cost = design.scaling + Cost(done, sites * up, sites * int(down[at]))
            yield Fit(
                solver=GRADIENTS,
                own_intercepts=design.own_intercepts,
                strength=_SHARES[at],
                penalty=float(server.penalties[at] / universal),
                rounds=done if stop else 0,
                estimate=Estimate(GRADIENTS, values, cost if stop else Cost()),
            )


def _by_local_lassos(design: Design) -> Iterator[Fit]:
    lassos = Lassos(site_rows(design))
    penalties = _LOCAL_GRID.penalties
    history = fedavg.averaged(lassos, np.arange(len(lassos.rows)), penalties)
    for models, costs in islice(history, _LOCAL_GRID.rounds[-1]):
        for penalty, model, cost in zip(penalties, models, costs, strict=True):
            if cost.rounds in _LOCAL_GRID.rounds:
                yield Fit(
                    solver=LOCAL_LASSOS,
                    own_intercepts=design.own_intercepts,
                    strength=penalty,
                    penalty=penalty,
                    rounds=cost.rounds,
                    estimate=Estimate(LOCAL_LASSOS, model, design.scaling + cost),
                )
