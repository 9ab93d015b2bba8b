"""Noticing that the samples' totals follow the target, as when cases were sequenced deeper.

Every feature of such a table is related to the target. But the sum of an ordinary table's columns
follows its target too. So the table must also look like counts, with features that rise in
proportion to the total. Each site judges that for itself, and the server adds up their scores.
"""

from collections.abc import Sequence
from itertools import zip_longest
from typing import Any

import numpy as np
from scipy import special

from flwr_support.inputs.dataset import Dataset
from flwr_support.inputs.features import Features
from flwr_support.inputs.normalizing import measured
from flwr_support.inputs.question import Question
from flwr_support.stats.matrix import (
    Bits,
    Floats,
    centred,
    dense_columns,
    mean_filled,
    standardised,
    unit_columns,
)
from flwr_support.stats.testing.sample import Sample
from flwr_support.stats.totals import row_totals

LARGEST_SCORE = 5
"""That a site tells. Alone, it is enough for a warning among dozens of classes."""

_ONE_SITE = 0.01  # the level of the test where one site looks at its own few rows
_ALL_SITES = 0.001
_LEAST_SITES = 1 / 3  # whose tables look like counts; a few small ordinary ones do so by chance
_ROUNDED_VARIANCE = 1 + 1 / 12  # of a standard normal score that is rounded to a whole number

_FEWEST_COUNTS = 20  # columns, if they hold whole numbers
_FEWEST_INTENSITIES = 50  # columns, if they do not
_MOST_COLUMNS = 0.9  # a few clinical ones may stand among the counts
_WITNESSES = 200  # columns that stand for all
_GLIMPSED_ROWS = 32  # are read first, which spares an ordinary table any copy
_SAMPLED_ROWS = 300  # are enough to tell what kind of table it is
_ABOVE_A_SCORE = 10  # questionnaires' items and yes-or-no columns stay within this
_LEAST_ABOVE = 0.1  # the share of columns that must exceed it
_LEAST_VARIATION = 0.2  # of the totals, relative to their mean; people's sizes and scores vary less
_LEAST_IF_WIDE = 0.1  # the same, in a table with more columns than a battery of tests has
_WIDE = 100
_PROPORTIONAL = (0.6, 1.4)  # the median elasticity; 1 is exact proportion
_RISING = 0.3  # the elasticity that nearly all columns exceed,
_NOISE = 1.3  # but for this share of them, over the root of the rows
_MANY_ZEROS = 0.1  # with this share of the cells, normalising leaves some of the totals' effect


def depth_warning(normalize: str) -> str:
    """What to tell if ``totals_follow_target``."""
    if normalize == "total":
        return (
            "The samples' totals follow the target, and many values are 0. A rare feature is found "
            "more often in a deep sample, even with --normalize, and can be selected for that "
            "alone. Drop the rare features, or put the log of the total in a column for --adjust."
        )
    return (
        "The samples' totals follow the target, and the features rise with them, as when one group "
        "was sequenced deeper. Any feature can be selected for that alone; --normalize total "
        '(normalize="total") compares shares of the total instead.'
    )


def depth_scores(data: Dataset, features: Features, question: Question) -> list[int]:
    """How one site's totals go with its target, as a rounded normal score for each class.

    There are none unless such a relation could mislead the vote.
    """
    if data.totals is None:
        totals = _totals_of_counts(data, features, question)
    else:
        sampled, _ = _sampled(data, features, question)
        totals = data.totals if np.sum(sampled == 0) > _MANY_ZEROS * sampled.size else None
    if totals is None:
        return []
    scores = np.clip(_scores(data, mean_filled(totals), question), -LARGEST_SCORE, LARGEST_SCORE)
    return [round(score) for score in scores.tolist()]


def totals_follow_target(told: Sequence[Sequence[int]], sites: int) -> bool:
    """By Stouffer's sum of the ``depth_scores`` or, for sites that differ, their sum of squares.

    ``told`` has the scores of those of the ``sites`` that have any.
    """
    if len(told) < _LEAST_SITES * sites:
        return False
    scores = np.array(list(zip_longest(*told, fillvalue=0)))  # of shape (classes, sites)
    p_values = [2 * special.ndtr(-np.abs(scores.sum(axis=1)) / np.sqrt(len(told)))]
    if len(told) > 1:
        p_values.append(special.chdtrc(len(told), (scores**2).sum(axis=1) / _ROUNDED_VARIANCE))
    level = _ONE_SITE if sites == 1 else _ALL_SITES
    return bool(np.min(p_values) * np.size(p_values) < level)  # with Bonferroni's correction


