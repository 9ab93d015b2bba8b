"""Rules, clients and attacks of a user's own."""

import json
import subprocess
import sys
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest
from flwr.client import NumPyClient
from scipy import sparse, stats
from sklearn.base import clone
from sklearn.ensemble import ExtraTreesRegressor
from sklearn.feature_selection import SelectFromModel, SelectKBest, f_regression
from sklearn.linear_model import Lasso
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from flwr_support import (
    Faults,
    FederatedSelector,
    Majority,
    OneBitRule,
    QuorumError,
    Selection,
    SitePolicy,
    SupportClient,
    SupportError,
    SupportVote,
    select,
)
from flwr_support.rules.parameters import serialised_parameters, with_parameters
from tests.conftest import ROOT
from tests.flower.fakes import run_classic
from tests.helpers import assert_rate_at_most, at_least, flat, linear_clients

CLIENTS = linear_clients()


@dataclass(frozen=True)
class Strongest(OneBitRule):
    k: int = 1

    def vote(self, X, y, rng):
        size = np.nan_to_num(np.abs((y - y.mean()) @ X))
        return size >= np.sort(size)[-self.k]


class Listed(OneBitRule):
    """Written without a dataclass."""

    def __init__(self, columns=(), weights: np.ndarray = None, limit: float = 1.0):
        self.columns, self.weights, self.limit = columns, weights, limit

    def vote(self, X, y, rng):
        return np.isin(np.arange(X.shape[1]), self.columns)


@dataclass(frozen=True)
class Pearson(OneBitRule):
    calibrated = True

    def vote(self, X, y, rng):
        t = (y - y.mean()) @ (X / X.std(axis=0)) / y.std() / len(y)
        t *= np.sqrt((len(y) - 2) / (1 - t**2))
        return 2 * stats.t.sf(np.abs(t), len(y) - 2) <= self.level


class HandWritten(NumPyClient):
    def __init__(self, bits):
        self.bits = bits

    def fit(self, parameters, config):
        return [self.bits], 1, {}


def on_flower(rule, rules=(), policy=None):
    strategy = SupportVote(12, 8, rule=rule)
    sites = enumerate(CLIENTS)
    run_classic(
        strategy, [SupportClient(*xy, site_id=i, rules=rules, policy=policy) for i, xy in sites]
    )
    return strategy.selection


def test_a_rules_parameters_reach_sites_that_name_only_its_class():
    local = select(CLIENTS, rule=Strongest(k=2))
    assert local.columns == ["x1", "x4"]
    assert on_flower(Strongest(k=2), [Strongest]).votes.tolist() == local.votes.tolist()
    assert on_flower(Strongest(k=5), [Strongest(k=1)]).votes.sum() == 5 * 8
    assert on_flower(Listed((2, 3)), [Listed]).columns == ["x2", "x3"]


def test_parameters_keep_their_types_on_the_way():
    sent = json.dumps(serialised_parameters(Listed((np.int64(2),), np.eye(2), np.inf)))
    rule = with_parameters(Listed, json.loads(sent))
    assert (rule.columns, rule.weights.shape, rule.limit) == ((2,), (2, 2), np.inf)


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        ({"rule": "this.Strongest"}, "does not know the rule this.Strongest"),
        ({"parameters": '{"share":0.5}'}, "differ in the parameter k"),
        ({"parameters": '{"share":0.5,"k":2,"vote":1}'}, "differ in the parameter vote"),
        ({"parameters": '{"share":0.5,"k":"many"}'}, "invalid k"),
        ({"adjust": '["x0"]'}, "invalid kind"),
    ],
)
def test_a_site_runs_only_the_rules_that_it_names_as_they_were_asked_for(change, reason):
    config = SupportVote(12, 8, rule=Strongest())._plan.first_vote(8, 8).to_config(0)
    _, _, metrics = SupportClient(*CLIENTS[0], rules=[Strongest]).fit([], config | change)
    assert reason in metrics["error"]
    assert "this" not in sys.modules


def test_a_site_that_does_not_name_the_rule_or_whose_policy_excludes_it_refuses():
    with pytest.raises(QuorumError, match="its own code names in rules="):
        on_flower(Strongest())
    with pytest.raises(QuorumError, match="it allows median"):
        on_flower(Strongest(), [Strongest], SitePolicy(rules=["median"]))
    assert on_flower(Strongest(), [Strongest], SitePolicy(rules=[Strongest])).votes.sum() == 8


