import json

import numpy as np
import pandas as pd
import pytest
from scipy import special

from flwr_support import QuorumError, Selection, SitePolicy, SupportClient, select
from flwr_support.errors import ProtocolError
from flwr_support.faults import Scenario
from flwr_support.inputs.features import Features
from flwr_support.options import Options
from flwr_support.outcomes import DEFAULT
from flwr_support.protocol.planning import Plan
from flwr_support.protocol.replies import Reply
from flwr_support.protocol.serialising import VoteSerialiser
from flwr_support.rules.joint.doubts import doubts_of
from flwr_support.rules.joint.rule import Joint
from flwr_support.stats.testing.sample import Sample
from flwr_support.synthetic import Federation
from flwr_support.transports.flower import wire
from tests.helpers import assert_rate_at_most, flat

NAMES = ["driver", "neighbour", "other", "noise", "more noise"]


def sites(count=6, rows=150, seed=0, correlation=0.8):
    """Tables in which only driver and other have an effect, with that effect."""
    rng = np.random.default_rng(seed)
    for _ in range(count):
        X = pd.DataFrame(rng.normal(size=(rows, 5)), columns=NAMES)
        X["neighbour"] = correlation * X["driver"] + np.sqrt(1 - correlation**2) * X["neighbour"]
        yield X, (X["driver"] - X["other"]).to_numpy(), rng


def continuous(**shape):
    return [(X, effect + rng.normal(size=len(X))) for X, effect, rng in sites(**shape)]


def assert_tiers(result):
    assert sorted(result.selected) == ["driver", "other"]
    assert sorted(result.related) == ["driver", "neighbour", "other"]


def test_one_round_tells_drivers_from_their_neighbours(tmp_path):
    result = select(continuous(), rule="joint")
    assert_tiers(result)
    assert (result.rounds, result.bytes_sent) == (1, 6 * 2 * (5 + 1))
    assert result.direction[[0, 2]].tolist() == [1, -1]
    assert "beyond the other features (1): neighbour" in flat(result)
    assert "does not show" not in flat(result)
    assert "any related feature is independent of the target" in flat(result)
    result.save(path := tmp_path / "result.json")
    assert json.loads(path.read_text())["related"] == result.related
    assert (Selection.load(path).related, str(Selection.load(path))) == (
        result.related,
        str(result),
    )


@pytest.mark.parametrize("outcome", ["binary", "classes", "survival"])
def test_every_outcome(outcome):
    def target(effect, rng):
        if outcome == "binary":
            return rng.random(len(effect)) < special.expit(1.5 * effect)
        if outcome == "classes":
            return np.array(["b", "c", "a"])[np.digitize(effect + rng.normal(size=150), [-1, 1])]
        time, censored = rng.exponential(np.exp(-effect)), rng.exponential(2, len(effect))
        return np.column_stack([np.minimum(time, censored), time < censored])

    clients = [(X, target(effect, rng)) for X, effect, rng in sites()]
    assert_tiers(select(clients, rule="joint", outcome=outcome))


def test_missing_values_text_and_a_covariate():
    clients = []
    for X, effect, rng in sites():
        age, ward = rng.uniform(20, 80, len(X)), rng.choice(["a", "b", "c"], len(X))
        X = X.assign(noise=X["noise"] + age / 20).mask(rng.random(X.shape) < 0.15)
        y = effect + age / 20 + 2 * (ward == "b") + rng.normal(size=len(X))
        clients.append((X.assign(age=age, ward=ward), y))
    result = select(clients, rule="joint", adjust=["age"])
    assert sorted(result.selected) == ["driver", "other", "ward=b"]
    assert {"neighbour", "ward=a"} < set(result.related)
    assert "noise" not in result.related


def test_a_column_that_is_observed_only_in_rows_without_the_covariate():
    clients = [(X.assign(age=np.arange(150.0) % 7), y) for X, y in continuous()]
    clients[0][0].loc[:9, "age"] = clients[0][0].loc[10:, "noise"] = np.nan
    result = select(clients, rule="joint", adjust=["age"])
    assert (result.failed, result.evidence[3]) == ({}, 5)


def test_units_keep_out_what_only_patients_share():
    clients = []
    for X, effect, rng in sites(rows=240):
        patient = np.arange(240) // 6
        X = X.assign(noise=rng.normal(size=40)[patient], patient=patient)
        clients.append((X, effect + 2 * rng.normal(size=40)[patient] + rng.normal(size=240)))
    assert_tiers(select(clients, rule="joint", unit="patient"))


def test_near_twins_stay_in_sight_and_refine_keeps_one():
    clients = continuous(correlation=0.9995)
    result = select(clients, rule="joint")
    assert (result.selected, sorted(result.related)) == (["other"], NAMES[:3])
    assert "Near twins hide each other" in flat(result)
    refined = select(clients, rule="joint", refine=True, refine_by="votes")
    assert len(refined.selected) == 2
    assert "other" in refined.selected


