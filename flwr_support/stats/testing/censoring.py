"""Noticing that a column goes with the censoring, which biases the direction of its log-rank test.

Permutations give a score its right skew only if a column's rows are all followed alike. If not, a
site with few events leans one way, and so do the others. That adds up under a rule that adds
directions. One small site cannot see it, so each sends the direction in which each column goes with
its censoring, and the server adds those up too.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from flwr_support.stats.bits import add_up, packed_size
from flwr_support.stats.matrix import Floats, Ints
from flwr_support.stats.testing.log_rank import CensoredTarget
from flwr_support.stats.testing.sample import Sample

_CLEAR = 3  # the score of a sign test that 0.3% of the columns without any such relation exceed

# The most bias in a feature's score, for each unit of its score with the censoring. A flag in one
# or two rows of each site, which made them leave 12 to 300 times as fast, reached 0.8 and 0.46.
_BIAS_OF_SIGNS = 1.0
_BIAS_OF_GRADES = 0.5


def censoring_signs(sample: Sample, rng: np.random.Generator) -> Floats | None:
    """``Sample.signs`` with events and censored times swapped; None if no time is censored."""
    target = sample.target
    if not isinstance(target, CensoredTarget):
        return None
    swapped = target.values.copy()
    swapped[:, 1] = 1 - swapped[:, 1]
    return replace(sample, target=replace(target, values=swapped)).signs(rng)


def censoring_bias(directions: Sequence[bytes], features: int, grades: Ints | None) -> Floats:
    """How far the censoring may have moved each feature's normal score; 0 if it shows no relation.

    Parameters
    ----------
    directions : sequence of bytes
        For each site, a packed bit for each feature: whether it goes with earlier censoring.
    grades : array of shape (features,), or None
        How many sites graded each feature; None if they sent signs.
    """
    told = [bits for bits in directions if len(bits) == packed_size(features)]
    positive = add_up(told, features)
    score = np.abs(2 * positive - len(told)) / np.sqrt(max(len(told), 1))
    bias = _BIAS_OF_SIGNS * score
    if grades is not None:  # the coins of the other sites diluted that score, and not the grades
        bias = _BIAS_OF_GRADES * score * np.sqrt(len(told) / np.maximum(grades, 1))
    return np.where(score > _CLEAR, bias, 0)
