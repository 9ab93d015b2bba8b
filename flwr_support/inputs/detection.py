"""Noticing features that were measured in one group of the target only.

A site tests a feature on the rows that have it. If those are all cases, it has nothing to compare,
though a protein that no control shows may be the finding that matters most.
"""

from collections.abc import Iterable

import numpy as np
from scipy import special

from flwr_support.base.wording import listing
from flwr_support.inputs.dataset import Dataset
from flwr_support.inputs.question import Question
from flwr_support.outcomes.outcome import units_among
from flwr_support.stats.matrix import Bits, Floats, Ints

LEVELS = np.array([0.125, 0.01, 1e-4, 1e-8])
"""A site's sign for a feature is the number of these that its p-value reaches."""

_MOST_GROUPS = 50  # values of a target; more make it a quantity
_NEARLY = 1 / 9  # the most that the other groups have of the one's values, in number and in rate
_FALSE_ALARMS = 0.01  # for all features together


def one_group_warning(names: Iterable[str]) -> str:
    return (
        "Measured in one group of the target only, or nearly so, at some or all sites: "
        f"{listing(names, 10)}. A test compares the rows that have a value, so it cannot show that "
        "difference. If a missing value means 'not detected', fill it with a low one."
    )


def one_group_signs(data: Dataset, question: Question, min_cell: int) -> Ints:
    """For each of a site's columns, how clearly its values lie in one group: from 0 to 4.

    The p-value is that of Fisher's exact test, times the number of groups. In so lopsided a table,
    the observed count has nearly all of the tail's probability, and stands for it.

    A sign is 0 unless ``min_cell`` people of that group have a value, and as many others lack one.
    """
    signs = np.zeros(len(data.positions), np.intp)
    if not data.has_missing:
        return signs
    events = question.outcome.events(data.y)
    _, groups, sizes = np.unique(
        data.y if events is None else events, return_inverse=True, return_counts=True
    )
    if not 1 < len(sizes) <= _MOST_GROUPS:
        return signs
    observed = ~np.isnan(data.X)
    counts = np.array([observed[groups == group].sum(axis=0) for group in range(len(sizes))])
    fullest = counts.argmax(axis=0)
    inside = counts.max(axis=0)
    outside = counts.sum(axis=0) - inside
    size = sizes[fullest]
    others = len(groups) - size

    log_p = _log_choose(size, inside) + _log_choose(others, outside)
    log_p -= _log_choose(size + others, inside + outside)
    lopsided = outside <= _NEARLY * inside * np.minimum(1, others / size)
    signs[lopsided] = (len(sizes) * np.exp(log_p[lopsided, None]) <= LEVELS).sum(axis=1)
    for column in np.flatnonzero(signs):
        member = groups == fullest[column]
        cells = member & observed[:, column], ~member & ~observed[:, column]
        if min(units_among(rows, data.units) for rows in cells) < min_cell:
            signs[column] = 0
    return signs


def in_one_group(reached: Ints, sites: int, untested: Bits) -> Bits:
    """The features that more sites have a sign for than chance explains, by a binomial test.

    Parameters
    ----------
    reached : array of shape (levels, features)
        How many of the ``sites`` reached each of ``LEVELS``.
    untested : array of shape (features,)
        Those that no site could test. That has some cause, so one site's sign will do.
    """
    p_values = special.bdtrc(reached - 1, sites, LEVELS[:, None]).min(axis=0)
    beyond_chance = p_values <= _FALSE_ALARMS / len(untested)
    return np.asarray(beyond_chance | (untested & (reached[0] > 0)))


def _log_choose(n: Ints, k: Ints) -> Floats:
    return np.asarray(-np.log1p(n) - special.betaln(k + 1, n - k + 1))
