import json
import zipfile

import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import r2_score

from flwr_support import select
from simulations import blogfeedback, federations
from simulations.experiments import adjustment
from tests.helpers import at_least

pytestmark = pytest.mark.xdist_group("real data")


@pytest.fixture(scope="module")
def blog(blog_archive):
    return blogfeedback.load(str(blog_archive))


def sites(blog, X, y, count=523, seed=0):
    return [(X[rows], y[rows]) for rows in blog.split(count, seed)]


@pytest.mark.parametrize(("count", "expected"), [(523, 48), (52, 49)])
@pytest.mark.slow
def test_the_papers_blogfeedback_counts(blog, count, expected):
    y = blogfeedback.z_scores(blog.y)
    sizes = [select(sites(blog, blog.Z, y, count, s), lam=0.08).support.sum() for s in range(5)]
    assert np.median(sizes) == expected


@pytest.mark.parametrize("rule", ["median", "sign"])
@pytest.mark.slow
def test_a_shuffled_target_selects_nothing(blog, rule):
    targets = (np.random.default_rng(seed).permutation(blog.y) for seed in range(2))
    results = [select(sites(blog, blog.X, y), rule=rule, max_faulty=0) for y in targets]
    assert not any(result.support.any() for result in results)


@pytest.mark.slow
def test_refine_finds_planted_features(blog):
    exact = 0
    for seed in range(6):
        y, truth = blog.plant(seed)
        exact += np.array_equal(select(sites(blog, blog.X, y), refine=True).support, truth)
    assert exact >= at_least(6, 0.9)


@pytest.mark.slow
def test_refine_predicts_later_posts_with_few_features(blog):
    result = select(sites(blog, blog.X, blog.y), refine=True)
    assert len(result.selected) <= 25
    assert r2_score(blog.test_y, result.predict(blog.test_X)) >= 0.30


@pytest.mark.parametrize(
    ("table", "max_faulty", "share"), [("stroke", 0, 0.9), ("stroke", 0.05, 0.75), ("ames", 0, 0.8)]
)
def test_the_graded_vote_finds_what_pooling_finds(table, max_faulty, share, ames):
    federation = federations.load(table, ames.parent)
    result = select(federation.frames(), rule="graded", max_faulty=max_faulty)
    assert result.support[federation.discoveries()].mean() >= share


@pytest.mark.parametrize("table", ["heart", pytest.param("flchain", marks=pytest.mark.slow)])
def test_the_adjusted_vote_finds_what_statsmodels_finds(table, ames):
    (row,) = adjustment.measure_power(str(ames.parent), table, [0])
    assert row["found"] >= 0.8 * row["pooled"] > 0


@pytest.mark.slow
def test_the_training_file_runs_as_it_is(blog_archive, tmp_path, cli):
    with zipfile.ZipFile(blog_archive) as archive:
        path = archive.extract("blogData_train.csv", tmp_path)
    document = json.loads(cli("select", path, "--target", 280, "--clients", 523, "--json")[1])
    assert (len(document["votes"]), len(document["answered"])) == (280, 523)
    assert "x51" in document["selected"]  # comments in the last day


def test_ames_runs_as_it_is(ames, cli, tmp_path):
    from flwr_support import Selection

    arguments = "--target", "price", "--site-column", "Neighborhood"
    assert {"area", "Overall.Qual"} <= set(
        json.loads(cli("select", ames, *arguments, "--json")[1])["selected"]
    )
    cli("select", ames, *arguments, "--refine", "--output", tmp_path / "model.json")
    houses = pd.read_csv(ames, keep_default_na=False, na_values="NA")
    assert r2_score(houses["price"], Selection.load(tmp_path / "model.json").predict(houses)) > 0.8
