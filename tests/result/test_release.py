"""``Selection.private``: its guarantee, what it refuses, and that it holds nothing else."""

import copy
import json
import math
import pickle
import random
import re
from dataclasses import dataclass, fields
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from flwr_support import Faults, Majority, OneBitRule, Selection, SupportError, select
from flwr_support.inputs.features import Features
from flwr_support.options import Options
from flwr_support.protocol.coordinator import Coordinator
from flwr_support.protocol.planning import Plan
from flwr_support.protocol.replies import Reply
from flwr_support.protocol.roster import Roster
from flwr_support.result.findings import Findings
from flwr_support.stats.bits import pack
from tests.helpers import RARE, flat, linear_clients, pairs, patients, seeded_noise

FIXTURES = Path(__file__).parent.parent / "fixtures"
SURE = 1e6
"""An epsilon at which the largest counts win."""


@dataclass(frozen=True)
class FirstRow(OneBitRule):
    """Lets a test write a site's bits into its table."""

    def vote(self, X, y, rng):
        return X[0] > 0


def voting(bits, seed):
    X = np.random.default_rng(seed).normal(size=(30, len(bits)))
    X[0] = np.where(bits, 1, -1)
    return X, X[:, 0].copy()


def counts_of(result):
    return np.array(result.site_counts or result.votes)


@pytest.mark.parametrize("k", [1, 2])
def test_the_ratio_of_probabilities_on_neighbouring_federations(k):
    """One site backs the first k features, or all the others, which is the worst case.

    Of the draws that release just those k, the first federation's share may be at most
    e^epsilon / (1 + e^epsilon). With half the noise it is far more.
    """
    epsilon = 2.0
    bits = np.arange(8) < k
    others = [voting(np.zeros_like(bits), seed) for seed in (1, 2)]
    hits = []
    with seeded_noise():
        for own in (bits, ~bits):
            result = select([voting(own, 0), *others], rule=FirstRow())
            draws = (result.private(k=k, epsilon=epsilon) for _ in range(2000))
            hits.append(sum(draw.chosen == tuple(range(k)) for draw in draws))
    assert hits[0] > 3 * hits[1]
    # Given their sum, the rarer count is at least binomial with the rate 1 / (1 + e^epsilon).
    least = stats.binom.ppf(RARE, sum(hits), 1 / (1 + math.exp(epsilon)))
    assert hits[1] >= least


def unusable(X, y):
    return X, np.zeros_like(y)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"rule": "sign"},
        {"lam": 0.3},
        {"rule": "ranked"},
        {"rule": Majority(lambda X, y: y @ X > 0)},
        {"rule": "sign", "classes": [0, 1, 2]},
        {"classes": [0, 1, 2]},
    ],
    ids=lambda options: re.sub(r" at 0x\w+", "", str(options)),
)
def test_no_table_at_one_site_moves_a_count_by_more_than_one(options):
    """Not even a copy of another site's, which takes that site out of the ordinary count."""
    clients = linear_clients(14, rows=15, features=8)
    if "classes" in options:
        clients = [(X, np.digitize(y, [-1, 1])) for X, y in clients]
    X, y = clients[0]
    tables = [(X, y), (-X, y), (X[::-1], y), unusable(X, y), clients[1], clients[3]]
    results = [select([table, *clients[1:]], **options) for table in tables]
    counts = np.array([counts_of(result) for result in results])
    assert np.ptp(counts, axis=0).max() == 1
    assert "copy" in results[-1].failed["3"]


def test_one_sites_wording_cannot_swap_the_others_in_and_out():
    """The ordinary count keeps the larger camp, so there one site moves three votes."""

    def counted(swing):
        camps = [swing, "a", "a", "b", "b"]
        replies = {
            str(at): Reply(pack(np.array([camp == "a", camp == "b"])), coding=camp)
            for at, camp in enumerate(camps)
        }
        coordinator = Coordinator(Plan(Features(2), Options(lam=1)), Roster(list(replies)))
        coordinator.conclude(replies.items())
        return coordinator.selection

    assert (counted("a").votes - counted("b").votes).tolist() == [3, -3]
    assert (counts_of(counted("a")) - counts_of(counted("b"))).tolist() == [1, -1]


