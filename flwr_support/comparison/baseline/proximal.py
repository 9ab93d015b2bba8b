"""FedAvg with one local gradient step a round, and the Lasso's soft threshold on the server.

It minimises the mean loss over all rows plus ``penalty * sum(abs(coefficients))``. The loss is half
the squared error, or the logistic or multinomial one. The mean of the sites' gradients, weighted by
rows, is the pooled gradient, so the model converges to the pooled Lasso however the rows are split.
Further local steps would drift apart under label skew, and a threshold at the sites would not
survive the averaging (Yuan, Zaheer and Reddi, 2021, "Federated composite optimization").

The step size needs no tuning and no messages: it follows the curvature between the last two
gradients (Malitsky and Mishchenko, 2024, "Adaptive proximal gradient method for convex
optimization").

Models have the shape (penalties, responses, columns). The columns are the features, and then the
intercept and the covariates.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from flwr_support.comparison.baseline.design import Design
from flwr_support.stats.matrix import Floats, Singles

_FIRST_STEP = 0.5  # half of what would be exact for uncorrelated columns and squared errors
_LEAST_PENALTY = 1e-6  # above the rounding of a gradient, so that rounding selects nothing
_PRIOR_ROWS = 0.5  # of each class, so that a site that lacks one starts at a finite intercept


class Gradients:
    """What the sites of a design compute. Each keeps its own intercepts, if it has any."""

    def __init__(self, design: Design, penalties: int) -> None:
        self._design = design
        self._columns = np.vstack([design.X.T, design.given.T])
        self._targets = np.ascontiguousarray(design.Y.T)
        self._rows = design.rows
        self.intercepts: Singles | None = None
        """Of shape (penalties, responses, sites). For squared errors, centring stands for them."""
        if design.own_intercepts and design.logistic:
            rows = self._rows[:, None]
            counts = design.site_means(design.Y) * rows + _PRIOR_ROWS
            start = _link(counts / (rows + 2 * _PRIOR_ROWS))
            self.intercepts = np.tile(start.T.astype(np.float32), (penalties, 1, 1))

    def at(self, models: Floats) -> Floats:
        """The gradient of the mean loss. Own intercepts take one step meanwhile."""
        flat = models.reshape(-1, models.shape[2]).astype(np.float32)
        fitted = (flat @ self._columns).reshape(*models.shape[:2], -1)
        if self.intercepts is not None:
            fitted += np.repeat(self.intercepts, self._rows, axis=2)
        if self._design.logistic:
            fitted = _probabilities(fitted)
        residuals = fitted - self._targets
        if self.intercepts is not None:
            sums = np.add.reduceat(residuals, np.cumsum(self._rows) - self._rows, axis=2)
            curvature = 1 / 4 if len(self._targets) == 1 else 1 / 2  # Böhning's upper bounds
            self.intercepts -= sums / (curvature * self._rows)
        products = residuals.reshape(len(flat), -1) @ self._columns.T
        return np.asarray(products.reshape(models.shape) / self._rows.sum(), np.float64)


class Server:
    """The global models, one for each penalty.

    ``shares`` are the penalties, as shares of the least one that keeps no feature. The first
    gradient tells what that is.
    """

    def __init__(self, design: Design, shares: Sequence[float]) -> None:
        self._features = design.X.shape[1]
        columns = self._features + design.given.shape[1]
        self.models = np.zeros((len(shares), design.Y.shape[1], columns))
        if design.logistic and not design.own_intercepts:
            least = _PRIOR_ROWS / len(design.Y)
            frequencies = np.clip(design.Y.mean(axis=0, dtype=np.float64), least, 1 - least)
            self.models[:, :, self._features] = _link(frequencies[None])
        self.penalties = np.array(shares, np.float64)
        self._steps = np.full(len(shares), _FIRST_STEP * (4 if design.logistic else 1))
        self._growth = np.full(len(shares), 1 / 3)
        self._last: tuple[Floats, Floats] | None = None

    @property
    def strengths(self) -> Floats:
        """Of shape (penalties, features): the length of a feature's coefficients."""
        return np.asarray(np.linalg.norm(self.models[:, :, : self._features], axis=1))

    def step(self, gradients: Floats) -> None:
        if self._last is None:
            largest = np.abs(gradients[:, :, : self._features]).max()
            self.penalties = np.maximum(self.penalties * largest, _LEAST_PENALTY)
        else:
            self._adapt(self.models - self._last[0], gradients - self._last[1])
        self._last = (self.models, gradients)
        models = self.models - self._steps[:, None, None] * gradients
        bounds = (self._steps * self.penalties)[:, None, None]
        penalised = models[:, :, : self._features]
        penalised -= np.clip(penalised, -bounds, bounds)
        self.models = models

    def _adapt(self, moves: Floats, changes: Floats) -> None:
        """step *= min(sqrt(2/3 + last growth), 1 / sqrt(2 (step * curvature)² - 1))."""
        distances = np.linalg.norm(moves, axis=(1, 2))
        moved = distances > 0
        curvatures = np.linalg.norm(changes, axis=(1, 2)) / np.where(moved, distances, np.inf)
        excess = 2 * (self._steps * curvatures) ** 2 - 1
        growth = 1 / np.sqrt(np.maximum(excess, 1 / (2 / 3 + self._growth)))
        self._growth = np.where(moved, growth, 1)
        self._steps = self._steps * self._growth


def descend(design: Design, shares: Sequence[float]) -> Iterator[Server]:
    """The server after each round, without end."""
    server = Server(design, shares)
    gradients = Gradients(design, len(shares))
    while True:
        server.step(gradients.at(server.models))
        yield server


def _link(frequencies: Floats) -> Floats:
    """The intercepts that give these frequencies, of shape (sites, responses)."""
    if frequencies.shape[1] == 1:
        return np.asarray(np.log(frequencies / (1 - frequencies)))
    return np.asarray(np.log(frequencies))


def _probabilities(fitted: Singles) -> Singles:
    if fitted.shape[1] == 1:
        return np.asarray((1 + np.tanh(fitted / 2)) / 2)  # the logistic function, but faster
    odds = np.exp(fitted - fitted.max(axis=1, keepdims=True))
    return np.asarray(odds / odds.sum(axis=1, keepdims=True))
