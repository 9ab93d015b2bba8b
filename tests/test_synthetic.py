import numpy as np
import pytest
from scipy import stats

from flwr_support import SupportError
from flwr_support.synthetic import Federation


@pytest.mark.parametrize("law", ["gaussian", "uniform", "rademacher", "mixture"])
@pytest.mark.parametrize("design", ["independent", "ar1", "paper", "aligned"])
def test_rows_follow_the_stated_model(law, design):
    federation = Federation(rows=40_000, features=6, sparsity=2, design=design, laws=(law,))
    (X, y), covariance = federation[1], federation.covariance(1)
    assert np.cov(X.T) == pytest.approx(covariance, abs=0.03 * covariance[0, 0])
    assert np.std(y - X @ federation.coef) == pytest.approx(federation.noise(1), rel=0.02)


def test_the_papers_design_has_two_correlations_that_vary_by_client():
    federation = Federation(features=6, sparsity=2, design="paper")
    (a, b), c = np.flatnonzero(federation.support), np.argmin(federation.support)
    matrices = [federation.covariance(client) for client in range(3)]
    pairs = [(m[a, b] / m[a, a], m[a, c] / m[a, a]) for m in matrices]
    assert len(np.unique(pairs)) == 6
    assert all(within > across > 0 for within, across in pairs)


def test_the_aligned_design_has_unit_coefficients_and_similar_clients():
    federation = Federation(features=6, sparsity=2, design="aligned")
    a, b = np.flatnonzero(federation.support)
    matrices = np.array([federation.covariance(client) for client in range(200)])
    scales, within = np.sqrt(matrices[:, a, a]), matrices[:, a, b] / matrices[:, a, a]
    assert sorted(federation.coef) == [0, 0, 0, 0, 1, 1]
    assert [scales.min(), scales.max()] == pytest.approx([0.9, 1.1], abs=0.01)
    assert [within.min(), within.max()] == pytest.approx([0.4, 0.6], abs=0.01)


def test_clients_differ_in_law_scale_and_size():
    clients = list(Federation(clients=30, rows=200, features=200, row_spread=0.5))
    kurtosis = {round(stats.kurtosis(X.ravel()) * 2.5) for X, _ in clients}
    assert len(kurtosis) >= 3
    assert len({len(y) for _, y in clients}) > 15
    assert max(X.std() for X, _ in clients) > 2 * min(X.std() for X, _ in clients)


def test_a_client_depends_on_its_index_and_the_seed_alone():
    rows = Federation(clients=5)[3][0]
    assert np.array_equal(Federation(clients=500)[3][0], rows)
    assert not np.array_equal(Federation(clients=5, seed=1)[3][0], rows)


@pytest.mark.parametrize(
    "settings",
    [{"clients": 0}, {"sparsity": 1001}, {"design": "x"}, {"correlation": 0.5}, {"row_spread": 1}],
)
def test_bad_settings_are_named(settings):
    with pytest.raises(SupportError, match=next(iter(settings))):
        Federation(**settings)
