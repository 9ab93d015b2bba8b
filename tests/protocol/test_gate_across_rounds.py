"""Working a person out of all that one site sends in a study, by subtracting its replies."""

from collections import defaultdict
from functools import partial
from itertools import combinations

import numpy as np
import pandas as pd
import pytest

from flwr_support import SitePolicy
from flwr_support.inputs.sites.arrays import from_pairs
from flwr_support.options import Options
from flwr_support.protocol.bundle import Bundle
from flwr_support.protocol.model_requests import MomentsRequest, ScoreRequest
from flwr_support.protocol.parsing import from_config
from flwr_support.protocol.requests import EffectsRequest, SumsRequest
from flwr_support.protocol.site import HonestSite
from flwr_support.protocol.stages.estimate.adjustment import Adjustment
from flwr_support.transports.engines import run

either = pytest.mark.parametrize("min_cell", [1, 5])


class Overheard:
    """A site that gets its requests off the wire. ``heard`` collects what site 0 sends."""

    def __init__(self, heard, min_cell, sites, index):
        policy = SitePolicy(allow_sums=True, min_cell=1 if index else min_cell)
        self.site = HonestSite(sites.source(index), policy)
        self.heard = [] if index else heard

    def answer(self, request, name, masked=False):
        request, _ = from_config(request.to_config(0))
        reply = self.site.answer(request, name)
        self.heard += parts(request, reply)
        return reply


def parts(request, reply):
    if not isinstance(request, Bundle):
        return [] if reply.error else [(request, reply)]
    pairs = zip(request.parts, request.read(reply.payload), strict=True)
    return [part for pair in pairs for part in parts(*pair)]


def study(tables, min_cell, **options):
    """Each request that the first site answered, with its reply; and the result."""
    options = Options(**{"rule": "graded"} | options)
    target = ["y", "event"] if "event" in tables[0] else "y"
    pairs = [(table.drop(columns=target), table[target]) for table in tables]
    sites = from_pairs(pairs, options.stated_outcome, options.question)
    heard = []
    return heard, run(sites, options, behaviour=partial(Overheard, heard, min_cell))


def first(heard, kind):
    return next((one, one.read(reply.payload)) for one, reply in heard if isinstance(one, kind))


def names(request):
    return [request.features.labels[j] for j in request.columns]


def products_with_the_target(heard):
    """For each feature, its centred product with the target or its scores, from any round."""
    found = defaultdict(list)
    for request, reply in heard:
        sums = request.read(reply.payload)
        if isinstance(request, SumsRequest):
            products = sums.products[-1]
        elif isinstance(request, MomentsRequest):
            products = request.moments(sums).products[-1]
        elif isinstance(request, EffectsRequest) and request.layout.opening:
            products = sums["gradient_at_zero"].ravel()
        else:
            continue
        for name, product in zip(names(request), products, strict=False):
            if abs(product) > 1e-9:
                found[name].append(product)
    return found


def two_flags(outcome, seed):
    """At site 0, the flags differ in the first person alone. Elsewhere, b matters more than a."""
    rng = np.random.default_rng(seed)
    b = 1.0 * (np.arange(120) % 2)
    a = np.where(rng.random(120) < 0.25, 1 - b, b) if seed else np.append(1, b[1:])
    dose = rng.normal(size=120)
    y = 1.5 * b + 0.8 * a + dose + rng.normal(size=120)
    table = pd.DataFrame({"a": a, "b": b, "dose": dose, "y": y})
    table.loc[[5, 6], "dose"] = np.nan
    if outcome == "binary":
        return table.assign(y=1 * (y > 1))
    return table.assign(y=np.exp(-y), event=rng.random(120) < 0.8) if outcome else table


