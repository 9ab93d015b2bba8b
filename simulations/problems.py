"""The scenarios on which methods are compared."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache, wraps
from typing import Any, TypeVar, cast

import numpy as np
from numpy.typing import NDArray

from flwr_support.stats.matrix import Bits, Floats, Ints
from flwr_support.synthetic import Federation
from simulations import blogfeedback
from simulations.federations import RealFederation

_T = TypeVar("_T")
Client = tuple[NDArray[Any], NDArray[Any]]

ATTACKS = ("decoys", "complement", "reverse")
"""Liars hide the true features and back s unrelated ones, or all; or also reverse the true ones."""
_HUGE = 1e6


@dataclass(frozen=True, eq=False)
class Problem:
    """Clients with centred data, and what an oracle could tell a method about them."""

    clients: list[Client]
    truth: Bits
    seed: int
    decorrelate: Callable[[int, Floats], Floats]
    """Multiplies row vectors by the inverse of one client's true covariance."""
    liars: int = 0
    """The first so many clients lie."""
    attack: str = ""
    real: RealFederation | None = None
    """The table that ``clients`` were made from, for methods that can take its gaps."""
    shared: dict[object, Any] = field(default_factory=dict)

    @property
    def features(self) -> int:
        return len(self.truth)

    @property
    def names(self) -> list[str]:
        return self.real.names if self.real else [f"x{j}" for j in range(self.features)]

    @property
    def sparsity(self) -> int:
        return int(self.truth.sum())

    @property
    def sparsity_known(self) -> bool:
        return self.real is None

    @property
    def most_selected(self) -> int:
        """The most features that cross-validation may keep."""
        return self.features if self.real else min(self.features, 16)

    @property
    def large(self) -> bool:
        """Whether clients are so large that tuning must skip the slowest settings."""
        return self.clients[0][0].size > 10**6

    @property
    def with_gaps(self) -> Sequence[Client]:
        return self.real.sites if self.real else self.clients

    @cached_property
    def everyone(self) -> Ints:
        return np.arange(len(self.clients))

    @cached_property
    def rows(self) -> Ints:
        return np.array([len(y) for _, y in self.clients])

    def weights(self, sites: Ints) -> Floats:
        return np.asarray(self.rows[sites] / self.rows[sites].sum())

    def stacked(self, sites: Ints, features: Ints | slice = slice(None)) -> Client:
        """These clients' rows together in single precision, with a row per feature."""
        tables, targets = zip(*(self.clients[index] for index in sites), strict=True)
        columns = np.concatenate([X.T[features] for X in tables], axis=1, dtype=np.float32)
        return columns, np.concatenate(targets, dtype=np.float32)

    @cached_property
    def lie(self) -> Floats:
        """What a liar sends where a method takes numbers; where it takes bits, which are not 0."""
        if not self.liars:
            return np.zeros(self.features)
        backed = ~self.truth
        if self.attack == "decoys":
            backed &= np.cumsum(backed) <= self.sparsity
        lie = backed.astype(np.float64)
        if self.attack == "reverse":
            lie[self.truth] = -np.sign(sum(y @ X[:, self.truth] for X, y in self.clients))
        return _HUGE * lie

    def as_given(self) -> list[tuple[Any, Any]]:
        """The clients for ``select``. A liar forges rows on which honest code tells its lie."""
        if self.real:
            return self.real.frames()
        return [*map(self._forge, self.clients[: self.liars]), *self.clients[self.liars :]]

    def _forge(self, client: Client) -> Client:
        X, y = client
        unit = (y - y.mean()) / y.std()
        unrelated = X - np.outer(unit, unit @ X / len(y))
        return unrelated + np.outer(unit, 2 * X.std(axis=0) * np.sign(self.lie)), y


def per_data(compute: Callable[[Problem], _T]) -> Callable[[Problem], _T]:
    """Keep a result that depends on the rows alone, for every method, fold and attack."""

    @wraps(compute)
    def kept(problem: Problem) -> _T:
        if compute not in problem.shared:
            problem.shared[compute] = compute(problem)
        return cast(_T, problem.shared[compute])

    return kept


