import re

from flwr_support import SupportClient, SupportVote, select
from flwr_support.result.document import from_json, to_json
from flwr_support.result.report import to_html
from flwr_support.rules import RULES
from tests.conftest import ROOT
from tests.flower.fakes import run_classic
from tests.helpers import linear_clients


def test_the_manuals_rule_needs_nothing_but_registering(monkeypatch):
    namespace, page = {}, (ROOT / "docs" / "development.md").read_text("utf-8")
    exec(re.search(r"```python\n(.*?)```", page, re.DOTALL)[1], namespace)
    monkeypatch.setitem(RULES, "unanimous", namespace["Unanimous"])

    result = select(linear_clients(), rule="unanimous")
    assert (sorted(result.selected), result.votes_needed) == (["x1", "x4"], 8)
    assert "Unanimous vote" in to_html(from_json(to_json(result).encode(), "it"))
    strategy = SupportVote(12, 8, rule="unanimous")
    run_classic(
        strategy, [SupportClient(*pair, site_id=i) for i, pair in enumerate(linear_clients())]
    )
    assert strategy.selection.votes.tolist() == result.votes.tolist()
