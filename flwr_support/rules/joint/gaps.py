"""Telling the server how patchy the columns are that may drive the target.

Where a site fails to see that a patchy driver resembles another column, it tests that column on the
rows that lack the driver too. The bias from that grows with the odds that a value is missing, and
``doubts.py`` allows for it.
"""

import numpy as np

from flwr_support.rules.joint.control_variables import critical_correlation
from flwr_support.rules.joint.terms import thin_columns
from flwr_support.stats.matrix import Bits, dense_columns, mean_filled, standardised
from flwr_support.stats.testing.sample import Sample

SUSPECT = 0.2
"""The p-value with the target within which a column with holes may be a driver."""

_PATCHY = 0.25  # the share of its values beyond which a column lacks many
_STEP = 5  # percentage points, to which a site rounds


def patchy_columns(sample: Sample) -> Bits:
    return np.asarray(sample.missing > _PATCHY * sample.rows)


def largest_gap(sample: Sample) -> int:
    """The percentage of values that the patchiest possible driver lacks; 0 if none is patchy."""
    columns = np.flatnonzero(patchy_columns(sample) & ~thin_columns(sample))
    if not len(columns):
        return 0
    x = standardised(mean_filled(dense_columns(sample.X, columns)))
    correlations = standardised(sample.target.scores[:, None])[:, 0] @ x
    is_suspect = np.abs(correlations) > critical_correlation(sample.rows, 1, SUSPECT)
    percent = 100 * sample.missing[columns[is_suspect]].max(initial=0) / sample.rows
    return _STEP * round(float(percent) / _STEP)