def test_of_exact_copies_only_the_first_is_selected_even_where_sites_fit_no_model():
    clients = [
        (X.assign(again=X["driver"], twice=-2 * X["driver"]), np.argsort(effect).argsort() < 6)
        for X, effect, _ in sites(count=8, rows=100)
    ]
    result = select(clients, rule="joint")
    assert {"driver", "again", "twice"} <= set(result.related)
    assert {"driver", "again", "twice"} & set(result.selected) == {"driver"}


def lacking_the_driver(count, recorded=0):
    clients = continuous(count=5, rows=400)
    for X, _ in clients[:count]:
        X.loc[recorded:, "driver"] = np.nan
    return clients


@pytest.mark.parametrize("recorded", [0, 4])
def test_sites_that_lack_a_driver_do_not_select_its_neighbour(recorded):
    result = select(lacking_the_driver(2, recorded), rule="joint")
    assert_tiers(result)
    assert "does not show" not in flat(result)


def test_where_most_sites_lack_a_driver_the_result_withdraws_its_neighbour(tmp_path):
    result = select(lacking_the_driver(4), rule="joint")
    result.save(tmp_path / "result.json")
    for copy in (result, Selection.load(tmp_path / "result.json")):
        assert (
            "does not show that neighbour matters beyond the other features: some sites could "
            "not test driver"
        ) in flat(copy)


def doubted(result):
    return {result.names[j] for doubt in result.terms.guarantee.doubts for j in doubt.features}


def chain_with_a_patchy_driver(count, rows, share):
    """Each of 20 columns correlates with the next. x3, which lacks values, and x17 are drivers."""
    rng = np.random.default_rng(0)
    correlations = 0.8 ** np.abs(np.subtract.outer(range(20), range(20)))
    for _ in range(count):
        X = rng.multivariate_normal(np.zeros(20), correlations, rows, method="cholesky")
        y = X[:, 3] + X[:, 17] / 2 + rng.normal(size=rows)
        X[rng.random(rows) < share, 3] = np.nan
        yield pd.DataFrame(X).add_prefix("x"), y


@pytest.mark.parametrize(
    ("share", "cause"),
    [(0.93, "lack up to 95% of their values"), (0.98, "some sites could not test x3")],
)
def test_neighbours_that_a_patchy_driver_lets_through_are_named(share, cause):
    result = select(list(chain_with_a_patchy_driver(10, 400, share)), rule="joint", max_faulty=0)
    neighbours = set(result.selected) - {"x3", "x17"}
    assert neighbours
    assert neighbours <= doubted(result)
    assert cause in flat(result)


def test_smaller_gaps_at_large_sites_raise_no_doubt():
    result = select(list(chain_with_a_patchy_driver(5, 400, 0.5)), rule="joint", max_faulty=0)
    assert sorted(result.selected) == ["x17", "x3"]
    assert not doubted(result)


def test_a_copy_with_missing_values_is_not_taken_for_a_column_that_sites_lack():
    """Such are the two levels of a text column with empty cells."""
    clients = []
    for X, effect, rng in sites():
        smoker = rng.choice(["yes", "no", None], len(X), p=[0.45, 0.45, 0.1])
        y = effect + (smoker == "yes") + rng.normal(size=len(X))
        clients.append((X.assign(smoker=smoker), y))
    result = select(clients, rule="joint")
    assert len(result.selected) == 3
    assert not doubted(result)


def test_the_gap_travels_on_flower_and_by_files():
    request = Plan(Features(2), Options(rule="joint")).first_vote(3, 3)
    half = {"grades": [3, None], "rows_about": 64, "shortfalls": [0, None]}
    reply = Reply(request.rule.deserialise(half | {"given_others": half}), gap=60)
    serialiser = VoteSerialiser(request)
    assert serialiser.deserialise(serialiser.serialise(reply)).gap == 60
    assert "lacks about 60%" in " ".join(serialiser.also_discloses(reply))
    assert wire.reply_metrics(reply)["gap"] == 60


def test_a_site_tells_only_the_gaps_of_columns_that_go_with_the_target():
    rng = np.random.default_rng(1)
    X = rng.normal(size=(200, 3))
    target = DEFAULT.target(X[:, 0] + X[:, 2] + rng.normal(size=200))
    X[:118, 0] = X[:160, 1] = X[:10, 2] = np.nan
    assert Joint().gap(Sample(X, target, has_missing=True)) == 60
    assert Joint().gap(Sample(X[:, 1:], target, has_missing=True)) == 0


def test_drivers_that_are_never_recorded_together_leave_the_rest_testable():
    rng = np.random.default_rng(0)
    clients = []
    for _ in range(4):
        X = pd.DataFrame(rng.normal(size=(200, 5)), columns=["a", "b", "c", "d", "e"])
        y = X["a"] + X["b"] + X["c"] + rng.normal(size=200)
        X.loc[:99, "a"] = X.loc[100:, "b"] = np.nan
        clients.append((X, y))
    result = select(clients, rule="joint", max_faulty=0)
    assert result.selected == ["c"]
    assert "does not show that c matters beyond the other features: some sites" in flat(result)


