"""Working rows out of replies. Each attempt succeeds without min-cell, and must fail with it."""

import json
from itertools import combinations
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import special

from flwr_support import SitePolicy
from flwr_support.inputs.features import Features
from flwr_support.inputs.question import Question
from flwr_support.inputs.sites.sources import FrameSource
from flwr_support.options import Options
from flwr_support.protocol.planning import Plan
from flwr_support.protocol.requests import EffectsRequest, RankingSumsRequest, SumsRequest
from flwr_support.protocol.serialising import serialiser_of
from flwr_support.protocol.site import HonestSite
from flwr_support.stats.models import isolation
from flwr_support.stats.models.isolation import isolates
from tests.helpers import flat

WARDS = Features.of(["ward=a", "ward=b", "age"])
either = pytest.mark.parametrize("min_cell", [1, 5])


def ballot(frame, request, min_cell):
    """What a ballot holds of the site's reply."""
    source = FrameSource(frame.drop(columns="y"), frame["y"])
    site = HonestSite(source, SitePolicy(allow_sums=True, min_cell=min_cell))
    return serialiser_of(request).serialise(site.answer(request, "a"))


def effects(features, columns, **more):
    return EffectsRequest(features=features, columns=columns, sites=1, narrow=True, **more)


def wards(seed=0):
    """The last patient is alone in ward c."""
    rng = np.random.default_rng(seed)
    ward = np.array(["a"] * 30 + ["b"] * 29 + ["c"])
    age = rng.normal(60, 10, 60).round(1)
    y = (age + 20 * (ward == "b") + rng.normal(size=60)).round(2)
    return pd.DataFrame({"ward": ward, "age": age, "y": y})


def raw_products(sums):
    """The uncentred cross-products of 1, the columns and the target."""
    means = np.append(1, sums["means"])
    return np.pad(sums["products"], (1, 0)) + sums["rows"] * np.outer(means, means)


@either
def test_the_total_less_two_wards_gives_no_patient_by_files(cli, tmp_path, monkeypatch, min_cell):
    monkeypatch.chdir(tmp_path)

    def run(line):
        status, out, errors = cli(*line.split())
        assert not status, errors
        return flat(out)

    for seed, site in enumerate("nsw"):
        wards(seed).to_csv(f"{site}.csv", index=False)
    run("study n.csv --target y --rule graded --refine --sites n,s,w -o 1.toml")
    limit = f"--min-cell {min_cell}"
    for site in "nsw":
        assert "No row leaves" in run(f"vote 1.toml {site}.csv --site {site} {limit} -o {site}.1")
    run("tally 1.toml n.1 s.1 w.1 --next 2.toml")
    for site in "swn":
        told = run(f"vote 2.toml {site}.csv --site {site} {limit} --allow-sums -o {site}.2")

    products = raw_products(json.loads(Path("n.2").read_text()))
    _, *columns, _ = products.diagonal()
    first, second = 1 + np.argsort(columns)[:2]  # the wards' squares are smaller than age's
    rest = products[0] - products[first] - products[second]
    found = [np.isclose(rest, value).any() for value in wards().iloc[-1][["age", "y"]]]
    assert found == [min_cell == 1] * 2

    result = run("tally 1.toml n.1 s.1 w.1 n.2 s.2 w.2")
    assert ("Sums on ward=b were withheld by n, s, w" in result) == (min_cell > 1)
    for text in (told, run(f"check 2.toml n.csv {limit}")):
        assert "No row leaves" not in text
        assert ("withholds sums on ward=b," in text) == (min_cell > 1)
        assert ("This cannot cover" in text) == (min_cell > 1)


