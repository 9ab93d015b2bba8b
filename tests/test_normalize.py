"""``normalize="total"``, and the warnings about what only a site's own rows show."""

import json
import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from flwr.app import Message, RecordDict
from flwr.clientapp import ClientApp
from scipy import sparse
from sklearn.datasets import load_breast_cancer, load_digits

from flwr_support import FederatedSelector, QuorumError, Selection, SupportError, select
from flwr_support.clientapp import add_support_vote, training_data
from flwr_support.errors import DataError, ProtocolError
from flwr_support.inputs.features import Features
from flwr_support.inputs.question import Question
from flwr_support.inputs.sites.arrays import ArraySource
from flwr_support.inputs.sites.sources import FrameSource
from flwr_support.options import Options
from flwr_support.protocol.parsing import from_config
from flwr_support.protocol.planning import Plan
from flwr_support.report.methods import methods
from flwr_support.report.summary import warnings
from flwr_support.serverapp import SupportVote
from flwr_support.transports.study import Study
from tests.flower.conftest import inside_a_run  # noqa: F401
from tests.flower.fakes import DirectGrid
from tests.helpers import flat, linear_clients

GENES = [f"g{j}" for j in range(40)]
ASKED = {"rule": "graded", "normalize": "total", "adjust": ["age"]}


def sequenced(seed, deeper=1.8, rows=40, depth=20_000):
    """Counts in which only the rare gene g0 differs in share, beside a number and a text."""
    rng = np.random.default_rng(seed)
    y = np.arange(rows) % 2
    shares = np.geomspace(1, 30, len(GENES)) * rng.gamma(30, size=(rows, len(GENES)))
    shares[:, 0] *= 1 + 2 * y
    totals = depth * deeper**y * rng.lognormal(0, 0.2, rows)
    counts = rng.poisson(totals[:, None] * shares / shares.sum(axis=1, keepdims=True))
    X = pd.DataFrame(counts, columns=GENES)
    return X.assign(age=rng.integers(-20, 20, rows), sex=rng.choice(["f", "m"], rows)), y


def by_hand(X):
    logs = np.log2(1 + 1e4 * X[GENES].div(X[GENES].sum(axis=1), axis=0))
    return X.assign(**logs)


SITES = {name: sequenced(seed) for seed, name in enumerate("abc")}


def warned(result):
    return any("totals follow the target" in line for line in warnings(result))


@pytest.fixture(scope="module")
def result():
    return select(SITES, **ASKED, refine=True, estimate=True)


def test_raw_counts_get_a_warning_and_normalised_ones_the_right_gene(result):
    raw = select(SITES, rule="graded")
    assert len(raw.selected) > 30
    assert "--normalize total" in " ".join(warnings(raw))
    assert (result.selected, warned(result)) == (["g0"], False)
    assert "log2(1 + 10,000 x / T)" in methods(result)[0]
    assert "normalised" not in methods(raw)[0]


def test_every_round_and_all_new_data_are_on_the_same_scale(result):
    scaled = {name: (by_hand(X), y) for name, (X, y) in SITES.items()}
    expected = select(scaled, **ASKED | {"normalize": "none"}, refine=True, estimate=True)
    assert result.p_values == pytest.approx(expected.p_values, nan_ok=True)
    assert result.coef == pytest.approx(expected.coef)
    assert list(result.effects["estimate"]) == pytest.approx(
        list(expected.effects["estimate"]), nan_ok=True
    )
    new = sequenced(9)[0]
    matrix = pd.get_dummies(new, dtype=float).to_numpy(dtype=float)
    frames = new.assign(id=range(len(new))).iloc[:, ::-1], pd.DataFrame(matrix)
    for X in (*frames, matrix, sparse.csr_array(matrix)):
        assert result.to_matrix(X) == pytest.approx(expected.to_matrix(by_hand(new)))
        assert result.predict(X) == pytest.approx(expected.predict(by_hand(new)))
    counts = [(X[GENES], y) for X, y in SITES.values()]
    release = select(counts, normalize="total").private(k=1, epsilon=500)
    assert release.to_matrix(frames[0]) == pytest.approx(by_hand(new)[["g0"]].to_numpy())
    with pytest.raises(DataError, match="needs each row's total, but the data lacks g1"):
        result.transform(new[["g0"]])


@pytest.mark.parametrize("kind", [np.asarray, sparse.csr_array])
def test_the_selector_transforms_as_it_tested(kind):
    X, y = sequenced(0, rows=60)
    selector = FederatedSelector(normalize="total").fit(kind(X[GENES]), y)
    kept = sparse.csr_array(selector.transform(kind(X[GENES]))).toarray()
    assert kept == pytest.approx(by_hand(X)[["g0"]].to_numpy())


