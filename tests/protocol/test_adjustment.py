import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from sklearn.linear_model import LinearRegression

from flwr_support import FederatedSelector, QuorumError, select
from simulations.experiments.adjustment import ALPHA, TARGETS, null_trial
from tests.helpers import assert_rate_at_most, at_most, flat, pairs


def confounded(sites=20, rows=100, seed=0):
    """Grey hair follows age and height follows sex; only the marker matters beyond those."""
    rng = np.random.default_rng(seed)
    frames = []
    for _ in range(sites):
        age, male, marker = rng.normal(size=rows), rng.random(rows) < 0.5, rng.normal(size=rows)
        frame = {
            "age": age,
            "sex": np.where(male, "M", "F"),
            "grey": age + rng.normal(size=rows),
            "height": 2 * male + rng.normal(size=rows),
            "marker": marker,
            "outcome": age + 2 * male + marker + rng.normal(size=rows),
        }
        frames.append(pd.DataFrame(frame))
    return frames


@pytest.mark.parametrize("rule", ["median", "sign", "graded"])
def test_what_only_follows_a_covariate_is_not_selected(rule):
    clients = pairs(confounded())
    assert len(select(clients, rule=rule).selected) == 5  # the two levels of sex are one finding
    by_sex, by_both = (
        select(clients, rule=rule, adjust=names) for names in ("sex", ["AGE", "sex"])
    )
    assert (sorted(by_sex.selected), by_both.selected) == (["age", "grey", "marker"], ["marker"])
    assert (by_sex.approximate, by_both.approximate) == (False, True)
    assert "is at most 1%" in flat(by_sex)
    assert "That rate is exact" in flat(by_sex)
    assert "is about 1%" in flat(by_both)


def test_arrays_sparse_matrices_and_the_selector_agree():
    frames = [frame.assign(sex=frame["sex"] == "M") for frame in confounded(4)]
    clients = [(X.to_numpy(float), y) for X, y in pairs(frames)]
    expected = select(clients, rule="graded", adjust=["x0", "x1"])
    assert expected.selected == ["x4"]
    as_sparse = select(
        [(sparse.csr_array(X), y) for X, y in clients], rule="graded", adjust=["x0", "x1"]
    )
    ((X, y),) = pairs([pd.concat(frames)])
    selector = FederatedSelector(rule="graded", adjust=["age", "sex"]).fit(
        X, y, np.repeat(range(4), 100)
    )
    for result in (as_sparse, selector.selection_):
        assert result.p_values.tolist() == expected.p_values.tolist()
    assert selector.get_feature_names_out().tolist() == ["marker"]


def test_refine_keeps_the_covariates_in_its_model():
    (frame,) = confounded(1, 500)
    result = select(pairs([frame]), adjust=["age", "sex"], refine=True)
    X = frame.assign(sex=frame["sex"] == "F")[["age", "sex", "marker"]]
    reference = LinearRegression().fit(X, frame["outcome"])
    assert result.selected == ["marker"]
    assert result.coef[np.flatnonzero(result.coef)] == pytest.approx(reference.coef_)
    assert result.predict(frame) == pytest.approx(reference.predict(X))


def test_sites_that_cannot_adjust_sit_out_and_do_not_break_the_quorum():
    frames = confounded(7, 200)
    frames[0], frames[1] = frames[0].drop(columns="age"), frames[1].assign(sex=None)
    frames[2], frames[3] = frames[2].head(9), frames[3].assign(outcome=np.arange(200) < 4)
    frames[4].loc[:19, "age"] = np.nan
    result = select(pairs(frames), rule="graded", adjust=["age", "sex"])
    assert (result.selected, result.answered) == (["marker"], ("4", "5", "6"))
    assert "lacks, or does not offer, the covariate 'age'" in result.failed["0"]
    assert "the covariate 'sex'" in result.failed["1"]
    assert all("too few rows or events" in result.failed[site] for site in "23")
    with pytest.raises(QuorumError, match="too few rows or events"):
        select(pairs(frames[2:4]), adjust=["age"])


@pytest.mark.parametrize("outcome", ["quantity", "classes", "survival"])
def test_strata_keep_the_error_rate_for_any_target(outcome):
    """Both the target's law and the columns' differ wildly between the groups."""
    hits = 0
    for seed in range(60):
        rng = np.random.default_rng(seed)
        group = rng.random((5, 30, 1)) < 0.3
        X = np.concatenate([group, rng.lognormal(3 * group, 1 + group, (5, 30, 8))], axis=2)
        y = np.concatenate(
            [rng.lognormal(3 * group, 2 * group + 0.1), rng.random(group.shape) < 0.3 + group / 2],
            2,
        )
        y = {"quantity": y[..., 0], "classes": np.digitize(y[..., 0], [1, 9]), "survival": y}[
            outcome
        ]
        options = {"rule": "graded", "alpha": 0.3, "outcome": outcome, "adjust": ["x0"]}
        hits += bool(select(list(zip(X, y, strict=True)), **options).selected)
    assert_rate_at_most(hits, 60, 0.3)


@pytest.mark.parametrize("target", [name for name in TARGETS if name != "both"])
def test_models_keep_the_error_rate_on_skewed_correlated_columns(target):
    rng = np.random.default_rng(100)  # not a trial's seed, whose noise would repeat these draws
    X = np.exp(0.7 * rng.normal(size=(3000, 1)) + 0.7 * rng.normal(size=(3000, 24)))
    X[:, 14:] = X[:, 14:] > 6
    trials = [null_trial(X, [0, 1, 2, 3], target, 8, 150, seed) for seed in range(12)]
    assert min(trial["voted"] for trial in trials) > 0.8
    assert sum(trial["false"] for trial in trials) <= at_most(12, ALPHA)
    p_values = np.concatenate([trial["p_values"] for trial in trials])
    assert_rate_at_most(np.sum(p_values <= 0.15), len(p_values), 0.15)
