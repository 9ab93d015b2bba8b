"""Matched sets beside a numeric covariate: resamples keep each set's number of cases."""

from itertools import product

import numpy as np
import pytest
from scipy import special, stats

from flwr_support.outcomes import OUTCOMES
from flwr_support.stats.testing.bernoulli import ConditionalBernoulli
from flwr_support.stats.testing.sample import Sample
from tests.helpers import RARE


def test_draws_follow_the_law_given_each_small_stratum_s_cases():
    strata = np.array([0, 1, 0, 2, 1, 0, 0, 2] + [3] * 30)
    cases = np.arange(38) < 3
    p = np.linspace(0.9, 0.1, 38) ** 3
    draws = ConditionalBernoulli(p, cases, strata).draw(np.random.default_rng(0), 5000)
    for stratum, total in enumerate([2, 1, 0]):
        assert (draws[:, strata == stratum].sum(axis=1) == total).all()
    assert draws[:, strata == 3].sum(axis=1).std() > 1

    first = strata == 0
    patterns = np.array([one for one in product([0, 1], repeat=4) if sum(one) == 2])
    law = stats.bernoulli.pmf(patterns, p[first]).prod(axis=1)
    seen = (draws[:, None, first] == patterns).all(axis=2).sum(axis=0)
    assert stats.chisquare(seen, 5000 * law / law.sum()).pvalue > RARE


@pytest.mark.parametrize("size", [2, 3])
def test_matched_sets_and_a_numeric_covariate_keep_the_spread_of_null_scores(size):
    rng = np.random.default_rng(0)
    sets = np.equal.outer(np.arange(90) // size, np.arange(90 // size))
    scores = []
    for _ in range(30):
        age = rng.normal(size=90)
        risk = np.reshape(age + rng.gumbel(size=90), (-1, size))
        case = 1.0 * np.ravel(risk == risk.max(axis=1, keepdims=True))
        target = OUTCOMES["binary"]().target(case).adjusted_for(np.column_stack([age, sets]))
        X = age[:, None] + rng.normal(size=(90, 60))
        scores.append(special.ndtri(0.5 + Sample(X, target).signs(rng)))
    assert np.std(scores) == pytest.approx(1, abs=0.08)  # free draws give 1.22 and 1.14