def test_a_masked_count_withdraws_what_it_cannot_check():
    rule = Joint(test_alpha=0.002).calibrate(5)
    half = {"grades": [8, 8, 0], "rows_about": 1024, "shortfalls": 0}
    whole, partial = (
        rule.addends(rule.deserialise(grades | {"given_others": grades}), 3)
        for grades in (half, half | {"grades": [None, 8, 0], "shortfalls": [None, 0, 0]})
    )
    assert doubts_of(rule.combine_sums(5 * whole, 5, 3), 0.002) == ()
    (doubt,) = doubts_of(rule.combine_sums(4 * whole + partial, 5, 3), 0.002)
    assert (doubt.features, doubt.others) == ((1,), (0,))


def test_a_driver_whose_correlations_cancel_is_selected_outside_the_exact_promise():
    clients = [
        (X, X["driver"] - 0.8 * X["neighbour"] + rng.normal(size=150) / 2) for X, _, rng in sites()
    ]
    result = select(clients, rule="joint")
    assert select(clients, rule="graded").selected == ["driver"]
    assert (sorted(result.selected), result.related) == (NAMES[:2], NAMES[:2])
    assert "The rate does not cover neighbour" in flat(result)


@pytest.mark.parametrize("by", ["votes", "sums"])
def test_refine_takes_fewer_rounds(by):
    after_joint, after_graded = (
        select(continuous(), rule=rule, refine=True, refine_by=by) for rule in ("joint", "graded")
    )
    assert sorted(after_joint.selected) == sorted(after_graded.selected) == ["driver", "other"]
    assert after_joint.rounds < after_graded.rounds


def test_lying_sites_hide_nothing_and_add_nothing():
    federation = Federation(clients=30, rows=100, features=60, sparsity=3, design="ar1")
    result = Scenario(federation, attackers=0.1).run(Options(rule="joint", max_faulty=0.1))
    assert result.support.tolist() == federation.support.tolist()
    fooled = Scenario(federation, attackers=0.1).run(Options(rule="joint", max_faulty=0))
    assert fooled.support.sum() > 30


@pytest.mark.parametrize("rows", [3, 4, 7, 12])
def test_tiny_sites_do_what_they_can(rows):
    result = select(continuous(count=600 // rows, rows=rows), rule="joint", max_faulty=0)
    assert len(result.answered) == 600 // rows
    assert "other" in result.selected
    assert sorted(result.related) == NAMES[:3]
    assert "neighbour" not in result.selected or "neighbour" in doubted(result)
    if rows < 5:  # too few for any control variable
        assert "neighbour" in result.selected
        assert "rows' worth of information, too little to adjust" in flat(result)


def test_a_target_that_is_unrelated_keeps_alpha():
    def selects(seed):
        rng = np.random.default_rng(seed)
        tables = rng.lognormal(0, 1.5, (3, 30, 6)).cumsum(axis=2) * (rng.random((3, 30, 6)) < 0.5)
        clients = [(X, rng.lognormal(0, 2, 30)) for X in tables]
        return bool(select(clients, rule="joint", alpha=0.2, seed=seed).related)

    assert_rate_at_most(sum(map(selects, range(100))), 100, 0.2)


def test_a_site_s_work_limit_counts_the_comparisons():
    def reply(features):
        request = Plan(Features(features), Options(rule="joint")).first_vote(3, 3)
        X = np.random.default_rng(0).normal(size=(10, features))
        client = SupportClient(X, X[:, 0], policy=SitePolicy(max_permutations=132_000))
        return client.fit([], request.to_config(0))[2]

    assert "error" not in reply(100)
    assert "more than this site's 132,000 permutations" in reply(2000)["error"]


def test_payloads_are_checked():
    rule = Joint(test_alpha=0.01).calibrate(3)
    half = {"grades": [3, None, -9], "rows_about": 64, "shortfalls": [0, None, 2]}
    payload = rule.deserialise(document := half | {"given_others": half | {"rows_about": 16}})
    assert rule.serialise(payload, 3) == document
    for wrong, cause in ((payload[:4], "wrong length"), (payload[:4] + bytes(4), "wrong values")):
        with pytest.raises(ProtocolError, match=cause):
            rule.check(wrong, 3)


def test_sites_without_a_usable_target_leave_nothing_to_select():
    clients = [(X, np.ones(len(X))) for X, _ in continuous(count=2)] + continuous(count=3, seed=1)
    assert_tiers(select(clients, rule="joint"))
    with pytest.raises(QuorumError, match="too few"):
        select([(X[:2], y[:2]) for X, y in continuous()], rule="joint")
