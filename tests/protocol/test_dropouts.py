"""What a result says, and rests on, after a site dies in refine."""

import numpy as np
import pytest

from flwr_support import SitePolicy, SupportClient, SupportVote, select
from tests.flower.fakes import run_classic
from tests.helpers import linear_clients

CLIENTS = linear_clients(3)


class Dying(SupportClient):
    """With a ``last_step``, it answers neither a later round nor the vote that confirms."""

    last_step = np.inf

    def fit(self, parameters, config):
        if config["step"] > self.last_step or ("given-only" in config and self.last_step < np.inf):
            raise ConnectionError("the node is gone")
        return super().fit(parameters, config)


def refined(last_step, dying=1, **options):
    policy = SitePolicy(allow_sums=True)
    sites = [Dying(X, y, policy=policy, site_name=str(at)) for at, (X, y) in enumerate(CLIENTS)]
    for site in sites[-dying:]:
        site.last_step = last_step
    strategy = SupportVote(12, 3, rule="graded", refine=True, **options)
    run_classic(strategy, sites, strategy.num_rounds)
    return strategy.selection


@pytest.mark.parametrize("last_step", [1, 2])
def test_the_model_has_no_sums_of_a_site_that_was_left_out(last_step):
    result = refined(last_step)
    assert list(result.failed) == ["2"]
    assert result.coef == pytest.approx(select(CLIENTS[:2], rule="graded", refine=True).coef)
    assert (list(result.sizes), result.model.confirmed, result.notes) == (["0", "1"], True, ())


def test_a_dead_site_is_not_called_too_small_where_sites_are_compared():
    result = refined(2, between_sites=True)
    two = select(CLIENTS[:2], rule="graded", refine=True, between_sites=True)
    assert (result.model.confirmed, result.coef) == (True, pytest.approx(two.coef))
    assert "too small" not in " ".join(result.notes)


def test_a_vote_that_a_dead_site_misses_says_so():
    result = refined(last_step=12)
    assert (result.failed, result.model.confirmed) == ({}, False)
    assert result.coef == pytest.approx(select(CLIENTS, rule="graded", refine=True).coef)
    (note,) = result.notes
    assert "No vote confirmed" in note
    assert "site 2: " in note
    assert "the node is gone" in note
    assert "too small" not in note


@pytest.mark.parametrize(("dying", "options"), [(1, {"max_rounds": 4}), (2, {})])
def test_sums_that_no_round_could_replace_are_named(dying, options):
    result = refined(2, dying, **options)
    assert result.coef == pytest.approx(select(CLIENTS, rule="graded", refine=True).coef)
    assert f"still rests on the sums that {', '.join(result.failed)} sent" in result.notes[-1]