def test_a_result_opens_where_the_class_is_absent(tmp_path):
    result = select(CLIENTS, rule=Strongest(k=2, share=0.75), refine=True, estimate=True)
    result.save(tmp_path / "r.json")
    code = "import flwr_support as f; r = f.Selection.load('r.json'); r.save('r.html'); print(r)"
    code = f"import sys; sys.path.insert(0, {str(ROOT)!r}); {code}"
    shown = subprocess.check_output([sys.executable, "-c", code], cwd=tmp_path, text=True)
    assert shown.strip() == str(result).strip()
    loaded = Selection.load(tmp_path / "r.json")
    assert (loaded.settings.rule, loaded.votes_needed) == ("Strongest", 6)
    assert loaded.terms.parameters == {"k": 2, "share": 0.75}


def test_a_calibrated_rule_keeps_alpha_and_says_what_that_rests_on():
    rng = np.random.default_rng(0)
    trials, alpha = 400, 0.1
    errors = 0
    for _ in range(trials):
        tables = rng.normal(size=(3, 12, 5))
        result = select([(t[:, 1:], t[:, 0]) for t in tables], rule=Pearson(), alpha=alpha)
        errors += bool(result.selected)
    assert_rate_at_most(errors, trials, alpha)
    assert errors >= at_least(trials, 0.9 * alpha)
    assert "only if that code sets the bit" in flat(result)


@pytest.mark.parametrize(
    "selector",
    [
        SelectKBest(f_regression, k=3),
        make_pipeline(StandardScaler(), SelectFromModel(Lasso(alpha=0.1))),
    ],
)
def test_majority_counts_what_scikit_learn_selects_at_each_site(selector):
    fitted = (clone(selector).fit(X, y) for X, y in CLIENTS)
    expected = sum((one[-1] if hasattr(one, "steps") else one).get_support() for one in fitted)
    result = select(CLIENTS, rule=Majority(selector, share=0.25))
    assert result.votes.tolist() == expected.tolist()
    assert result.support.tolist() == (expected >= 2).tolist()
    assert result.p_values is None
    assert "promises no error rate" in flat(result)
    assert "at most" not in flat(result)
    for asked in (Majority(selector), "majority"):
        assert on_flower(asked, [Majority(selector)]).votes.tolist() == expected.tolist()


def test_a_site_refuses_another_selector_than_the_servers():
    two, three = (Majority(SelectKBest(f_regression, k=k)) for k in (2, 3))
    with pytest.raises(QuorumError, match="code does not travel"):
        on_flower(two, [three])
    assert on_flower(two, [three, two, three]).votes.sum() == 2 * 8


def test_a_random_selector_follows_the_seed():
    rule = Majority(SelectFromModel(ExtraTreesRegressor(1, max_features=1, max_depth=2)))
    first, again, other = (select(CLIENTS, rule=rule, seed=s).votes.tolist() for s in (0, 0, 1))
    assert first == again != other


def test_a_function_sees_every_feature_in_its_place_and_cannot_harm_the_table():
    frames = [(pd.DataFrame(X, columns=list("abcdefghijkl")), y) for X, y in CLIENTS]
    frames[3] = (frames[3][0].drop(columns="a"), frames[3][1])
    frames[4][0].loc[0, "e"] = np.nan

    def first_and_fifth(X, y):
        assert np.isfinite(X).all()
        X[:] = 0
        return np.isin(np.arange(X.shape[1]), [0, 4])

    result = select(frames, rule=Majority(first_and_fifth))
    assert result.votes.tolist() == [7, 0, 0, 0, 8] + [0] * 7
    assert result.evidence[0] == 7
    select(CLIENTS, rule=Majority(first_and_fifth))
    assert CLIENTS[0][0].all()


def test_majority_takes_classes_sparse_tables_and_the_selector_interface():
    rule = Majority(SelectKBest(k=1))
    labelled = [
        (sparse.csr_array(X), np.array(list("abc"))[np.digitize(X[:, 2], [-1, 1])])
        for X, _ in CLIENTS
    ]
    assert select(labelled, rule=rule).selected == ["x2"]
    selector = clone(FederatedSelector(rule=Strongest(k=2), n_clients=2)).fit(*CLIENTS[0])
    assert selector.get_support(indices=True).tolist() == [1, 4]


