"""Fixed-effect, inverse-variance meta-analysis of one-column regressions."""

from collections.abc import Iterator

import numpy as np
from scipy import stats

from flwr_support.stats.matrix import Floats
from simulations.methods.outcome import UNTUNED, Cost, Estimate, Outcome
from simulations.methods.tuning import told_the_sparsity
from simulations.moments import centred_sums
from simulations.problems import Client, Problem

_ALPHA = 0.01


def slopes(client: Client) -> tuple[Floats, Floats]:
    """Each column's slope and inverse variance, on the rows where it is observed.

    Both are 0 where there is no standard error: under three rows, a constant or a perfect fit.
    """
    rows, xx, xy, yy = centred_sums(*client)
    with np.errstate(divide="ignore", invalid="ignore"):
        slope = xy / xx
        left = yy - slope * xy
        usable = (rows > 2) & (xx > 0) & (left > 1e-9 * yy)
        return np.where(usable, slope, 0), np.where(usable, xx * (rows - 2) / left, 0)


def z_scores(problem: Problem) -> Floats:
    sent = np.array([slopes(client) for client in problem.with_gaps])
    if problem.liars:
        sent[: problem.liars] = problem.lie, np.abs(problem.lie)
    slope, weight = sent[:, 0], sent[:, 1]
    total = weight.sum(axis=0)
    return np.asarray((weight * slope).sum(axis=0) / np.sqrt(np.where(total, total, 1)))


def run(problem: Problem) -> Iterator[Outcome]:
    z, cost = z_scores(problem), Cost(1, 8 * problem.features * len(problem.clients))
    passed = np.abs(z) > stats.norm.isf(_ALPHA / problem.features / 2)
    yield Outcome(UNTUNED, "Bonferroni", passed, cost)
    yield from told_the_sparsity(problem, [Estimate("largest |z|", z, cost)])
