"""Where the sick have more rows, the result withdraws its rate; otherwise it keeps it."""

from dataclasses import replace

import numpy as np
import pytest

from flwr_support import Selection, SupportClient, SupportVote, select
from flwr_support.outcomes import DEFAULT
from flwr_support.stats.testing.unit_sizes import size_score, sizes_follow_target
from tests.flower.fakes import run_classic
from tests.helpers import assert_rate_at_most, flat

TARGETS = {
    "continuous": np.exp,
    "binary": lambda y: 1.0 * (y > 1),
    "survival": lambda y: np.column_stack([np.minimum(np.exp(-y), 1), y > 0]),
}


def clinic(rng, follows, outcome="continuous"):
    """Ten patients. x0 is the patient, and the other columns are unrelated flags."""
    sickness, other = rng.normal(size=(2, 10))
    unit = np.repeat(np.arange(10), 1 + rng.poisson(np.exp(1 + (sickness if follows else other))))
    X = np.column_stack([unit, rng.random((len(unit), 2)) < 0.1])
    return X, TARGETS[outcome](sickness[unit] + rng.normal(size=len(unit)))


@pytest.mark.parametrize("outcome", TARGETS)
@pytest.mark.parametrize("follows", [True, False])
def test_the_rate_is_withdrawn_only_if_sizes_follow_the_target(outcome, follows):
    rng = np.random.default_rng(0)
    clients = [clinic(rng, follows, outcome) for _ in range(25)]
    text = flat(select(clients, outcome=outcome, unit="x0"))
    assert ("No error rate holds: a unit's number of rows goes with" in text) == follows
    assert ("That rate is approximate" in text) != follows


def test_the_withdrawal_travels_and_is_saved(tmp_path):
    rng = np.random.default_rng(0)
    strategy = SupportVote(3, 15, rule="graded", unit="x0")
    run_classic(strategy, [SupportClient(*clinic(rng, True)) for _ in range(15)], 1)
    strategy.selection.save(tmp_path / "result.json")
    assert "number of rows goes with" in flat(Selection.load(tmp_path / "result.json"))


def test_sizes_that_only_differ_give_scores_without_a_lean():
    rng = np.random.default_rng(0)
    scores = []
    for _ in range(1000):
        X, y = clinic(rng, False, "binary")
        scores.append(size_score(replace(DEFAULT.target(y), units=X[:, 0].astype(np.intp)), rng))
    assert abs(np.mean(scores)) < 3.3 * np.std(scores) / np.sqrt(len(scores))
    federations = rng.choice(scores, (8000, 10)).astype(np.int8)
    alarms = sum(sizes_follow_target([own.tobytes() for own in some], 1) for some in federations)
    assert_rate_at_most(alarms, 8000, 0.005)


def test_no_one_site_raises_the_alarm():
    assert not sizes_follow_target([b"\x7f", *[b"\0"] * 4], 1)
    assert not sizes_follow_target([b"\2" * 9, *[b"\2"] * 4], 1)
    assert sizes_follow_target([np.int8(-2).tobytes()] * 5, 1)


def test_a_class_in_the_middle_of_the_list_counts_too():
    rng = np.random.default_rng(0)
    clients = []
    for _ in range(25):
        X, sick = clinic(rng, True, "binary")
        clients.append((X, np.where(sick, "b", rng.choice(["a", "c"], len(X)))))
    assert "number of rows goes with" in flat(select(clients, rule="graded", unit="x0"))


def with_recurrent_events(rng, effect):
    """Ten patients, with a row up to each event. x0 is the patient, x1 the entry, x2 the dose."""
    dose = rng.normal(size=10)
    stops = np.cumsum(rng.exponential(size=(10, 20)) / np.exp(effect * dose[:, None]), axis=1)
    starts = np.column_stack([np.zeros(10), stops[:, :-1]])
    unit, period = np.nonzero(starts < 2)
    stop = stops[unit, period]
    X = np.column_stack([unit, starts[unit, period], dose[unit]])
    return X, np.column_stack([np.minimum(stop, 2), stop < 2])


@pytest.mark.parametrize(("effect", "withdrawn"), [(0, False), (0.25, True), (0.8, False)])
def test_with_periods_it_is_withdrawn_for_evidence_within_their_bias(effect, withdrawn):
    rng = np.random.default_rng(0)
    clients = [with_recurrent_events(rng, effect) for _ in range(30)]
    terms = {"outcome": "survival", "unit": "x0", "entry": "x1", "max_faulty": 0}
    result = select(clients, rule="graded", **terms)
    assert result.selected == (["x2"] if effect else [])
    assert ("No error rate holds: a unit's number of periods" in flat(result)) == withdrawn
