"""What a result says where its effects or covariates could mislead."""

import csv
import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import special
from statsmodels.stats.meta_analysis import combine_effects

from flwr_support import Selection, select
from flwr_support.inputs.coded_covariates import coded_covariates
from flwr_support.inputs.dataset import Dataset
from flwr_support.inputs.features import Features
from flwr_support.result.effects import Interval
from flwr_support.stats.heterogeneity import random_effects
from tests.effects.reference import clients, estimated, gaps, pooled, without_vote
from tests.helpers import flat


def sites_with(slopes, rows=80, seed=0):
    rng = np.random.default_rng(seed)
    site = np.repeat(np.arange(len(slopes)), rows)
    x = rng.normal(size=len(site))
    return pd.DataFrame(
        {"site": site, "x": x, "y": np.take(slopes, site) * x + rng.normal(size=len(x))}
    )


def test_random_effects_are_those_of_a_meta_analysis():
    estimates = np.array([0.1, 0.9, -0.3, 0.5, np.nan])
    errors = np.array([0.05, 0.2, 0.1, 0.05, np.nan])
    theirs = combine_effects(estimates[:4], errors[:4] ** 2, method_re="dl", use_t=True)
    mean, margin = random_effects(estimates, errors)
    assert theirs.scale_hksj_re > 1
    assert [mean - margin, mean + margin] == pytest.approx(theirs.conf_int(use_t=True)[3])


def test_where_sites_differ_every_form_has_the_random_effects(tmp_path):
    result = estimated(sites_with([0.1, 0.4, 1.5, 2.0]))
    x = result.effects.loc["x"]
    assert x["random_low"] < 0 < x["low"] < x["high"] < x["random_high"]
    assert "random effects" in flat(result)
    for suffix in ("html", "csv", "json"):
        result.save(tmp_path / f"r.{suffix}")
    assert 'title="random effects"' in (tmp_path / "r.html").read_text("utf-8")
    (row,) = csv.DictReader((tmp_path / "r.csv").read_text("utf-8-sig").splitlines())
    assert float(row["random_low"]) == x["random_low"]
    (entry,) = json.loads((tmp_path / "r.json").read_text("utf-8"))["effects"]["entries"]
    assert entry["random"][1] == x["random_low"]
    pd.testing.assert_frame_equal(Selection.load(tmp_path / "r.json").effects, result.effects)


def test_opposite_signs_are_a_warning_and_few_sites_are_shown():
    frame = sites_with([1, 1, 1])
    frame.loc[frame["site"] == 2, "x"] = 0
    result = estimated(frame)
    assert "disagree in sign" not in flat(result)
    assert "2 of 3" in flat(result).partition("within 3 sites")[2]
    opposite = replace(result.fitted.entries[0], interval=Interval(-1, -2, 0.5))
    result = replace(result, fitted=replace(result.fitted, entries=(opposite,)))
    assert "The vote and the effect disagree in sign for x." in flat(result)


@pytest.mark.parametrize("tail", [2, 3.5])
def test_a_long_tail_leaves_a_finite_estimate_its_number(tail):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"site": np.arange(150) // 50, "x": rng.lognormal(0, tail, 150)})
    frame["y"] = 1 * (rng.random(150) < special.expit(2 - 2 * frame["x"]))
    (effect,) = without_vote(clients(frame), ["x"]).entries
    theirs = pooled(frame, ["x"]).loc["x"]
    assert np.log(effect.interval.estimate) == pytest.approx(theirs["estimate"], rel=0.02)


def test_a_tiny_ratio_is_shown_for_a_typical_change():
    frame = sites_with([1, 1]).eval("y = 1 * (y > 0)").eval("x = 10000 * x")
    result = estimated(frame)
    assert gaps(result, frame).max() < 0.05
    assert f"x, per 10,000 {result.effects.loc['x', 'estimate'] ** 10_000:.1f}"[:-1] in flat(result)


@pytest.mark.parametrize("rule", ["median", "graded"])
@pytest.mark.parametrize("levels", [("no", "yes"), ("drug", "placebo")])
def test_a_column_with_two_levels_is_one_finding(rule, levels, tmp_path):
    frame = sites_with([2, 2, 2])
    frame["x"] = np.where(frame["x"] > 0, levels[1], levels[0])
    result = estimated(frame, rule=rule)
    name = f"x={levels[1]}"
    assert result.selected == list(result.effects.index) == [name]
    assert result.p_values[0] == result.p_values[1]
    assert f"x={levels[0]}" not in flat(result)
    result.save(tmp_path / "r.json")
    assert list(Selection.load(tmp_path / "r.json").transform(frame).columns) == [name]


def test_two_listed_levels_of_more_stay_two():
    features = Features.of(["stage=II", "stage=III", "Smoker=Yes", "Smoker=No"])
    assert features.two_level_columns == [(2, 3)]


@pytest.mark.parametrize(
    ("name", "values", "coded"),
    [
        ("batch", lambda rng: rng.integers(1, 80, 300), True),
        ("x", lambda rng: rng.integers(1, 25, 600), True),
        ("x", lambda rng: rng.choice([1, 2, 3, 9], 300, p=[0.7, 0.2, 0.05, 0.05]), True),
        ("x", lambda rng: np.arange(300) // 2, True),
        ("x", lambda rng: rng.normal(25, 4, 300).round(), False),
        ("x", lambda rng: rng.integers(0, 2, 300), False),
        ("batch", lambda rng: rng.normal(size=300), False),
        ("age", lambda rng: rng.integers(10, 18, 300), False),
    ],
)
def test_which_covariates_look_like_codes(name, values, coded):
    column = values(np.random.default_rng(0)).astype(float)
    site = Dataset(column[:, None], column, np.arange(1))
    assert bool(coded_covariates(Features.of([name]), [name], [site])) == coded


def test_codes_are_a_warning_on_one_machine_and_at_a_site(cli, tmp_path):
    frame = sites_with([1, 1]).assign(batch=np.arange(160) % 7)
    assert "--categorical" in flat(select(clients(frame), rule="graded", adjust=["batch"]))
    as_text = clients(frame.astype({"batch": "category"}))
    assert "like codes" not in flat(select(as_text, rule="graded", adjust=["batch"]))
    table = tmp_path / "site.csv"
    study = tmp_path / "study.toml"
    frame.drop(columns="site").to_csv(table, index=False)
    cli("study", table, "--target", "y", "--adjust", "batch", "--sites", "a,b,c", "-o", study)
    for command in (["check"], ["vote", "--site", "a", "-o", tmp_path / "a.ballot"]):
        assert "name the column with --categorical" in flat(cli(*command, study, table)[1])