@pytest.mark.parametrize(
    ("make", "reason"),
    [
        (lambda: {"rule": Strongest}, r"an instance, such as Strongest\(\)"),
        (lambda: {"rule": Majority(Lasso())}, "wrap a model in SelectFromModel"),
        (lambda: {"rule": Majority(SelectKBest)}, "an instance"),
        (lambda: {"rule": Strongest(share=0)}, "share must be above 0"),
        (lambda: {"rule": Strongest(), "adjust": ["x0"]}, "Strongest rule cannot serve adjust"),
        (lambda: {"rule": Strongest(), "error": "fdr"}, "cannot serve error='fdr'"),
        (lambda: {"rule": Strongest(), "lam": 1}, "drop one"),
        (lambda: {"rule": "majority"}, "this site has no selector"),
        (lambda: {"rule": Majority(lambda X, y: [1, 4])}, "one boolean for each of the 12"),
        (lambda: {"rule": Majority(lambda X, y: 1 / 0)}, "raised ZeroDivisionError: division"),
        (lambda: {"rule": type("A", (Listed,), {"name": "median"})()}, "name of a built-in"),
        (lambda: {"rule": type("A", (Listed,), {"__init__": lambda s, k=1: None})()}, "keep its"),
        (lambda: {"faults": Faults(attackers=["nobody"])}, "no site is called nobody"),
        (lambda: {"faults": Faults(attackers=["1"], dropouts=["1"])}, "named twice"),
        (lambda: {"faults": Faults(attackers=0.5, attack=lambda X, y, rng: 1)}, "must return"),
    ],
)
def test_mistakes_get_a_clear_error(make, reason):
    with pytest.raises(SupportError, match=reason):
        select(CLIENTS, **make())


@pytest.mark.filterwarnings("ignore")
def test_the_default_score_of_select_k_best_is_refused_on_a_continuous_target():
    with pytest.raises(QuorumError, match="give it f_regression"):
        select(CLIENTS, rule=Majority(SelectKBest(k=2)))


def test_what_a_rule_raises_stays_at_the_site():
    def leaky(X, y):
        raise ValueError(f"cell {X[0, 0]}")

    with pytest.raises(QuorumError, match=r"raised ValueError$"):
        on_flower(Majority(leaky), [Majority(leaky)])


@pytest.mark.parametrize("dtype", [bool, np.uint8, int, float])
def test_majority_takes_the_bits_of_hand_written_clients(dtype):
    strategy = SupportVote(list("abcdefghij"), 5, rule="majority")
    run_classic(strategy, [HandWritten((np.arange(10) < k).astype(dtype)) for k in range(1, 6)])
    assert strategy.selection.selected == ["a", "b", "c"]
    assert "promises no error rate" in flat(strategy.selection)


@pytest.mark.parametrize(
    ("rule", "meaning"), [("median", "request's level"), ("sign", "fair coin")]
)
def test_the_promise_says_what_the_bits_of_other_code_must_mean(rule, meaning, tmp_path):
    strategy = SupportVote(40, 20, rule=rule)
    run_classic(strategy, [HandWritten(np.arange(40) < 32)] * 20)
    strategy.selection.save(tmp_path / "r.json")
    for result in (strategy.selection, Selection.load(tmp_path / "r.json")):
        assert "at most 1% only if that code" in flat(result)
        assert meaning in flat(result)
        assert "rule='majority'" in flat(result)
    assert "only if that code" not in flat(on_flower("median"))


def test_faulty_sites_go_among_the_users_own_by_share_or_name():
    clients = dict(zip("abcdefghijklmnopqrst", linear_clients(20), strict=True))
    faults = Faults(attackers=0.1, attack="complement", dropouts=["c"], stragglers=0.05)
    result = select(clients, faults=faults, max_faulty=0.1)
    assert result.columns == ["x1", "x4"]
    assert result.votes[[1, 4]].tolist() == [16, 16]
    assert result.votes.min() >= 2
    assert result.failed.pop("c") == "it dropped out"
    assert list(result.failed.values()) == ["no reply before the deadline"]
    assert "2 clients lied (complement)" in flat(result)


def test_an_attack_may_send_votes_or_poison_rows():
    def push_down(X, y, rng):
        return -1 * (np.arange(X.shape[1]) == 7)

    def plant(X, y, rng):
        return X, X[:, 7]

    for attack, direction in ((push_down, -1), (plant, 1)):
        faults = Faults(attackers=["0", "5"], attack=attack)
        fooled = select(CLIENTS, rule="graded", max_faulty=0, faults=faults)
        assert (fooled.columns, fooled.direction[7]) == (["x1", "x4", "x7"], direction)
        assert select(CLIENTS, rule="graded", max_faulty=0.25, faults=faults).columns == [
            "x1",
            "x4",
        ]


@pytest.mark.processes
@pytest.mark.slow
def test_a_rule_and_an_attack_without_a_module_run_on_ray():
    @dataclass(frozen=True)
    class Local(Strongest):
        pick: object = None

        def vote(self, X, y, rng):
            return super().vote(X, y, rng) | self.pick(X)

    rule = Local(k=2, pick=lambda X: np.arange(X.shape[1]) == 9)
    faults = Faults(attackers=["2"], attack=lambda X, y, rng: rng.random(X.shape[1]) < 0.5)
    on_ray = select(CLIENTS, rule=rule, faults=faults, engine="flower")
    assert on_ray.columns == ["x1", "x4", "x9"]
    assert on_ray.votes.tolist() == select(CLIENTS, rule=rule, faults=faults).votes.tolist()
