import numpy as np
import pytest
from statsmodels.duration.hazard_regression import PHReg

from flwr_support.stats.survival import RiskSets

RNG = np.random.default_rng(0)
Z, STRATA = RNG.normal(size=(600, 2)), RNG.integers(0, 3, 600)
TIMES = np.ceil(10 * RNG.exponential(np.exp(STRATA / 2 - Z @ [0.8, -0.4])))  # with ties
EVENTS = RNG.random(600) < 0.7
COX = PHReg(TIMES, Z, status=EVENTS, strata=STRATA)


def test_log_rank_scores_give_the_score_of_coxs_model():
    scores = RiskSets(TIMES, EVENTS, STRATA).log_rank_scores()
    assert scores @ Z == pytest.approx(COX.score(np.zeros(2)))


def test_relative_risks_are_those_of_statsmodels():
    risks = RiskSets(TIMES, EVENTS, STRATA).relative_risks(Z)
    assert np.log(risks) == pytest.approx(Z @ COX.fit().params, abs=0.005)


def test_an_event_is_censored_later_in_its_own_stratum():
    rows = RiskSets(TIMES, EVENTS, STRATA).censored_with(RNG.random((20, 600)))
    assert (STRATA[rows] == STRATA).all()
    assert (TIMES[rows] >= TIMES).all()
    assert (rows[:, ~EVENTS] == np.flatnonzero(~EVENTS)).all()
    last = np.array([TIMES[stratum == STRATA].max() for stratum in range(3)])
    assert (~EVENTS[rows] | (TIMES[rows] == last[STRATA])).all()
