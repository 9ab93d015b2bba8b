"""Power and error rates over seeds. ``python -m simulations recovery`` measures them finely."""

import numpy as np
import pytest

from flwr_support import select
from simulations.experiments.recovery import CASES, skewed_null, synthetic
from simulations.problems import scenario_b
from tests.helpers import at_least, at_most


@pytest.mark.parametrize(
    ("case", "share", "runs"),
    [
        ("A, median, 200 x 25", 0.9, 8),
        ("A, sign, 200 x 8", 0.9, 8),
        ("A, graded, 200 x 5, trusting", 0.9, 6),
        ("A, median, 14 x 100, s = 3", 0.9, 30),
        ("A, median, 3 x 1,000", 0.9, 10),
        ("A, median, 200 x 100, 30% lie", 0.9, 5),
        ("B, refine, 5 x 500, s = 10", 0.95, 3),
    ],
)
def test_exact_recovery(case, share, runs):
    trials = [CASES[case].trial(seed) for seed in range(runs)]
    assert sum(np.array_equal(r.support, truth) for r, truth in trials) >= at_least(runs, share)
    assert np.median([result.rounds for result, _ in trials]) == (5 if "refine" in case else 1)


def test_no_threshold_rescues_the_papers_rule_from_correlation():
    for seed in range(2):
        federation = scenario_b(seed)
        clients = list(federation)
        # A feature is selected exactly when lam is below its upper median.
        medians = np.sort([np.abs(y @ X) / len(y) for X, y in clients], axis=0)[100]
        lam = medians[federation.support].min() * (1 - 1e-9)
        assert select(clients, lam=lam).support.sum() > 5


@pytest.mark.parametrize("rule", ["median", "sign"])
def test_the_error_rate_holds_on_skewed_sparse_data(rule):
    hits = sum(skewed_null(seed, rule=rule, alpha=0.2)[0].support.any() for seed in range(60))
    assert hits <= at_most(60, 0.2)


@pytest.mark.parametrize("rule", ["median", "sign"])
@pytest.mark.parametrize(
    "faults",
    [
        {"attack": "ones"},
        {"attack": "random"},
        {"attack": "collude"},
        {"attack": "ones", "dropouts": 0.15, "stragglers": 0.1},
    ],
    ids=["ones", "random", "collude", "dropouts"],
)
def test_the_error_rate_holds_against_liars(rule, faults):
    size = {"clients": 40, "rows": 10, "features": 20, "sparsity": 0}
    terms = {"faults": faults | {"attackers": 0.3}, "rule": rule, "alpha": 0.1}
    results = (synthetic(size, seed, max_faulty=0.3, **terms)[0] for seed in range(40))
    assert sum(result.support.any() for result in results) <= at_most(40, 0.1)


def test_liars_beyond_the_allowance_do_break_it():
    size = {"clients": 40, "rows": 10, "features": 20, "sparsity": 0}
    result, _ = synthetic(size, 0, faults={"attackers": 0.4, "attack": "ones"}, max_faulty=0)
    assert result.support.sum() > 10