def test_a_study_of_few_genes_keeps_the_whole_totals_on_nodes_and_in_training():
    app = ClientApp()

    def load(context):
        return SITES[context.node_config["site-name"]]

    add_support_vote(app, load)
    grid = DirectGrid("abc", app=app)
    for name, context in zip("abc", grid.contexts.values(), strict=True):
        context.node_config["site-name"] = name
    strategy = SupportVote(["g0", "g1", "age"], 3, **ASKED)
    strategy.start(grid)
    found = strategy.selection
    assert found.selected == ["g0"]  # among these two alone, the share of g1 would differ too
    expected = by_hand(SITES["c"][0])[["g0"]].to_numpy()
    message = Message(RecordDict({"config": found.to_record()}), 1, "train")
    assert training_data(message, context, load)[0] == pytest.approx(expected)
    assert found.to_matrix(SITES["c"][0]) == pytest.approx(expected)


def test_a_total_never_tells_of_a_withheld_column_of_an_ordinary_table():
    X, y = SITES["a"]
    asked = Features.of(GENES), GENES[1:], Question(normalize="total")
    for source in (FrameSource(X[GENES], y), ArraySource(X[GENES].to_numpy(), y)):
        with pytest.raises(DataError, match="columns that it does not offer"):
            source.load(*asked)


@pytest.mark.parametrize(("value", "message"), [(-1, "negative values in g0, g1"), (0, "all 0")])
def test_what_cannot_be_scaled(value, message):
    X, y = sequenced(0)
    X.loc[3, GENES] = value
    with pytest.raises(QuorumError, match=message):
        select([(X, y)], **ASKED)
    with pytest.raises(SupportError, match="normalize must be 'none' or 'total'"):
        select([(X, y)], normalize="tmm")


def test_a_site_that_does_not_know_it_cannot_ignore_it():
    config = Plan(Features.of(3), Options(normalize="total")).first_vote(3, 3).to_config(0)
    assert from_config(config)[0].question.normalize == "total"
    assert from_config(config)[0].version > 3  # which every earlier release refuses
    with pytest.raises(ProtocolError, match="normalize"):
        from_config(config | {"normalize": "quantile"})


