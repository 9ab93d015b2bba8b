"""Noticing that a unit's number of rows follows the target, as when the sick come more often.

The literature calls that informative cluster size. Units are then not exchangeable, and the score
of a rare column is off by up to a third of a standard deviation at a site of ten units. That has
the same sign at every site. Adjusting for the size would not mend it all, would halve the scores of
columns that stay with a patient, and would select those that only bring more visits.

One small site cannot see it, so each sends a coarse score, and the server adds them up.
"""

from collections.abc import Sequence

import numpy as np
from scipy import special

from flwr_support.stats.matrix import Floats, Ints, standardised
from flwr_support.stats.models.units import Units
from flwr_support.stats.testing.target import Target

_LARGEST = 2  # of a site's scores; it tells little, and no one site can raise the alarm
_DRAWS = 32  # of a row from each unit; more would hardly steady their mean
_FALSE_ALARMS = 0.005  # for a whole federation
_FEWEST_SITES = 5  # over fewer, the bias does not add up to much
_BIAS = 1 / 3  # of one site's normal score, at the most
_HARMLESS = 1  # a bound on the bias of a federation's normal score that needs no warning


def size_score(target: Target, rng: np.random.Generator) -> int:
    """From -2 to 2: a rounded normal score for the correlation of the units' sizes and targets.

    A unit stands for one of its rows at random, whose law, unlike their mean's, does not change
    with their number (Hoffman, Sen and Weinberg, Biometrika, 2001).
    """
    if target.units is None:
        return 0
    units = Units(target.units)
    places = rng.integers(units.sizes[:, None], size=(len(units.sizes), _DRAWS))
    drawn = target.scores[units.order[units.starts[:, None] + places]]  # shape (units, draws)
    correlation = np.mean(standardised(np.log(units.sizes)) @ standardised(drawn))
    z = np.clip(correlation * np.sqrt(len(units.sizes) - 1), -_LARGEST, _LARGEST)
    return int(np.floor(z + rng.random()))  # rounded at random, which keeps its mean


def size_scores(targets: Sequence[Target], rng: np.random.Generator) -> bytes:
    """A signed byte with the ``size_score`` of each class, or of the one target.

    Nothing if no unit has several rows.
    """
    if targets[0].size == len(targets[0].values):
        return b""
    return np.array([size_score(target, rng) for target in targets], np.int8).tobytes()


def sizes_follow_target(told: Sequence[bytes], classes: int) -> bool:
    """Whether the sites' ``size_scores`` lean one way for a class, by more than chance explains."""
    scores = [np.frombuffer(own, np.int8) for own in told if len(own) == classes]
    if len(scores) < _FEWEST_SITES:
        return False
    sums = np.clip(scores, -_LARGEST, _LARGEST).sum(axis=0)
    critical = -special.ndtri(_FALSE_ALARMS / classes / 2)
    return bool(np.abs(sums).max() > critical * np.sqrt(len(scores)))


def periods_bias(sites: Ints) -> Floats:
    """How far periods of follow-up may move the normal score of a feature that so many sites test.

    An event ends a period, so their number always goes with the target. 0 stands for no matter.
    """
    bias = _BIAS * np.sqrt(sites)
    return np.where(bias > _HARMLESS, bias, 0)
