import json

import numpy as np
import pandas as pd
import pytest

from flwr_support import FederatedSelector, SupportClient, SupportVote, select
from tests.flower.fakes import run_classic
from tests.helpers import at_least, at_most, linear_clients, patients

# A designed experiment: every site has the same rows, and the columns say nothing.
X, y = np.zeros((4, 20)), np.array([0.13, -1.7, 0.52, 2.9])


def by_select(sites):
    return select([(X, y)] * sites, rule="sign", max_faulty=0)


def by_frames(sites):
    return select([(pd.DataFrame(X).assign(kind=list("abab")), y)] * sites, rule="sign").top(1)


def by_selector(sites):
    groups = np.repeat(np.arange(sites), 4)
    return (
        FederatedSelector(rule="sign")
        .fit(np.tile(X, (sites, 1)), np.tile(y, sites), groups)
        .selection_
    )


def by_flower(sites):
    """Half have the numbers that the other half get as slots."""
    strategy = SupportVote(20, sites, rule="sign")
    numbers = [*range(sites // 2, sites), *[None] * (sites // 2)]
    run_classic(strategy, [SupportClient(X, y, site_id=number) for number in numbers])
    return strategy.selection


@pytest.mark.parametrize("vote", [by_select, by_frames, by_selector, by_flower])
def test_identical_sites_toss_independent_coins(vote):
    result = vote(100)
    assert len(result.answered) == 100
    assert not result.vote_support[:20].any()
    assert at_least(2000, 0.5) <= result.votes[:20].sum() <= at_most(2000, 0.5)
    assert (result.votes[:20] % 2).any()  # pairs that shared their coins would vote in twos


def test_a_name_gives_the_same_votes_in_any_order_and_on_any_node():
    clients = dict(zip("abcdefgh", linear_clients(), strict=True))
    expected = select(clients, rule="graded").p_values.tolist()
    assert select(dict(reversed(clients.items())), rule="graded").p_values.tolist() == expected
    assert select(clients, rule="graded", seed=1).p_values.tolist() != expected
    strategy = SupportVote(12, 8, rule="graded")
    run_classic(strategy, [SupportClient(*clients[name], site_name=name) for name in "hgfedcba"])
    assert strategy.selection.p_values.tolist() == expected
    assert strategy.selection.answered == tuple("abcdefgh")


def test_the_order_of_files_changes_no_vote(cli, tmp_path):
    files = [tmp_path / f"{number}.csv" for number in range(3)]
    for number, file in enumerate(files):
        patients(60, number).iloc[:, :: (-1) ** number].to_csv(file, index=False)
    options = "--target", "outcome", "--rule", "graded", "--json"
    assert json.loads(cli("select", *files, *options)[1]) == json.loads(
        cli("select", *files[::-1], *options)[1]
    )