def test_by_files(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, (X, y) in SITES.items():
        X[GENES].T.add_prefix(name).to_csv(f"{name}.csv", index_label="gene")
        samples = X[["age"]].assign(y=y).rename(index=f"{name}{{}}".format)
        samples.to_csv(f"{name}.samples", index_label="sample")

    def run(command, site, *more):
        return flat(
            cli(command, *more[:1], f"{site}.csv", "--samples", f"{site}.samples", *more[1:])[1]
        )

    draft = "--target=y", "--rule=graded", "--sites=a,b,c"
    run("study", "a", *draft, "--output=raw.toml")
    run("study", "a", *draft, "--output=study.toml", "--normalize=total")
    assert "--normalize total" in run("check", "b", "raw.toml")
    for site in SITES:
        said = run("vote", site, "raw.toml", f"--site={site}", f"-o{site}.raw")
        assert "--normalize total" in said
        assert "from -5 to 5, how the samples' totals go with the target" in said
    assert "--normalize total" in flat(cli("tally", "raw.toml", *Path().glob("*.raw"))[1])
    Path("b.raw").rename("raw.ballot")
    offered = f"--columns=y,{','.join(GENES[:5])}"  # that changes no total
    for site in SITES:
        said = run("vote", site, "study.toml", f"--site={site}", f"-o{site}.ballot", offered)
        assert "totals" not in said
    counted = json.loads(cli("tally", "study.toml", *Path().glob("*.ballot"), "--json")[1])
    assert counted["selected"] == ["g0"]
    assert "changed normalize from the default to total" in counted["failed"]["raw.ballot"]


def test_no_warning_on_ordinary_tables_or_even_depths():
    rng = np.random.default_rng(0)
    mood = rng.normal(size=300)
    items = np.clip(np.rint(3 + mood[:, None] + rng.normal(size=(300, 30))), 1, 5)
    sizes = np.rint((1 + 0.05 * mood[:, None]) * rng.normal(500, 10, size=(300, 60)))
    counts = rng.poisson(30, size=(300, 25))
    for X, y in (
        load_breast_cancer(return_X_y=True),
        load_digits(return_X_y=True),
        (items, mood),
        (sizes, mood),
        (counts, counts.sum(axis=1)),
        sequenced(0, deeper=1),
    ):
        assert not warned(select([(X[:300], y[:300])], alpha=0.3))


def test_a_warning_stays_where_normalising_cannot_help():
    sparse_sites = [sequenced(seed, deeper=3, depth=60, rows=60) for seed in range(3)]
    assert "Drop the rare features" in " ".join(warnings(select(sparse_sites, **ASKED)))


def on_flower(sites, features, node_config=None, **options):
    strategy = SupportVote(features, len(sites), rule="graded", **options)
    grid = DirectGrid(sites, node_config=node_config)
    strategy.start(grid)
    sent = [reply.content["support-vote"].get("remarks", "") for reply in grid.seen]
    return " ".join(warnings(strategy.selection)), "".join(sent)


@pytest.mark.parametrize("secure", [False, True])
def test_small_sites_on_flower_show_together_what_none_sees_alone(secure):
    sites = [sequenced(seed, deeper=1.25, rows=12) for seed in range(10)]
    said, sent = on_flower(sites, GENES, secure=secure)
    assert "--normalize total" in said
    assert np.median([int(score) for score in re.findall(r"-?\d", sent)]) < 3


def test_a_table_without_cause_sends_no_remark():
    assert on_flower(linear_clients(3, features=40), 40) == ("", "")


def test_a_value_that_a_small_group_lacks_more_often_is_not_of_one_group():
    X, y = linear_clients(1, rows=4000, features=5)[0]
    ill = y > np.quantile(y, 0.95)
    X[np.flatnonzero(ill)[::2], 0] = np.nan
    assert select([(pd.DataFrame(X), 1 * ill)], alpha=0.3).one_group == ()


def test_a_protein_of_one_group_is_reported_as_such():
    rng = np.random.default_rng(0)
    y = np.arange(40) % 2
    sites = []
    for _ in range(3):
        X = pd.DataFrame(rng.normal(25, size=(40, 30))).add_prefix("p")
        X = X.mask(rng.random(X.shape) < 0.3)
        X.loc[y == 0, "p0"] = np.nan
        X.loc[np.flatnonzero(y)[1:], "p1"] = np.nan
        sites.append((X.assign(p2=1.0), y))
    said = " ".join(warnings(select(sites, rule="graded")))
    assert "one group of the target only, or nearly so, at some or all sites: p0, p1." in said
    assert "No site could test p2:" in said

    names = list(X.columns)
    assert "at some or all sites: p0, p1." in on_flower(sites, names)[0]
    said, sent = on_flower(sites, names, secure=True)
    assert ("Masking also hides if one is measured in one group" in said, sent) == (True, "")
    for X, _ in sites:
        X["p0"] = pd.Series([1.0, 2, 3, 4], index=[1, 3, 5, 7])  # of four cases
    assert '"p0"' in on_flower(sites, names)[1]
    assert '"p0"' not in on_flower(sites, names, {"min-cell": 5})[1]


def test_an_instruments_zero_is_no_missing_covariate_in_new_data(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    X, _ = sequenced(0)
    X = X[GENES].assign(male=X["sex"].eq("m").astype(int)).rename(index="s{}".format)
    X[GENES].T.to_csv("genes.csv", index_label="gene")
    y = X["g3"] + 50 * X["male"] + np.arange(len(X)) % 3
    X[["male"]].assign(y=y).to_csv("samples.csv", index_label="sample")
    table = "genes.csv", "--samples=samples.csv"
    asked = "--target=y", "--adjust=male", "--na-value=0", "--refine"
    cli("select", *table, *asked, "--output=found.json")
    cli("study", *table, *asked, "--sites=a", "--output=0.toml")
    for step in range(8):
        cli("vote", f"{step}.toml", *table, "--site=a", "--allow-sums", f"-o{step}.ballot")
        ballots = Path().glob("*.ballot")
        cli("tally", "0.toml", *ballots, f"--next={step + 1}.toml", "--output=tallied.json")
        if not Path(f"{step + 1}.toml").exists():
            break
    X.to_csv("plain.csv", index=False)
    for path in ("found.json", "tallied.json"):
        found = Selection.load(path)
        for new in (X, X[found.names].to_numpy()):
            assert found.predict(new) == pytest.approx(y.to_numpy(), abs=3)
        for new in (table, ["plain.csv"]):
            printed = cli("predict", path, *new)[1].split()[1:]
            assert list(map(float, printed)) == pytest.approx(y.to_numpy(), abs=3)


def test_no_column_of_the_outcome_or_of_the_samples_enters_a_total(result, cli, tmp_path):
    study = Study(target="days", event="died>0", plan=Plan(Features.of(GENES), Options()))
    tallied = replace(study.describing(result), transport="files")
    X = sequenced(9)[0].rename(index="s{}".format)
    assert tallied.predict(X.assign(days=9000, died=9000)) == pytest.approx(result.predict(X))

    tallied.save(tmp_path / "r.json")
    X[GENES].T.to_csv(tmp_path / "genes.csv", index_label="gene")
    X[["age"]].assign(income=9000).to_csv(tmp_path / "samples.csv", index_label="sample")
    files = tmp_path / "r.json", tmp_path / "genes.csv", "--samples", tmp_path / "samples.csv"
    printed = cli("predict", *files)[1].split()[1:]
    assert list(map(float, printed)) == pytest.approx(result.predict(X))
