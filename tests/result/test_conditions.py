"""Conditions that a promise states in just the runs where they matter."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from flwr_support import Selection, select
from flwr_support.report.methods import methods
from tests.helpers import flat, linear_clients

RECORDED = "the rate is about the rows in which it is recorded"
WEIGHTS = "weights and abstentions must be independent of the honest sites' grades"


def test_missing_values_limit_the_promise_to_the_recorded_rows(tmp_path):
    clients = [(pd.DataFrame(X), y) for X, y in linear_clients()]
    select(clients).save(tmp_path / "complete.json")
    assert RECORDED not in flat(Selection.load(tmp_path / "complete.json"))
    clients[3][0].iloc[5, 7] = np.nan
    assert RECORDED in flat(select(clients))


def test_a_server_that_cannot_know_of_missing_values_allows_for_them(request):
    saved = request.config.rootpath / "tests" / "fixtures" / "selection-v4.json"
    result = Selection.load(saved)
    assert RECORDED in flat(result)
    assert RECORDED not in flat(replace(result, complete=True))


@pytest.mark.parametrize(
    ("rule", "max_faulty", "stated"),
    [("graded", 0.2, True), ("joint", 0.2, True), ("graded", 0, False), ("median", 0.2, False)],
)
def test_weighted_votes_state_what_liars_may_not_do(rule, max_faulty, stated):
    result = select(linear_clients(rows=30, features=5), rule=rule, max_faulty=max_faulty)
    assert (WEIGHTS in flat(result)) == stated


def test_the_joint_rule_s_doubts_reach_the_warnings_and_the_methods():
    result = select(linear_clients(clients=100, rows=4, features=5), rule="joint", max_faulty=0)
    assert "perhaps only standing in for other features" in flat(result)
    assert "This run does not show that" in methods(result)[0]


def test_the_warning_names_every_feature_in_doubt():
    rng = np.random.default_rng(0)
    tables = rng.normal(size=(60, 4, 1)) + 0.5 * rng.normal(size=(60, 4, 13))
    result = select([(X, X[:, 0]) for X in tables], rule="joint", max_faulty=0)
    named = flat(result).partition("standing in for other features: ")[2].partition(".")[0]
    assert len(result.selected) > 11
    assert named.split(", ") == [name for name in result.selected if name != "x0"]
