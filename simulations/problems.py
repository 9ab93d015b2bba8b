"""The scenarios on which methods are compared."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from flwr_support.stats.binomial import share_of
from flwr_support.stats.matrix import Bits, Floats
from flwr_support.synthetic import Federation
from simulations import blogfeedback

Client = tuple[NDArray[Any], NDArray[Any]]


@dataclass(frozen=True, eq=False)
class Problem:
    """Clients with centred data, and what an oracle could tell a method about them."""

    clients: list[Client]
    truth: Bits
    seed: int
    decorrelate: Callable[[int, Floats], Floats]
    """Multiplies a vector by the inverse of one client's true covariance."""
    liars: int = 0
    """The first so many clients send the complement of the truth, as bits or as coefficients."""

    @property
    def features(self) -> int:
        return len(self.truth)

    @property
    def sparsity(self) -> int:
        return int(self.truth.sum())

    @property
    def large(self) -> bool:
        """Whether clients are so large that tuning must skip the slowest settings."""
        return self.clients[0][0].size > 10**6

    @cached_property
    def lie(self) -> Floats:
        return (~self.truth).astype(np.float64)


def scenario_a(seed: int, **changes: Any) -> Federation:
    """200 clients with 1,000 independent features, 5 of them true."""
    return Federation(seed=seed, laws=("gaussian", "uniform", "rademacher"), **changes)


def scenario_b(seed: int, **changes: Any) -> Federation:
    """As A, with neighbouring features correlated at about 0.8."""
    return scenario_a(seed, design="ar1", **changes)


def from_federation(federation: Federation) -> Problem:
    def decorrelate(client: int, vector: Floats) -> Floats:
        # An AR(1) covariance has a tridiagonal inverse, which its first two features determine.
        (variance, covariance), _ = replace(federation, features=2, sparsity=0).covariance(client)
        rho = covariance / variance
        result = (1 + rho**2) * vector
        result[[0, -1]] = vector[[0, -1]]
        result[1:] -= rho * vector[:-1]
        result[:-1] -= rho * vector[1:]
        return np.asarray(result / (variance * (1 - rho**2)))

    return Problem(list(federation), federation.support, federation.seed, decorrelate)


def scenario_c(seed: int, theta: float, features: int = 10_000, rows: int = 2000) -> Problem:
    """20 Gaussian clients and five weak coefficients, from Amiraz, Krauthgamer and Nadler."""
    rng = np.random.default_rng(seed)
    support = rng.choice(features, 5, replace=False)
    coef = (np.linspace(theta, 3 * theta, 5) * [1, -1, 1, -1, 1]).astype(np.float32)
    clients: list[Client] = []
    for _ in range(20):
        X = rng.standard_normal((features, rows), dtype=np.float32).T
        clients.append((X, X[:, support] @ coef + rng.standard_normal(rows, dtype=np.float32)))
    return Problem(clients, np.isin(np.arange(features), support), seed, lambda _, vector: vector)


def poisoned(federation: Federation, share: float) -> Problem:
    return replace(from_federation(federation), liars=share_of(share, len(federation)))


def planted_blog(archive: str, seed: int, clients: int, most_rows: int | None = None) -> Problem:
    """Eight features planted in BlogFeedback's z-scored design."""
    data = blogfeedback.load(archive)
    y, truth = data.plant(seed)
    # Some columns are collinear, and without a ridge their noise would swamp everything.
    inverse = np.linalg.inv(data.correlations + 0.01 * np.eye(len(truth)))
    shares = [rows[:most_rows] for rows in data.split(clients, seed)]
    parts = [(np.asfortranarray(data.Z[rows]), y[rows]) for rows in shares]
    return Problem(parts, truth, seed, lambda _, vector: inverse @ vector)
