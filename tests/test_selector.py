import numpy as np
import pandas as pd
import pytest
import sklearn
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import GroupKFold, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import parametrize_with_checks

from flwr_support import FederatedSelector, SupportError, select
from tests.helpers import linear_clients

CLIENTS = linear_clients()
X = pd.DataFrame(np.vstack([X for X, _ in CLIENTS]), columns=list("abcdefghijkl"))
y, GROUPS = np.concatenate([y for _, y in CLIENTS]), np.repeat(np.arange(8), 80)


@pytest.mark.filterwarnings("ignore:No features were selected")
@parametrize_with_checks([FederatedSelector(), FederatedSelector(refine=True)])
def test_scikit_learn_checks(estimator, check):
    check(estimator)


def test_groups_are_the_sites():
    selector = FederatedSelector(refine=True).fit(X, y, groups=GROUPS)
    expected = select(CLIENTS, refine=True)
    assert selector.votes_.tolist() == expected.votes.tolist()
    assert selector.selection_.predict(X) == pytest.approx(expected.predict(X.to_numpy()))
    assert selector.set_output(transform="pandas").transform(X).equals(X[["b", "e"]])


def test_in_a_pipeline():
    pipeline = make_pipeline(FederatedSelector(), LinearRegression())
    pipeline.fit(X, y, federatedselector__groups=GROUPS)
    assert pipeline[:-1].get_feature_names_out().tolist() == ["b", "e"]
    with sklearn.config_context(enable_metadata_routing=True):
        assert len(pipeline.fit(X, y, groups=GROUPS // 2)[0].selection_.answered) == 4
        scores = cross_val_score(pipeline, X, y, cv=GroupKFold(2), params={"groups": GROUPS})
    assert scores.min() > 0.8


def test_small_sites_and_rows_without_one_sit_out():
    groups = [None, "tiny", *GROUPS[2:]]
    selector = FederatedSelector().fit(X, np.where(y > 0, "yes", "no"), groups=groups)
    assert selector.get_feature_names_out().tolist() == ["b", "e"]
    assert selector.selection_.notes == (
        "The target counts as 1 where it is 'yes', else as 0.",
        "Sites with fewer than 3 rows sit out: tiny.",
        "Dropped 1 row without a site.",
    )


def test_a_random_split():
    assert len(FederatedSelector(n_clients=5).fit(X, y).selection_.answered) == 5
    with pytest.raises(SupportError, match="drop one"):
        FederatedSelector(n_clients=5).fit(X, y, groups=GROUPS)
    with pytest.raises(SupportError, match="one site for each"):
        FederatedSelector().fit(X, y, groups=GROUPS[1:])