@either
@pytest.mark.parametrize("outcome", [None, "binary", "survival"])
def test_no_round_sends_a_flag_that_another_withheld(outcome, min_cell):
    """The effects take the flags in the table's order, and validation the stronger one first."""
    tables = [two_flags(outcome, seed) for seed in range(3)]
    stated = {"outcome": outcome} if outcome else {}
    heard, result = study(tables, min_cell, estimate=True, validate=True, **stated)
    found = products_with_the_target(heard)
    request, _ = first(heard, MomentsRequest)
    scores = request.question.outcome.target(tables[0].iloc[:, 3:].to_numpy(float).squeeze()).scores
    own = (scores if outcome == "survival" else tables[0]["y"] - tables[0]["y"].mean())[0]
    assert any(np.isclose(a - b, own) for a in found["a"] for b in found["b"]) == (min_cell == 1)
    assert found["dose"]
    assert found["a"] or found["b"]
    assert all(effect.interval for effect in result.fitted.entries)


@pytest.mark.parametrize(("rule", "unit"), [("graded", None), ("ranked", None), ("ranked", "id")])
def test_refine_and_its_folds_agree_with_later_rounds(rule, unit):
    """Without site 1, the stronger flag is a. With units, the flags differ in one's three rows."""
    tables = [two_flags(None, seed) for seed in range(4)]
    tables[1]["y"] += 3 * tables[1]["b"]
    tables[1] = pd.concat([tables[1]] * 6, ignore_index=True)
    for table in tables[2:]:
        table[["a", "b"]] = table[["b", "a"]].to_numpy()
    if unit:
        tables = [table.loc[table.index.repeat(3)].reset_index(names=unit) for table in tables]
    heard, _ = study(tables, 5, rule=rule, unit=unit, refine=True, estimate=True, validate=True)
    asked = [names(request) for request, _ in heard if {0, 1} <= set(request.columns)]
    orders = {columns.index("a") < columns.index("b") for columns in asked}
    assert orders == {True, False}
    assert len({"a", "b"} & set(products_with_the_target(heard))) == 1


@either
def test_the_effects_and_the_moments_give_no_woman_who_alone_lacks_a_value(min_cell):
    """The gradient is centred on each sex's mean target, and the moments give all else in it."""
    tables = []
    for rng in map(np.random.default_rng, range(3)):
        female = 1.0 * (np.arange(100) < 40)
        dose = rng.normal(female)
        tables.append(pd.DataFrame({"female": female, "dose": dose, "y": rng.normal(dose)}))
    tables[0].loc[39:45, "dose"] = np.nan
    heard, _ = study(tables, min_cell, adjust=["female"], estimate=True, validate=True)

    request, arrays = first(heard, MomentsRequest)
    moments = request.moments(arrays)
    means = np.append(1, moments.means)
    total = np.pad(moments.products, (1, 0)) + 100 * np.outer(means, means)
    one, female, dose, gap, y = np.eye(5)
    dose = dose - means[2] * gap  # zero where it is missing
    male = one - female
    assert female @ total @ gap == pytest.approx(1)

    def gradient(hers):
        women = (female @ total @ y - hers) / 39
        men = ((male - gap) @ total @ y + hers) / 54
        return dose @ total @ (y - women * female - men * male)

    _, effects = first(heard, EffectsRequest)
    hers = (effects["gradient_at_zero"][0, -1] - gradient(0)) / (gradient(1) - gradient(0))
    assert np.isclose(hers, tables[0]["y"][39]) == (min_cell == 1)
    assert effects["model_rows"].item() >= 70


@either
def test_a_flags_sum_less_a_range_of_predictions_is_nobodys_target(min_cell):
    """Six people have the flag. Five of them fill a range, which leaves one."""
    tables = []
    for rng in map(np.random.default_rng, range(3)):
        flag = 1.0 * (np.arange(80) < 6)
        dose = np.append([-3, 2, 2, 2, 2, 2], np.arange(74) % 5 - 2)
        y = 3 * flag + dose + rng.normal(size=80) / 3
        tables.append(pd.DataFrame({"flag": flag, "dose": dose, "y": y}))
    heard, _ = study(tables, min_cell, validate=True)
    request, arrays = first(heard, MomentsRequest)
    moments = request.moments(arrays)
    flag = names(request).index("flag")
    with_flag = moments.products[flag, -1] + 6 * moments.means[-1]
    _, summary = first(heard, ScoreRequest)
    rows, targets, _ = summary["histogram"][0]
    assert np.isclose(with_flag - targets, tables[0]["y"][0]).any() == (min_cell == 1)
    assert np.count_nonzero(rows) >= 5