def _totals_of_counts(data: Dataset, features: Features, question: Question) -> Floats | None:
    """The rows' totals, if they vary and the table looks like counts that rise with them."""
    every = np.arange(len(data.positions))
    if len(every) < _FEWEST_COUNTS:
        return None
    glimpse = dense_columns(data.X, _spaced(every, _WITNESSES), _GLIMPSED_ROWS)
    if not (glimpse > _ABOVE_A_SCORE).any():
        return None
    sampled, columns = _sampled(data, features, question)
    if not _could_be_counts(sampled, int(columns.sum())):
        return None
    totals = row_totals(data.X, columns)
    if not np.isfinite(totals).any() or np.isinf(totals).any():
        return None
    totals = mean_filled(totals)
    least = _LEAST_IF_WIDE if features.count >= _WIDE else _LEAST_VARIATION
    if totals.min() < 0 or totals.std() <= least * totals.mean():
        return None
    return totals if _rise_with(mean_filled(sampled), _spaced(totals, _SAMPLED_ROWS)) else None


def _sampled(data: Dataset, features: Features, question: Question) -> tuple[Floats, Bits]:
    """Some rows of some of the measurements; and which columns are measurements."""
    columns = measured(data.X, data.positions, features, question, data.indicators)
    witnesses = _spaced(np.flatnonzero(columns), _WITNESSES)
    return dense_columns(_spaced(data.X, _SAMPLED_ROWS), witnesses), columns


def _spaced(rows: Any, most: int) -> Any:
    return rows[:: 1 + rows.shape[0] // most]


def _could_be_counts(witnesses: Floats, width: int) -> bool:
    if width < _FEWEST_COUNTS:
        return False
    values = np.nan_to_num(witnesses)
    whole = (values == np.rint(values)).all(axis=0).mean() >= _MOST_COLUMNS
    unsigned = (values >= 0).all(axis=0).mean() >= _MOST_COLUMNS
    above = (values > _ABOVE_A_SCORE).any(axis=0).mean() >= _LEAST_ABOVE
    return bool(unsigned and above and (whole or width >= _FEWEST_INTENSITIES))


def _rise_with(values: Floats, totals: Floats) -> bool:
    """Whether nearly all columns rise with the totals, and a typical one in proportion.

    A column's elasticity is the percentage by which it rises when the others' sum rises by one.
    """
    values = values[:, values.min(axis=0) >= 0]
    rest = totals[:, None] - values
    usable = (np.ptp(values, axis=0) > 0) & (np.ptp(rest, axis=0) > 0) & (rest.mean(axis=0) > 0)
    if not usable.any():
        return False
    own = values[:, usable] / values[:, usable].mean(axis=0) - 1
    others = rest[:, usable] / rest[:, usable].mean(axis=0) - 1
    elasticities = (own * others).sum(axis=0) / (others**2).sum(axis=0)
    nearly_all = np.mean(elasticities > _RISING) >= _MOST_COLUMNS - _NOISE / np.sqrt(len(values))
    return bool(nearly_all and _PROPORTIONAL[0] <= np.median(elasticities) <= _PROPORTIONAL[1])


def _scores(data: Dataset, totals: Floats, question: Question) -> Floats:
    """Partial correlations of the log totals with the target, times the root of the size."""
    outcome = question.outcome
    logs = np.log(totals + totals.mean() / 100)[:, None]  # an empty sample is no infinite outlier
    samples = outcome.samples(Sample(logs, outcome.target(data.y), False), directed=True)
    columns = standardised(np.column_stack([logs, *(sample.target.scores for sample in samples)]))
    freedom = data.size - 1
    if data.covariates is not None:
        design = centred(mean_filled(data.covariates))
        coef, _, rank, _ = np.linalg.lstsq(design, columns, rcond=None)
        columns = unit_columns(columns - design @ coef, least=1e-6)
        freedom = max(freedom - int(rank), 0)
    return np.asarray(columns[:, 0] @ columns[:, 1:] * np.sqrt(freedom))