def test_the_sign_rule_releases_negative_features_too():
    result = select(linear_clients(30), rule="sign")
    assert result.private(k=2, epsilon=SURE).selected == ["x1", "x4"]


def test_covariates_are_never_released():
    result = select(linear_clients(), adjust=["x1"])
    assert "x1" not in result.private(k=11, epsilon=0.01).selected
    with pytest.raises(SupportError, match="only 11 features"):
        result.private(k=12, epsilon=1)


def test_no_seed_fixes_the_noise():
    result = select(linear_clients(features=60), seed=3)
    releases = set()
    for _ in range(3):
        np.random.seed(0)  # noqa: NPY002
        random.seed(0)
        releases.add(tuple(result.private(k=20, epsilon=0.01).selected))
    assert len(releases) == 3


def every_form(release, folder):
    folder.mkdir()
    forms = {"text": str(release), "repr": repr(release), "pickle": pickle.dumps(release)}
    forms["record"] = dict(release.to_record())
    for suffix in ("json", "csv", "html"):
        release.save(folder / f"result.{suffix}")
        forms[suffix] = (folder / f"result.{suffix}").read_bytes()
    for name in dir(release):
        value = getattr(release, name, "withheld")
        if not name.startswith("__") and not callable(value):
            forms[name] = repr(value)
    return forms | {"vars": repr(sorted(vars(release).items()))}


def test_unlike_federations_with_the_same_names_give_the_same_bytes(tmp_path):
    first = select(linear_clients(8), refine=True, estimate=True)
    other = [(X, -X[:, 1] + 3 * X[:, 4]) for X, _ in linear_clients(15, rows=50, seed=1)]
    named = {
        f"clinic {at}": pair for at, pair in enumerate([*other, other[0], unusable(*other[1])])
    }
    second = select(named, seed=5, alpha=0.1)
    assert second.failed
    one = every_form(first.private(k=2, epsilon=SURE), tmp_path / "one")
    two = every_form(second.private(k=2, epsilon=SURE), tmp_path / "two")
    assert one == two
    assert one["selected"] == "['x1', 'x4']"


def test_it_has_no_attribute_of_the_vote():
    release = select(linear_clients()).private(k=2, epsilon=1)
    held = {field.name for field in fields(Findings) if hasattr(release, field.name)}
    public = {"features", "chosen", "settings", "target", "title", "labels", "na_values", "version"}
    blank = {"coding", "provisional", "model", "fitted", "described"}
    assert held == public | {"transport", "event"} | blank
    for name in ("votes", "p_values", "direction", "related", "failed", "bytes_sent"):
        with pytest.raises(SupportError, match="nothing else"):
            getattr(release, name)
    with pytest.raises(SupportError, match="already"):
        release.private(k=1, epsilon=1)
    with pytest.raises(SupportError, match="no top"):
        release.top(1)


def test_every_form_says_what_is_promised(tmp_path):
    forms = every_form(select(linear_clients()).private(k=2, epsilon=0.5), tmp_path / "forms")
    for form in (flat(forms["text"]), *(forms[name].decode() for name in ("json", "csv", "html"))):
        for words in ("epsilon = 0.5", "whole table", "not from the server", "must be public"):
            assert words in form
        assert "Each call spends epsilon again" in form


