"""The check of the censoring, on both of Flower's APIs."""

from flwr_support import SupportClient, SupportVote, serverapp
from tests.flower.fakes import DirectGrid, run_classic
from tests.helpers import flat
from tests.stats.test_censoring import WITHDRAWN, clinics

TERMS = {"rule": "sign", "outcome": "survival", "max_faulty": 0}


def test_the_directions_travel_on_flower():
    strategy = SupportVote(2, 14, **TERMS)
    run_classic(strategy, [SupportClient(*site) for site in clinics(14, 20, effect=3)])
    assert WITHDRAWN in flat(strategy.selection)


def test_under_masking_they_stay_at_the_site_and_the_worst_is_assumed():
    strategy = serverapp.SupportVote(2, 12, secure=True, num_shares=3, **TERMS)
    grid = DirectGrid(clinics(12, leaving=0.3, effect=3))
    strategy.start(grid)
    assert "the censoring may, unseen under masking, go with x0" in flat(strategy.selection)
    records = [reply.content.config_records.get("support-vote", {}) for reply in grid.seen]
    assert {record["censoring"] for record in records if "censoring" in record} == {bytes(1)}
