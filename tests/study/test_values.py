"""A value of the target or the event that the study does not know never counts as 0."""

import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from flwr.clientapp import ClientApp

from flwr_support.clientapp import add_support_vote
from flwr_support.serverapp import SupportVote
from tests.flower.fakes import DirectGrid
from tests.helpers import flat, linear_clients
from tests.study.conftest import SITES, amend, ballots, tally


def add_status(values, other):
    """Give every site a column of two values, and b.csv ten rows of another."""
    for site in SITES:
        frame = pd.read_csv(site)
        status = np.where(frame["outcome"] > 17, *values).astype(object)
        if site == "b.csv":
            status[:10] = other
        frame.assign(status=status).to_csv(site, index=False)


@pytest.mark.parametrize(
    ("options", "values", "other"),
    [
        ("--target status", ("Yes", "No"), "Unknown"),
        ("--target status=A", ("A", "B"), "Unknown"),
        ("--target status", ("1", "0"), "9"),
        ("--target age --event status", ("dead", "alive"), "Unknown"),
        ("--target age --event status", ("2", "1"), "3"),
    ],
)
def test_check_and_vote_name_the_value(run, options, values, other):
    add_status(values, other)
    run(f"study a.csv {options} --num-clients 4 -o study.toml")
    run("check study.toml c.csv")
    for line in ("check study.toml b.csv", "vote study.toml b.csv --site b -o b.ballot"):
        assert f"is {other} in 10 rows" in run(line, fails=True)
    assert not Path("b.ballot").exists()
    run(f"check study.toml b.csv --na-value status={other}")


def test_the_lead_may_add_a_value_but_takes_none_back(run):
    add_status(("Yes", "No"), "Unknown")
    run("study a.csv --target status --num-clients 4 -o study.toml")
    for site in ("a.csv", "c.csv", "d.csv"):
        run(f"vote study.toml {site} --site {site} -o {site}.ballot")
    amend({"target-values": "Yes, No, Unknown"})
    run("vote study.toml b.csv --site b.csv -o b.csv.ballot")
    assert tally(run)["answered"] == SITES
    amend({"target-values": "Yes, No"})
    assert list(tally(run)["failed"]) == ["b.csv.ballot"]


def test_whoever_names_a_level_is_told_what_counts_as_0(run):
    add_status(("Yes", "No"), "Unknown")
    said = flat(run("select a.csv b.csv --target status=Yes"))
    assert "else as 0. That is No, Unknown;" in said


def test_a_study_without_the_list_warns(run, caplog):
    add_status(("Yes", "No"), "Unknown")
    run("study a.csv --target status --num-clients 4 -o study.toml")
    amend({"target-values": ""})
    run("check study.toml b.csv")
    assert "No, Unknown all count as 0" in caplog.text


@pytest.mark.parametrize("target", ["outcome", "age>50", "stage"])
def test_numbers_and_classes_are_not_listed(run, target):
    ballots(run, f"--target {target}")
    assert "-values" not in Path("study.toml").read_text("utf-8")


def test_a_node_refuses_and_keeps_the_value_to_itself(run):
    add_status(("Yes", "No"), "Unknown")
    run("study a.csv --target status --num-clients 4 -o study.toml")
    add_support_vote(app := ClientApp(), lambda context: SITES[context.node_id - 100])
    grid = DirectGrid(SITES, app=app)
    for context in grid.contexts.values():
        context.run_config = tomllib.loads(Path("study.toml").read_text("utf-8"))
    vote = SupportVote(["age", "income"], 4)
    vote.start(grid)
    assert list(vote.selection.failed) == ["101"]
    assert "target-values" in vote.selection.failed["101"]
    assert "Unknown" not in vote.selection.failed["101"]


@pytest.mark.parametrize(
    ("target", "values", "refusal"),
    [
        ("status", (2, 1, 1), None),
        ("status", (1, 0, 0), None),
        ("status", (2, 1, 9), "target-values lack"),
        ("status=1", (1, 2, 2), "other values than 0 and 1"),
    ],
)
def test_a_loader_of_arrays_keeps_to_the_values_too(target, values, refusal):
    clients = [(X, 1 * (y > 0)) for X, y in linear_clients(3, features=5)]
    X, y = clients[0]
    clients[0] = X, np.append(values[2], np.where(y, *values[:2])[1:])
    grid = DirectGrid(clients)
    for context in grid.contexts.values():
        context.run_config = {"target": target, "target-values": "1, 2"}
    vote = SupportVote(5, 3, max_faulty=0)
    vote.start(grid)
    reasons = list(vote.selection.failed.values())
    assert [refusal in reason for reason in reasons] == [True] * bool(refusal)
