"""The binomial arithmetic of votes that are one bit each."""

import math

import numpy as np
from scipy import special

from flwr_support.stats.matrix import Floats


def share_of(share: float, sites: int) -> int:
    """floor(share * sites), unharmed by 0.29 * 100 being just under 29."""
    return math.floor(share * sites + 1e-9)


def median_level(sites: int, liars: int, risk: float) -> float:
    """The largest chance of a vote at which honest sites and liars reach half with ``risk``."""
    honest, votes = sites - liars, math.ceil(sites / 2) - liars
    # The margin keeps rounding from costing a vote at the exact boundary.
    return float(special.betaincinv(votes, honest - votes + 1, risk)) * (1 - 1e-9)


def tails(sites: int, liars: int, chance: float) -> Floats:
    """The chance of at least 0, 1, ... ``sites`` votes, if every liar gives one."""
    result = np.ones(sites + 1)
    if (honest := sites - liars) > 0:
        votes = np.arange(1, honest + 1)
        result[liars + 1 :] = special.betainc(votes, honest - votes + 1, chance)
    return result
