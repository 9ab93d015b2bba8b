"""Letting a numeric covariate act differently in each stratum, as age may in men and in women.

If both the target and a column follow age in one sex only, a common slope leaves some of that in
both residuals. The bias has the same sign at every site, and so adds up.
"""

import numpy as np

from flwr_support.stats.matrix import Bits, Floats, Ints, column_sums, standardised
from flwr_support.stats.models.design import curves
from flwr_support.stats.models.stepwise import independent_columns

_FEW_FLAGS = 10  # as of sex, smoking and a stage; more are rather batches or matched sets
_SHARE = 0.5  # of the spare degrees of freedom, which the groups' own slopes may take
_SHARE_AMONG_MANY = 0.25  # with more flags, where a slope is less likely to differ
_MOST_SLOPES = 60  # beyond them, fitting would take longer than testing
_ROWS_PER_GROUP = 3  # for a slope of its own; fewer would have no residual left
_ROWS_AMONG_MANY = 6  # with more flags; in a matched set, a slope would leave little else
_MOST_ROWS = 900  # that count towards the groups' curves, which is ten knots among them all


def interactions(covariates: Floats, strata: Ints, flags: Bits, spare: float) -> Floats:
    """Products of the covariates, and of a coarse spline of them, with indicators of groups.

    The groups are the strata, if there are rows enough for all of them. Otherwise they are the
    flags that make up the strata, as many as fit, and the most evenly split first.

    Parameters
    ----------
    covariates : array of shape (rows, covariates)
    strata : array of shape (rows,)
    flags : array of shape (rows, flags)
    spare
        The degrees of freedom that the covariates leave.

    Returns
    -------
    array of shape (rows, terms)
    """
    rows, count = covariates.shape
    ones = column_sums(flags)
    rarer = np.minimum(ones, rows - ones)
    are_few = np.count_nonzero(rarer) <= _FEW_FLAGS
    share = _SHARE if are_few else _SHARE_AMONG_MANY
    least_rows = _ROWS_PER_GROUP if are_few else _ROWS_AMONG_MANY
    most = int(min(share * max(spare, 0), _MOST_SLOPES) / count)
    if strata.max() <= most and rows >= least_rows * (strata.max() + 1):
        groups = np.equal.outer(strata, np.arange(1, strata.max() + 1))
    else:
        evenest = np.argsort(-rarer, kind="stable")[: 2 * most]
        groups = flags[:, evenest[rarer[evenest] >= least_rows]]
        # A text column's last level follows from its others, and would only take up room.
        z = standardised(groups.astype(np.float64))
        groups = groups[:, independent_columns(z.T @ z, most)]
    # Knots grow with the root of the rows, so each of G groups gets a G-th of the common curve's.
    rows_each = min(spare / count, _MOST_ROWS) / (groups.shape[1] + 1) ** 2
    terms = np.hstack([covariates, curves(covariates, rows_each)])
    return np.reshape(terms[:, :, None] * groups[:, None], (rows, -1))