@pytest.mark.parametrize("named", [False, True])
def test_it_loads_travels_and_applies(tmp_path, named):
    clients = linear_clients()
    names = ["=a", "<b>", *"cdefghijkl"]
    if named:
        clients = [(pd.DataFrame(X, columns=names), y) for X, y in clients]
    release = select(clients).private(k=2, epsilon=SURE)
    release.save(tmp_path / "release.json")
    X = clients[0][0]
    for back in (
        Selection.load(tmp_path / "release.json"),
        Selection.from_record(release.to_record()),
        pickle.loads(pickle.dumps(release)),
        copy.deepcopy(release),
    ):
        assert isinstance(back, Selection)
        assert (str(back), back.epsilon) == (str(release), SURE)
        assert np.array_equal(back.transform(X), np.asarray(X)[:, [1, 4]])
        assert np.array_equal(back.to_matrix(X), np.asarray(X)[:, [1, 4]])


def test_names_stay_text(tmp_path):
    frames = [(pd.DataFrame(X[:, :2], columns=["@a", "<b>"]), y) for X, y in linear_clients()]
    forms = every_form(select(frames).private(k=2, epsilon=1), tmp_path / "forms")
    assert b"'@a" in forms["csv"]
    assert b"<b>" not in forms["html"]


def test_a_saved_result_releases_from_the_same_counts(tmp_path):
    result = select(linear_clients(30), rule="sign")
    result.save(tmp_path / "result.json")
    back = Selection.load(tmp_path / "result.json")
    assert back.site_counts == result.site_counts
    assert back.private(k=2, epsilon=SURE).selected == ["x1", "x4"]


def test_the_first_format_of_a_release_opens():
    release = Selection.load(FIXTURES / "private-release-v1.json")
    assert (release.selected, release.epsilon) == (["age", "smoker=yes"], 1.0)
    assert release.transform(patients()).columns.tolist() == ["age", "smoker=yes"]


@pytest.mark.parametrize(
    ("key", "value", "message"),
    [
        ("selected", ["weight"], "among the features"),
        ("selected", ["age", "age"], "once each"),
        ("epsilon", 0, "greater than 0"),
        ("question", {"outcome": "odd"}, "outcome must be"),
        ("format_version", 2, "reads up to 1"),
    ],
)
def test_a_damaged_release_is_named(tmp_path, key, value, message):
    document = json.loads((FIXTURES / "private-release-v1.json").read_text())
    (tmp_path / "it.json").write_text(json.dumps(document | {key: value}))
    with pytest.raises(SupportError, match=message):
        Selection.load(tmp_path / "it.json")


def tables(change):
    frames = [patients(60, seed).drop(columns=["smoker", "région"]) for seed in range(3)]
    return pairs([change(frame) for frame in frames])


@pytest.mark.parametrize(
    ("clients", "options", "message"),
    [
        (linear_clients(), {"rule": "graded"}, "graded rule .* does not count sites"),
        (linear_clients(), {"rule": "joint"}, "joint rule .* does not count sites"),
        (pairs([patients()]), {}, "must be public.*smoker"),
        (tables(lambda frame: frame.assign(rare=np.nan)), {}, "must be public.*rare"),
        ([(X, np.where(y > 0, "a", "b")) for X, y in linear_clients()], {}, "state them"),
        (
            tables(lambda frame: frame.assign(outcome=1 + (frame.age > 50))),
            {"outcome": "binary"},
            "counts as 1",
        ),
        (linear_clients(), {"faults": Faults(attackers=0.2)}, "attackers read every"),
    ],
)
def test_what_would_not_be_private_is_refused(clients, options, message):
    result = select(clients, **options)
    with pytest.raises(SupportError, match=f"no private release is possible: .*{message}"):
        result.private(k=1, epsilon=1)


def test_a_result_of_an_earlier_release_is_refused():
    with pytest.raises(SupportError, match="earlier release"):
        Selection.load(FIXTURES / "selection-v3.json").private(k=1, epsilon=1)


@pytest.mark.parametrize(
    ("k", "epsilon"),
    [(0, 1), (1.5, 1), (True, 1), ("auto", 1), (1, 0), (1, -1), (1, math.inf), (1, math.nan)],
)
def test_bad_arguments(k, epsilon):
    with pytest.raises(SupportError, match=r"(k|epsilon) must be"):
        select(linear_clients()).private(k=k, epsilon=epsilon)
