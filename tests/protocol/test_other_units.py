"""A column or a target in other units at one site is named."""

import numpy as np
import pandas as pd
import pytest

from flwr_support import Selection, select
from tests.helpers import flat, linear_clients

TARGETS = {
    "continuous": lambda y: y,
    "binary": lambda y: 1.0 * (y > 1),
    "classes": lambda y: np.digitize(y, [-1, 1]),
    "survival": lambda y: np.column_stack([np.exp(-y / 3), np.arange(len(y)) % 3 > 0]),
}


def named(result):
    return {odd.feature: odd.sites for odd in result.odd_spreads}


def with_factor(factor, sites=(2,), column=1, outcome="continuous", count=5):
    clients = [(X, TARGETS[outcome](y)) for X, y in linear_clients(count, features=5)]
    for site in sites:
        clients[site][0][:, column] *= factor
    return clients


@pytest.mark.parametrize("outcome", TARGETS)
@pytest.mark.parametrize("factor", [38.67, 0.1, 1])
def test_the_effects_name_the_site_and_the_column(outcome, factor):
    clients = with_factor(factor, outcome=outcome)
    result = select(clients, rule="graded", outcome=outcome, estimate=True)
    assert named(result) == ({} if factor == 1 else {"x1": ("2",)})
    assert all(odd.factor == pytest.approx(factor, rel=0.3) for odd in result.odd_spreads)


@pytest.mark.parametrize("stage", ["refine", "estimate"])
def test_a_target_in_other_units_is_named(stage):
    clients = with_factor(1)
    clients[3] = (clients[3][0], clients[3][1] / 1000)
    result = select(clients, **{stage: True})
    assert named(result) == {None: ("3",)}
    assert "At 3, the spread of the target is about 1/" in flat(result)


def test_refine_names_several_sites_and_the_result_keeps_them(tmp_path):
    result = select(with_factor(18, sites=(0, 4), column=4), refine=True)
    assert named(result) == {"x4": ("0", "4")}
    result.save(tmp_path / "result.json")
    assert "At 0, 4, the spread of x4 is about" in flat(Selection.load(tmp_path / "result.json"))
    assert Selection.from_record(result.to_record()).odd_spreads == ()


def test_a_value_that_is_rare_at_one_site_is_no_other_unit():
    rng = np.random.default_rng(0)
    clients = []
    for share in [0.5] * 9 + [0.004]:
        X = 1.0 * (500 * share > rng.permuted(np.tile(np.arange(500), (2, 1)), axis=1).T)
        clients.append((X, X[:, 0] + rng.normal(size=500)))
    result = select(clients, refine=True, estimate=True)
    assert (result.selected, named(result)) == (["x0"], {})


def test_a_column_that_one_site_seldom_records_is_no_other_unit():
    """Refine's sums fill it in with the mean, which shrinks its spread."""
    clients = [(pd.DataFrame(X + 5).add_prefix("x"), y) for X, y in linear_clients(5, rows=400)]
    clients[2][0].loc[4:, "x1"] = np.nan
    result = select(clients, refine=True)
    assert (sorted(result.selected), named(result)) == (["x1", "x4"], {})


def patients_weighed(sites, seed=0):
    """Weights in kilograms, from populations that differ a little."""
    rng = np.random.default_rng(seed)
    clients = []
    for _ in range(sites):
        X = rng.normal(rng.normal(75, 4, 3), rng.normal(14, 0.7, 3), size=(150, 3))
        clients.append((X, 100 + X[:, 0] + rng.normal(0, 10, 150)))
    return clients


@pytest.mark.parametrize("stage", ["refine", "estimate", "validate"])
def test_pounds_beside_kilograms_are_named(stage):
    clients = patients_weighed(6)
    assert named(select(clients, **{stage: True})) == {}
    clients[1][0][:, 0] *= 2.2
    clients[4][1][:] /= 2.54
    assert named(select(clients, **{stage: True})) == {"x0": ("1",), None: ("4",)}


def test_half_of_the_sites_may_have_other_units():
    assert named(select(with_factor(18, sites=(0, 3), count=4), estimate=True))["x1"] in (
        ("0", "3"),
        ("1", "2"),
    )