def aged(seed):
    rng = np.random.default_rng(seed)
    age = rng.normal(60, 10, 60)
    ward = np.append(2, np.arange(59) % 2)
    columns = {"age": age, "ward_a": 1.0 * (ward == 0), "ward_b": 1.0 * (ward == 1)}
    return pd.DataFrame(columns | {"y": rng.normal(ward + age / 10)})


@either
def test_the_means_of_numeric_flags_leave_no_patients_age(min_cell):
    tables = list(map(aged, range(6)))
    heard, _ = study(tables, min_cell, adjust=["age"], between_sites=True)
    request, reply = heard[0]
    means = request.read_means(reply.means)
    age = means.means[0] - means.products[0, 1:3].sum()
    assert np.isclose(age, tables[0]["age"][0]) == (min_cell == 1)
    assert means.counts[1] == 60


@either
def test_a_filled_in_value_gives_no_smokers_age(min_cell):
    """Of those who lack a dose, one smokes. The dose is filled in by a line in the age."""
    tables = []
    for seed in range(6):
        table = aged(seed).drop(columns="ward_a").rename(columns={"ward_b": "smoker"})
        dose = table["age"] / 10
        tables.append(table.assign(dose=dose, y=table["y"] + dose))
    tables[0].loc[[0, 1, 2, 3, 5, 7], "dose"] = np.nan
    heard, _ = study(tables, min_cell, adjust=["age", "smoker"], between_sites=True)
    request, reply = heard[0]
    means = request.read_means(reply.means)
    of_smokers = means.products[1, 2] + 60 * means.means[1] * means.means[2]
    observed = tables[0].query("smoker == 1")["dose"].sum()  # as validation's moments give it
    assert np.isclose(10 * (of_smokers - observed), tables[0]["age"][2]) == (min_cell == 1)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(2))
def test_no_two_models_differ_by_a_few_people_in_any_term(seed, monkeypatch):
    """Small sites share splines, whose terms are zero up to a knot, and so mark groups too."""
    tables = []
    for rng in map(np.random.default_rng, [(seed, site) for site in range(5)]):
        table = pd.DataFrame(rng.normal(size=(160, 3)), columns=["age", "u", "v"])
        table["flag"] = 1.0 * (rng.random(160) < 0.3)
        table["y"] = 1 * (rng.logistic(size=160) < table.sum(axis=1))
        table.loc[:20, ["u", "v"]] = np.nan
        table.loc[21:27, "v"] = np.nan
        table.loc[rng.choice(160, 3), "flag"] = np.nan
        tables.append(table)
    summed = {}
    models = Adjustment.models

    def watched(self, X, y, used, own):
        request = self.request
        if self.data.take(np.array([0]))[0][0] == tables[0]["age"][0]:
            for terms, values, rows in zip(request.terms, X, used, strict=True):
                if rows.any():
                    summed[terms[-1], bool(request.knots)] = (np.nan_to_num(values), rows)
        return models(self, X, y, used, own)

    monkeypatch.setattr(Adjustment, "models", watched)
    study(tables, 5, adjust=["age"], estimate=True)
    assert len(summed) == 6
    everyone = [(X, np.ones(160, dtype=bool)) for X, _ in summed.values()]
    for (X, rows), (other, its_rows) in combinations([*summed.values(), *everyone], 2):
        common = [term for term in X.T if (term == other.T).all(axis=1).any()]
        people = np.count_nonzero(np.array([np.ones(160), *common])[:, rows != its_rows], axis=1)
        assert ((people == 0) | (people >= 5)).all()
