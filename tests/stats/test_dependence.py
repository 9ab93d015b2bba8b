import numpy as np
import pytest
from scipy import signal, sparse
from statsmodels.stats.stattools import durbin_watson

from flwr_support.stats.testing import dependence as module
from flwr_support.stats.testing.dependence import dependence, dependent_sites
from tests.helpers import assert_rate_at_most, at_least


def visits(rng, shuffled):
    patient = np.arange(200) // 5
    table = rng.normal(size=(40, 6))[patient] + 0.7 * rng.normal(size=(200, 6))
    table[:, 1] = rng.permutation(40)[patient]
    return rng.permutation(table) if shuffled else np.delete(table, 1, axis=1)


def related(rng):
    """Independent rows. The target follows a whole-numbered age, a group and a marker."""
    age, group = rng.integers(20, 80, 200), rng.integers(0, 2, 200)
    marker = age / 20 + group + rng.normal(size=200)
    return np.column_stack([(age / 30) ** 2 + group + marker, age, group, marker])


DEPENDENT = {
    "visits": lambda rng: visits(rng, shuffled=False),
    "shuffled visits": lambda rng: visits(rng, shuffled=True),
    "series": lambda rng: signal.lfilter([1], [1, -0.6], rng.normal(size=(200, 4)), axis=0),
    "random walks": lambda rng: rng.normal(size=(200, 4)).cumsum(axis=0),
}


@pytest.mark.parametrize("kind", DEPENDENT)
def test_dependent_rows_are_noticed(kind):
    tables = [DEPENDENT[kind](np.random.default_rng(seed)) for seed in range(30)]
    assert sum(dependence(t[:, 1:], t[:, 0]) > 1 for t in tables) >= at_least(30, 0.97)


@pytest.mark.parametrize("keys", [[], [0], [1], [2], [3], [0, 2]])
def test_independent_rows_are_not_however_they_are_sorted(keys):
    tables = [related(np.random.default_rng(seed)) for seed in range(800)]
    tables = [t[np.lexsort(t.T[keys])] if keys else t for t in tables]
    signs = {str(site): dependence(t[:, 1:], t[:, 0]) for site, t in enumerate(tables)}
    assert_rate_at_most(np.count_nonzero(list(signs.values())), 800, 0.04)  # the server's rate
    assert dependent_sites(signs) == []


def test_the_autocorrelations_moments_are_those_of_durbin_and_watsons_statistic():
    cosines, mean, spread = module._trend(40)
    noise = np.random.default_rng(0).normal(size=(40, 20_000))
    correlations = 1 - durbin_watson(noise - cosines @ (cosines.T @ noise)) / 2
    assert (mean, spread) == pytest.approx((correlations.mean(), correlations.std()), abs=0.004)


def test_the_last_columns_of_a_wide_or_sparse_table_are_read_too():
    table = visits(np.random.default_rng(0), shuffled=True)
    X = np.hstack([np.zeros((200, 500)), table[:, 1:]])
    assert dependence(X, table[:, 0]) == dependence(sparse.csc_array(X), table[:, 0]) == 3


def test_more_sites_need_clearer_or_more_signs():
    quiet = dict.fromkeys(map(str, range(300)), 0)
    assert dependent_sites({"a": 2}) == ["a"]
    assert dependent_sites(quiet | {"a": 2, "b": 1}) == []
    assert dependent_sites(dict.fromkeys(list(quiet)[:100], 0) | {"a": 3, "b": 1}) == ["a"]
    faint = {f"site {number}": 1 for number in range(30)}
    assert dependent_sites(quiet | faint) == list(faint)
