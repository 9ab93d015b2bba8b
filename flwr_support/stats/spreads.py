"""Finding sites that seem to measure a column in other units, from their standard deviations.

Other units multiply a column's standard deviation and its root mean square by one factor, and so
shift both logarithms. A site is suspect if it is an outlier among the sites' logarithms. Real sites
differ far less in the root mean square, so that is compared wherever the means are known.

The slope on the target moves by the inverse factor, but is too noisy to help. This is a rule of
thumb, and has no error rate. Its constants were set on the stroke, heart and Ames tables and on
nine from R's packages.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from flwr_support.stats.matrix import Bits, Floats

_FEWEST_ROWS = 10
"""With fewer, a standard deviation says too little."""
_LEAST_FACTOR = 1.7
"""Most changes of units are larger, and many differences between sites are not."""
_DEVIATIONS_OF_SPREAD = 4
_DEVIATIONS_OF_SIZE = 3
"""By which an outlier lies from the other sites, plus half the logarithm of the number of sites."""
_USUAL_DEVIATION = 0.12
"""That between sites' logarithms is shrunk towards this, since a few may agree by chance."""
_USUAL_WEIGHT = 2
"""In sites."""
_USUAL_SHIFT = 0.3
"""Of a site's mean, in standard deviations. It takes the place of the above where it is less."""
_NOISY_ROWS = 50
"""At which sampling adds as much to a logarithm's variance as real differences do."""
_LARGEST_OF_INDICATOR = 0.6
"""The standard deviation of zeros and ones is at most 0.5, and is known only roughly."""
_LEAST_OF_INDICATOR = 0.5
"""Over the root of the rows. A single one among zeros gives twice that."""


@dataclass(frozen=True)
class OddSpread:
    """Sites whose standard deviation of a column is about ``factor`` times that of the others."""

    feature: str | None
    """None for the target."""
    sites: tuple[str, ...]
    factor: float


def odd_spreads(
    features: Sequence[str | None],
    sites: Sequence[str],
    spreads: Floats,
    rows: Floats,
    means: Floats,
) -> list[OddSpread]:
    """The columns that some sites seem to hold in other units.

    Parameters
    ----------
    spreads, rows : arrays of shape (sites, features)
        Standard deviations, and the rows behind them. A spread of 0 or NaN is unknown.
    means : array of shape (sites, features)
        NaN where they are not known.
    """
    found = []
    known = np.isfinite(spreads) & (spreads > 0) & (rows >= _FEWEST_ROWS)
    for j, feature in enumerate(features):
        told = np.flatnonzero(known[:, j])
        spread = spreads[told, j]
        if len(told) < 2 or _may_be_indicator(spread, rows[told, j]):
            continue
        size = np.hypot(spread, means[told, j])
        if np.isfinite(size).all():
            usual = min(_USUAL_DEVIATION, _USUAL_SHIFT * np.median(spread / size))
            odd = _outliers(np.log(size), rows[told, j], usual, _DEVIATIONS_OF_SIZE)
        else:
            size = spread
            odd = _outliers(np.log(size), rows[told, j], _USUAL_DEVIATION, _DEVIATIONS_OF_SPREAD)

        # Both must move, unlike in a narrow population or a column that is mostly filled in.
        factors = np.array([values / np.median(values[~odd]) for values in (spread, size)])
        for moved in (factors >= _LEAST_FACTOR, factors <= 1 / _LEAST_FACTOR):
            named = odd & moved.all(axis=0)
            if named.any():
                names = tuple(sorted(sites[at] for at in told[named]))
                factor = np.median(factors[0, named])
                found.append(OddSpread(feature, names, float(f"{factor:.2g}")))
    return found


def _may_be_indicator(spreads: Floats, rows: Floats) -> bool:
    """Whether it may be 0 and 1 everywhere, so that its spread only tells how rare a value is."""
    least = _LEAST_OF_INDICATOR / np.sqrt(rows)
    return bool(((least <= spreads) & (spreads <= _LARGEST_OF_INDICATOR)).all())


def _outliers(logs: Floats, rows: Floats, usual: float, deviations: float) -> Bits:
    """At most half of the sites, by a forward search.

    Sites join in order of their distance from the median. Once half have joined, the first that
    lies too far from the weighted mean of those before it is an outlier, and so are all after it.
    Of two sites in the middle, the larger is the median.
    """
    weights = rows / (rows + _NOISY_ROWS)
    middle = np.argsort(logs)[[(len(logs) - 1) // 2, len(logs) // 2]]
    residuals = logs - logs[middle[rows[middle].argmax()]]
    order = np.argsort(np.abs(residuals) * np.sqrt(weights))
    residuals = residuals[order]
    weights = weights[order]

    joined = np.arange(1, len(logs))
    totals = np.cumsum(weights)[:-1]
    centres = np.cumsum(weights * residuals)[:-1] / totals
    squares = np.cumsum(weights * residuals**2)[:-1] - totals * centres**2
    variances = (squares + _USUAL_WEIGHT * usual**2) / (joined - 1 + _USUAL_WEIGHT)
    errors = np.sqrt(variances * (1 / weights[1:] + 1 / totals))
    too_far = np.abs(residuals[1:] - centres) > (deviations + np.log(len(logs)) / 2) * errors

    odd = np.zeros(len(logs), dtype=bool)
    odd[order[1:]] = np.logical_or.accumulate(too_far & (2 * joined >= len(logs)))
    return odd
