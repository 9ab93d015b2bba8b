"""Where the censoring could explain a selected feature, the result withdraws its rate."""

import numpy as np
import pandas as pd
import pytest

from flwr_support import Selection, select
from flwr_support.cli import main
from flwr_support.stats.bits import pack
from flwr_support.stats.testing.censoring import censoring_bias
from tests.helpers import flat

WITHDRAWN = "No error rate holds: the censoring goes with x0,"


def clinics(count, leaving, effect=0.0):
    """x0 is a 10% flag whose rows are censored at the rate ``leaving``; x1 is a plain driver."""
    rng = np.random.default_rng(0)
    sites = []
    for _ in range(count):
        X = np.column_stack([np.arange(50) < 5, rng.normal(size=50)])
        time = rng.exponential(size=50) / np.exp(X @ [effect, 0.7])
        end = rng.exponential(size=50) / np.where(X[:, 0], leaving, 0.3)
        sites.append((X, np.column_stack([np.minimum(time, end), time < end])))
    return sites


def test_a_flag_that_the_censoring_selects_is_named(tmp_path):
    result = select(clinics(100, leaving=30), outcome="survival", rule="sign", max_faulty=0)
    result.save(tmp_path / "result.json")
    assert result.support.all()
    assert WITHDRAWN in flat(result)
    assert WITHDRAWN in flat(Selection.load(tmp_path / "result.json"))


@pytest.mark.parametrize(
    ("rule", "leaving", "effect"),
    [("sign", 0.3, 2), ("graded", 30, 0), ("graded", 3, 2), ("median", 5, 2)],
    ids=["censored alike", "not selected", "far beyond the bias", "no directions"],
)
def test_the_rate_stays_otherwise(rule, leaving, effect):
    result = select(clinics(20, leaving, effect), outcome="survival", rule=rule, max_faulty=0)
    assert result.support.tolist() == [effect > 0, True]
    assert "No error rate holds" not in flat(result)


def test_they_travel_by_files_and_the_site_is_told(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    for number, site in enumerate(clinics(14, 20, effect=3)):
        table = pd.DataFrame(np.hstack(site), columns=["x0", "x1", "time", "died"])
        table.to_csv(f"site{number}.csv", index=False)
    question = "--target time --event died --rule sign --max-faulty 0 --num-clients 14"
    assert main(f"study site0.csv {question} --output study.toml".split()) == 0
    for number in range(14):
        command = f"vote study.toml site{number}.csv --site s{number} --output b{number}.json"
        assert main(command.split()) == 0
    assert "goes with earlier censoring" in flat(capsys.readouterr().out)
    assert main(["tally", "study.toml", *(f"b{number}.json" for number in range(14))]) == 0
    assert WITHDRAWN in flat(capsys.readouterr().out)


def test_few_or_malformed_directions_raise_no_alarm():
    agreed = [pack(np.array([True, site % 2])) for site in range(16)]
    assert censoring_bias(agreed, 2, grades=None).tolist() == [4, 0]
    assert censoring_bias(agreed, 2, grades=np.array([16, 16])).tolist() == [2, 0]
    assert censoring_bias(agreed, 2, grades=np.array([4, 4])).tolist() == [4, 0]
    assert not censoring_bias([*agreed[:9], agreed[9] * 2, b""], 2, grades=None).any()
    assert not censoring_bias([], 2, grades=None).any()