def test_a_vote_promises_nothing_where_it_spells_out_the_only_case(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    flags = pd.DataFrame(np.random.default_rng(0).integers(2, size=(40, 60))).add_prefix("x")
    frame = flags.assign(y=np.arange(40) == 0)
    request = Plan(Features.of(list(flags)), Options(rule="graded")).first_vote(3, 3)
    guess = np.array(ballot(frame, request, 1)["grades"]) > 0
    assert np.mean(guess == flags.iloc[0]) > 0.7  # coins do that for one table in a thousand

    frame.to_csv("a.csv", index=False)
    cli("study", "a.csv", "--target", "y", "--rule", "graded", "--sites", "a,b,c", "-o", "1.toml")
    told = flat(cli("vote", "1.toml", "a.csv", "--site", "a", "-o", "a.1")[1])
    assert "the vote can show their values in each column" in told
    assert "No row leaves" not in told


def test_blanked_columns_are_named_to_the_site_alone(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(line):
        return flat(cli(*line.split())[1])

    for seed, site in enumerate("nsw"):
        frame = wards(seed).drop(columns="ward").assign(weight=lambda rows: rows["y"] // 3)
        frame.loc[:1, "age"] = np.nan
        frame.loc[20:29, "weight"] = np.nan
        frame.to_csv(f"{site}.csv", index=False)
    run("study n.csv --target y --rule graded --estimate --min-cell 5 --sites n,s,w -o 1.toml")
    for site in "nsw":
        assert "people lack" not in run(f"vote 1.toml {site}.csv --site {site} -o {site}.1")
    run("tally 1.toml n.1 s.1 w.1 --next 2.toml")
    for site in "nsw":
        told = run(f"vote 2.toml {site}.csv --site {site} --allow-sums -o {site}.2")
        assert "Fewer than 5 people lack age, so" in told
    result = run("tally 1.toml n.1 s.1 w.1 n.2 s.2 w.2")
    assert "may have left out more people than really lack age, weight." in result


@either
def test_levels_sent_in_different_rounds_leave_no_patient(min_cell):
    frame = wards()
    a = raw_products(ballot(frame, SumsRequest(features=WARDS, columns=(0,)), min_cell))
    b = ballot(frame, effects(WARDS, (1,)), min_cell)
    in_b = b["gradient_at_zero"][0][0] + 29 * frame["y"].mean()
    assert np.isclose(a[0, -1] - a[1, -1] - in_b, frame["y"].iloc[-1]) == (min_cell == 1)
    assert a[0, 1] == pytest.approx(30)


@either
def test_the_means_between_sites_count_no_rare_ward(min_cell):
    request = Plan(WARDS, Options(rule="graded", between_sites=True)).first_vote(20, 20)
    means = ballot(wards(), request, min_cell)["sums"]["means"]
    assert round(60 * (1 - means[0] - means[1])) == (1 if min_cell == 1 else 30)


@either
def test_a_residual_vote_does_not_answer_questions_on_one_patient(min_cell):
    """With these coefficients the residual is the patient of ward c, whose age the sign tells."""
    first = Plan(WARDS, Options(rule="graded")).first_vote(3, 3)
    frame = wards()

    def vote(of_b):
        request = first.replace(step=3, columns=(0, 1), coef=(-1e6, of_b))
        return ballot(frame, request, min_cell)

    assert (vote(-1e6) == vote(1e6)) == (min_cell > 1)


@either
def test_flags_in_separate_models_leave_no_patient(min_cell):
    frame = pd.get_dummies(wards(), dtype=int).drop(columns="ward_c")
    sums = ballot(frame, effects(Features.of(["ward_a", "ward_b"]), (0, 1)), min_cell)
    alone = frame["y"].mean() - np.sum(sums["gradient_at_zero"])
    assert np.isclose(alone, frame["y"].iloc[-1]) == (min_cell == 1)
    assert sums["model_rows"][0] == 60


def cases(seed=0):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame({"dose": rng.normal(size=120), "age": rng.integers(30, 90, 120)})
    return frame.assign(smoker=rng.integers(2, size=120), y=1 * (np.arange(120) < 45))


def rows_and_cases(value):
    """The only counts of rows and of cases that give this conditional likelihood at zero."""
    rows, ill = np.mgrid[60:121, 1:51]
    values = -np.log(special.comb(rows, ill))
    at = np.abs(values - value).argmin()
    assert values.flat[at] == pytest.approx(value)
    return rows.flat[at], ill.flat[at]


@either
def test_the_likelihood_at_zero_shows_no_single_missing_value(min_cell):
    frame = cases()
    frame.loc[3, "dose"] = np.nan
    request = effects(Features.of(["dose", "age"]), (0, 1))
    sums = ballot(frame, request, min_cell)
    rows, ill = rows_and_cases(sums["value_at_zero"][0])
    assert (120 - rows, sums["missing"][0], sums["model_rows"]) == (min_cell, min_cell, [rows, 120])
    assert min_cell > 1 or sums["events"] - ill == 1
    # Another draw of the people who hide that one would give them away.
    shuffled = ballot(frame.sample(frac=1, random_state=0), request, min_cell)
    assert shuffled["gradient_at_zero"][0] == pytest.approx(sums["gradient_at_zero"][0])


@either
def test_a_single_missing_covariate_shows_in_no_count(min_cell):
    frame = cases()
    frame.loc[3, "smoker"] = np.nan
    features = Features.of(["dose", "smoker"])
    request = effects(features, (0,), given=(1,), question=Question(adjust=("smoker",)))
    sums = ballot(frame, request, min_cell)
    assert sums["model_rows"] == [119]
    assert (sums["rows"], sums["events"]) == ((120, 45) if min_cell == 1 else (119, 44))


@either
def test_two_models_do_not_differ_by_one_person(min_cell):
    frame = cases()
    frame.loc[60:69, ["dose", "age"]] = np.nan
    frame.loc[3, "age"] = np.nan
    sums = ballot(frame, effects(Features.of(["dose", "age"]), (0, 1)), min_cell)
    assert sums["model_rows"] == [110, 109 if min_cell == 1 else 0]
    assert sums["withheld"] == [0, min_cell > 1]


@either
def test_a_filled_in_mean_does_not_give_the_age_of_the_one_who_lacks_a_value(min_cell):
    """Whole numbers have whole products, so any fraction is the mean's, times that age."""
    frame = cases().assign(y=np.arange(120.0), dose=np.arange(120) ** 2 % 17)
    frame.loc[3, "dose"] = np.nan
    request = SumsRequest(features=Features.of(["dose", "age"]), columns=(0, 1))
    sums = ballot(frame, request, min_cell)
    rest = raw_products(sums)[1, 2] - sums["means"][0] * frame.loc[3, "age"]
    assert (abs(rest - round(rest)) < 1e-6) == (min_cell == 1)
    assert "absent" not in sums


@either
def test_refines_sums_less_a_models_leave_no_smoker_alone(min_cell):
    """Of the six who lack a dose, one smokes."""
    frame = cases().assign(y=np.random.default_rng(1).normal(size=120))
    smoker = frame.query("smoker == 1").index[0]
    frame.loc[[smoker, *frame.query("smoker == 0").index[:5]], "dose"] = np.nan
    features = Features.of(["smoker", "dose"])
    total = raw_products(ballot(frame, SumsRequest(features=features, columns=(0, 1)), min_cell))
    model = ballot(frame, effects(features, (0, 1), together=True), min_cell)
    (rows,) = model["model_rows"]
    smokers = np.arange(total[0, 1].round() + 1)
    fits = np.isclose(smokers * (1 - smokers / rows), model["information"][0][0][0])
    left_out = smokers[-1] - smokers[fits]
    assert rows >= 90
    assert left_out.min() == 1 if min_cell == 1 else left_out.min() >= 5


@either
def test_one_patients_eight_rows_are_one_person(min_cell):
    rng = np.random.default_rng(0)
    patient = np.arange(30).repeat(8)
    ward = np.where(patient == 0, "c", np.where(patient % 2, "a", "b"))
    frame = pd.DataFrame({"ward": ward, "age": rng.normal(size=240), "id": patient})
    frame = frame.assign(y=rng.normal(size=240))
    frame.loc[patient == 7, "age"] = np.nan
    asked = {"features": WARDS, "question": Question(unit="id")}

    means = ballot(frame, SumsRequest(columns=(0, 1), **asked), min_cell)["means"]
    assert np.isclose(240 * (1 - means[0] - means[1]), 8) == (min_cell == 1)
    sums = ballot(frame, effects(columns=(2,), **asked), min_cell)
    assert (sums["missing"], sums["model_rows"]) == ([8 * min_cell], [240 - 8 * min_cell])
    assert sums["model_units"] == [30 - min_cell]


def smallest_group(columns, people, most):
    """By trying every group: the fewest people, up to ``most``, without whom the rank falls."""
    rank = np.linalg.matrix_rank(columns)
    for size in range(1, most + 1):
        groups = np.array(list(combinations(range(people.max() + 1), size)))
        outside = (people != groups[..., None]).all(axis=1)
        if (np.linalg.matrix_rank(columns * outside[..., None]) < rank).any():
            return size
    return None


def planted(rng, people, count, size):
    """Columns of which one combination is zero for all but ``size`` people."""
    X = rng.integers(-9, 10, (len(people), count)).astype(float)
    group = np.isin(people, rng.choice(people.max() + 1, size, replace=False))
    X[:, -1] = X[:, :-1] @ rng.integers(-2, 3, count - 1) + 3
    X[group, -1] += rng.integers(1, 9, group.sum())
    return rng.permutation(X, axis=1)


@pytest.mark.parametrize("seed", range(24))
def test_no_combination_of_sent_columns_isolates_fewer_than_min_cell(seed):
    rng = np.random.default_rng(seed)
    least = 3 + seed % 2
    people = np.arange(18).repeat(2 if seed % 3 == 0 else 1)
    X = planted(rng, people, rng.integers(2, 6), rng.integers(1, least))
    frame = pd.DataFrame(X).add_prefix("x").assign(id=people, y=rng.normal(size=len(people)))
    kind = RankingSumsRequest if seed % 4 < 2 else SumsRequest
    request = kind(
        features=Features.of(list(frame)[:-2]),
        columns=tuple(range(X.shape[1])),
        question=Question(unit="id" if seed % 3 == 0 else ""),
    )

    def sent(min_cell):
        absent = ballot(frame, request, min_cell).get("absent", [])
        return frame.drop(columns=["id", *absent]).assign(one=1).to_numpy()

    assert smallest_group(sent(1), people, least - 1)
    assert not smallest_group(sent(least), people, least - 1)
    assert sent(least).shape[1] == sent(1).shape[1] - 1


@either
def test_sums_over_as_many_columns_as_rows_are_cut_short(min_cell):
    frame = pd.DataFrame(np.random.default_rng(0).normal(size=(12, 12))).add_prefix("x")
    frame = frame.rename(columns={"x11": "y"})
    request = SumsRequest(features=Features.of(11), columns=tuple(range(11)))
    sums = ballot(frame, request, min_cell)
    sent = frame.drop(columns=sums.get("absent", [])).assign(one=1).to_numpy()
    assert smallest_group(sent, np.arange(12), 4) == (1 if min_cell == 1 else None)
    assert {"x0", "x1"}.isdisjoint(sums.get("absent", []))


def test_the_search_agrees_with_trying_every_group():
    rng = np.random.default_rng(0)
    verdicts = []
    for _ in range(150):
        people = np.arange(13).repeat(rng.integers(1, 3))
        columns = 1.0 * (rng.random((len(people), rng.integers(1, 6))) < rng.uniform(0.1, 0.4))
        most = int(rng.integers(1, 4))
        verdicts.append(isolates(columns, people, most))
        assert verdicts[-1] == bool(smallest_group(columns, people, most))
    assert 40 < sum(verdicts) < 110


def test_a_search_that_gives_up_clears_nothing(monkeypatch):
    people = np.arange(18)
    X = planted(np.random.default_rng(0), people, 5, 4)
    frame = pd.DataFrame(X).add_prefix("x").assign(y=np.sin(people))
    monkeypatch.setattr(isolation, "_MOST_STEPS", 1)
    assert isolates(np.column_stack([X, np.ones(18)]), people, 4) is None
    request = SumsRequest(features=Features.of(5), columns=tuple(range(5)))
    assert "x4" in ballot(frame, request, 5)["absent"]
