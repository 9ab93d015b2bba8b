"""A covariate that acts in one stratum only leaves no bias to add up over sites."""

import numpy as np
import pytest
from scipy import special, stats

from flwr_support.outcomes import OUTCOMES
from flwr_support.stats.testing.interactions import interactions
from flwr_support.stats.testing.sample import Sample
from tests.helpers import RARE

SITES = 60
ACTING = {
    "in one sex": (1, lambda age, flags: age * flags[:, 0]),
    "along a curve in one sex": (1, lambda age, flags: (age**2 - 1) * flags[:, 0]),
    "in one of four strata": (2, lambda age, flags: age * flags.all(axis=1)),
    "in one sex, among many strata": (3, lambda age, flags: age * flags[:, 0]),
}


def drawn(outcome, risk, rng):
    if outcome == "continuous":
        return risk + rng.normal(size=len(risk))
    if outcome == "binary":
        return 1.0 * (rng.random(len(risk)) < special.expit(1.5 * risk))
    death, end = rng.exponential(np.exp(-risk)), rng.uniform(0, 6, len(risk))
    return np.column_stack([np.minimum(death, end), death < end])


@pytest.mark.parametrize("outcome", ["continuous", "binary", "survival"])
@pytest.mark.parametrize("acting", ACTING)
def test_a_column_that_follows_age_as_the_target_does_is_unbiased(acting, outcome):
    rng = np.random.default_rng(0)
    count, effect = ACTING[acting]
    scores = []
    for _ in range(SITES):
        age, flags = rng.normal(size=40), rng.random((40, count)) < 0.5
        risk = effect(age, flags)
        target = OUTCOMES[outcome]().target(drawn(outcome, risk, rng))
        X = risk[:, None] + rng.normal(size=(40, 5))
        sample = Sample(X, target.adjusted_for(np.column_stack([age, flags])))
        scores.append(special.ndtri(0.5 + sample.signs(rng)).mean())
    assert stats.ttest_1samp(scores, 0).pvalue > RARE


@pytest.mark.parametrize(("rows", "numeric", "flags"), [(22, 1, 0), (40, 3, 0), (40, 2, 2)])
def test_a_small_site_affords_a_slope_for_each_level_of_a_text_covariate(rows, numeric, flags):
    rng = np.random.default_rng(0)
    numbers = rng.normal(size=(rows, numeric))
    levels = np.equal.outer(np.arange(rows) % 4, np.arange(4))
    halves = np.arange(rows)[:, None] // [4, 8][:flags] % 2 == 0  # text gives both of their levels
    covariates = np.column_stack([numbers, levels, halves, ~halves])
    target = OUTCOMES["continuous"]().target(rng.normal(size=rows)).adjusted_for(covariates)
    assert not target.design().residuals(numbers[:, :1] * levels).any()


@pytest.mark.parametrize("size", [2, 4, 5])
def test_matched_sets_get_no_slopes_of_their_own(size):
    sets = np.arange(100) // size
    flags = np.equal.outer(sets, np.arange(1, 100 // size))
    assert interactions(np.arange(100.0)[:, None], sets, flags, 50).shape == (100, 0)
