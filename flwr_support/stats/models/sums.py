"""The sufficient statistics of least squares with one intercept per site.

Each site centres its columns on its own means. Least squares on the sum of those cross-products is
the within estimator of panel data, and equals a fit to the pooled rows with a dummy for each site.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from flwr_support.errors import ProtocolError
from flwr_support.stats.matrix import LARGEST, Bits, Floats, Ints, centred
from flwr_support.stats.models.linalg import symmetric, upper
from flwr_support.stats.models.units import Units, independent_rows

MOST_ROWS = 1e10
"""No site plausibly has more."""

_WITHHELD = -1.0  # as an absent column's mean, which servers of every release ignore
_ROUNDING = 1e-8  # by which a correlation, or an eigenvalue of correlations, may be off


@dataclass(frozen=True)
class Sums:
    """One site's sums over k candidate columns and, last, the target.

    Attributes
    ----------
    rows : int
    present : array of shape (k + 1,)
        Whether the site has the column. An absent one has zeros everywhere else, except
        that its mean tells whether it is ``withheld``.
    means : array of shape (k + 1,)
    products : array of shape (k + 1, k + 1)
        Centred cross-products.
    """

    rows: int
    present: Bits
    means: Floats
    products: Floats

    @classmethod
    def of(cls, values: Floats, present: Bits, units: Ints | None = None) -> "Sums":
        """Summarise ``values``, of shape (rows, k + 1). Rows of one unit are decorrelated."""
        deviations = centred(values)
        means = values[0] - deviations[0]
        rows = deviations if units is None else independent_rows(deviations, Units(units))
        return cls(len(rows), present, means, rows.T @ rows)

    @property
    def withheld(self) -> Bits:
        """The absent columns that the site has, but keeps back for its ``min_cell``."""
        return np.asarray(~self.present & (self.means == _WITHHELD))

    def telling_withheld(self, candidates: Bits) -> "Sums":
        """With these of its absent candidates marked as withheld."""
        means = self.means.copy()
        means[np.flatnonzero(candidates)] = _WITHHELD
        return replace(self, means=means)

    def p_values(self) -> Floats:
        """Each candidate's one-sided test for a positive correlation; NaN where it is constant.

        For Pearson's r, t = r sqrt(f / (1 - r²)) has Student's law with f = rows - 2.
        """
        scale = np.sqrt(np.diag(self.products))
        freedom = self.rows - 2
        with np.errstate(divide="ignore", invalid="ignore"):
            r = np.clip(self.products[-1, :-1] / scale[:-1] / scale[-1], -1, 1)
            t = r * np.sqrt(freedom / (1 - r**2))
            return np.asarray(special.stdtr(freedom, -t))

    @staticmethod
    def size(candidates: int) -> int:
        """The length of ``to_bytes``."""
        width = candidates + 1
        return 8 * (1 + 2 * width + width * (width + 1) // 2)

    def to_bytes(self) -> bytes:
        """The fields in order, as little-endian float64; of the products, the upper triangle."""
        values = np.concatenate([[self.rows], self.present, self.means, upper(self.products)])
        return values.astype("<f8").tobytes()

    @classmethod
    def from_bytes(cls, payload: bytes | memoryview, candidates: int) -> "Sums":
        """Decode sums, and raise ``ProtocolError`` unless some real rows could have given them."""
        if len(payload) != cls.size(candidates):
            raise ProtocolError(
                f"wrong length: {len(payload)} bytes of sums, not {cls.size(candidates)}"
            )
        values = np.frombuffer(payload, dtype="<f8")
        if not np.isfinite(values).all():
            raise ProtocolError("non-finite sums")
        width = candidates + 1
        (rows,), present, means, triangle = np.split(values, [1, 1 + width, 1 + 2 * width])
        if rows != round(rows) or not 2 <= rows <= MOST_ROWS:
            raise ProtocolError("impossible sums: the row count is not plausible")
        if np.abs(means).max() > LARGEST or np.abs(triangle).max() > rows * (2 * LARGEST) ** 2:
            raise ProtocolError("impossible sums: values too large to add up")
        products = symmetric(triangle)
        absent = present == 0
        if absent[-1] or (present[~absent] != 1).any() or products[absent].any():
            raise ProtocolError("impossible sums: they contradict the columns marked absent")
        _check_products(products, int(rows))
        return cls(int(rows), ~absent, means, products)


def _check_products(products: Floats, rows: int) -> None:
    """Centred cross-products are positive semidefinite, and their rank is below the rows."""
    squares = np.diag(products)
    varying = squares > 0
    if products[~varying].any():
        raise ProtocolError("impossible sums: a negative variance, or covariance without variance")
    if not varying.any():
        return
    scale = np.sqrt(squares[varying])
    with np.errstate(over="ignore"):
        correlations = products[np.ix_(varying, varying)] / scale / scale[:, None]
    if np.abs(correlations).max() > 1 + _ROUNDING:
        raise ProtocolError("impossible sums: a correlation beyond 1")
    eigenvalues = np.linalg.eigvalsh(correlations)
    if eigenvalues[0] < -_ROUNDING:
        raise ProtocolError("impossible sums: no data has these correlations")
    if np.count_nonzero(eigenvalues > _ROUNDING) >= rows:
        raise ProtocolError("impossible sums: they need more rows than are claimed")


class PooledSums:
    """The sums of several sites, over k candidates and the target.

    Attributes
    ----------
    products : array of shape (k + 1, k + 1)
        Cross-products within sites: each site is centred on its own means.
    means : array of shape (k + 1,)
        Over the rows of the sites that have the column.
    freedom : int
        Degrees of freedom: the rows, less one for each site's intercept.
    """

    def __init__(self, candidates: int) -> None:
        self.products = np.zeros((candidates + 1, candidates + 1))
        self.means = np.zeros(candidates + 1)
        self.freedom = 0
        self._rows = np.zeros(candidates + 1)

    def add(self, sums: Sums) -> None:
        """Take in one more site."""
        rows = sums.rows * sums.present
        self._rows += rows
        self.means += (sums.means - self.means) * (rows / np.maximum(self._rows, 1))
        self.products += sums.products
        self.freedom += sums.rows - 1