def scenario_a(seed: int, **changes: Any) -> Federation:
    """200 clients with 1,000 independent features, 5 of them true."""
    return Federation(seed=seed, laws=("gaussian", "uniform", "rademacher"), **changes)


def scenario_b(seed: int, **changes: Any) -> Federation:
    """As A, with neighbouring features correlated at about 0.8."""
    return scenario_a(seed, design="ar1", **changes)


def from_federation(federation: Federation) -> Problem:
    def decorrelate(client: int, vectors: Floats) -> Floats:
        vector = vectors.T
        # An AR(1) covariance has a tridiagonal inverse, which its first two features determine.
        (variance, covariance), _ = replace(federation, features=2, sparsity=0).covariance(client)
        rho = covariance / variance
        result = (1 + rho**2) * vector
        result[[0, -1]] = vector[[0, -1]]
        result[1:] -= rho * vector[:-1]
        result[:-1] -= rho * vector[1:]
        return np.asarray(result.T / (variance * (1 - rho**2)))

    return Problem(list(federation), federation.support, federation.seed, decorrelate)


def scenario_c(seed: int, theta: float, features: int = 10_000, rows: int = 2000) -> Problem:
    """20 Gaussian clients and five weak coefficients, from Amiraz, Krauthgamer and Nadler."""
    support, draws = _draw_c(seed, features, rows)
    coef = (np.linspace(theta, 3 * theta, 5) * [1, -1, 1, -1, 1]).astype(np.float32)
    clients = [(X, X[:, support] @ coef + noise) for X, noise in draws]
    return Problem(clients, np.isin(np.arange(features), support), seed, lambda _, vector: vector)


@lru_cache(maxsize=1)
def _draw_c(seed: int, features: int, rows: int) -> tuple[Ints, list[Client]]:
    """The support, and each client's features and noise, which are the same for every theta."""
    rng = np.random.default_rng(seed)
    support = rng.choice(features, 5, replace=False)

    def normal(*shape: int) -> NDArray[Any]:
        return rng.standard_normal(shape, dtype=np.float32)

    return support, [(normal(features, rows).T, normal(rows)) for _ in range(20)]


def poisoned(federation: Federation, share: float) -> Problem:
    return replace(from_federation(federation), liars=round(share * len(federation)))


def planted_blog(archive: str, seed: int, clients: int, most_rows: int | None = None) -> Problem:
    """Eight features planted in BlogFeedback's z-scored design."""
    data = blogfeedback.load(archive)
    y, truth = data.plant(seed)
    # Some columns are collinear, and without a ridge their noise would swamp everything.
    inverse = np.linalg.inv(data.correlations + 0.01 * np.eye(len(truth)))
    shares = [rows[:most_rows] for rows in data.split(clients, seed)]
    parts = [(np.asfortranarray(data.Z[rows]), y[rows]) for rows in shares]
    return Problem(parts, truth, seed, lambda _, vectors: vectors @ inverse)


def from_real(real: RealFederation, truth: Bits, seed: int) -> Problem:
    """For methods that need whole tables: centred at each site, gaps at 0, and scaled alike."""
    centred = []
    for X, y in real.sites:
        means = np.nansum(X, axis=0) / np.maximum(np.sum(~np.isnan(X), axis=0), 1)
        centred.append((np.nan_to_num(X - means), y - y.mean()))
    X, y = (np.concatenate(part) for part in zip(*centred, strict=True))
    scales, scale = X.std(axis=0), y.std()
    correlations = X.T @ X / len(y) / np.outer(scales, scales)
    inverse = np.linalg.inv(correlations + 0.01 * np.eye(len(truth)))
    clients = [(table / scales, target / scale) for table, target in centred]
    return Problem(clients, truth, seed, lambda _, vectors: vectors @ inverse, real=real)
