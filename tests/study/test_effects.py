"""Effects by files, as a study's lead and its sites go about them."""

import csv
import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from statsmodels.discrete.conditional_models import ConditionalLogit

from flwr_support import Selection
from tests.conftest import ROOT
from tests.effects.reference import pooled
from tests.helpers import flat
from tests.study.conftest import BALLOTS, SITES, amend, ballots, edited, tally
from tests.study.test_rounds import answer, finish

STUDY = "--target ill --exclude outcome,stage --rule graded"
TALLY = f"tally study.toml {' '.join(BALLOTS)}"


def test_the_lead_adds_effects_to_a_study_whose_ballots_are_in(run):
    ballots(run, f"{STUDY} --title Frailty --label age=Years --label ill=Illness")
    assert "set estimate = true in the study and tally again" in flat(run(TALLY))
    amend({"estimate": True})
    assert "For the effects, later rounds ask" in flat(run("check study.toml a.csv"))
    later = finish(run)[1]
    printed = flat(run(f"{TALLY} {' '.join(later)} -o r.csv --report r.html"))
    assert "voted. Study: Frailty" in printed
    assert "features for Illness=ill" in printed
    assert "Odds ratios of each feature alone, within 4 sites" in printed
    lines = Path("r.csv").read_text("utf-8-sig").splitlines()
    rows = {row["feature"]: row for row in csv.DictReader(lines)}
    assert (rows["age"]["label"], rows["age"]["scale"]) == ("Years", "odds ratio")
    assert 1 < float(rows["age"]["low"]) < float(rows["age"]["estimate"])
    assert (rows["age"]["rows"], rows["noise"]["estimate"]) == ("600", "")
    page = Path("r.html").read_text("utf-8")
    assert all(text in page for text in ("<h1>Frailty</h1>", "Years, per 10", "as files"))


def test_a_site_is_told_what_leaves_and_may_decline(run):
    ballots(run, f"{STUDY} --estimate")
    assert tally(run, "--next 2.toml")["provisional"].startswith("Round 2 waits")
    told = flat(run("vote 2.toml a.csv --site a.csv -o a.2"))
    assert told.index("needs this site's consent") < told.index("this site's own estimates")
    later = ["a.2", *answer(run, 2, SITES[1:])]
    for number in range(3, 9):
        result = tally(run, *later, f"--next {number}.toml")
        if result["provisional"]:
            later += answer(run, number, SITES[1:])
    assert (result["provisional"], result["answered"], result["failed"]) == (None, SITES, {})
    assert list(result["effects"]["left_out"]) == ["a.csv"]
    assert list(result["sizes"]) == SITES[1:]


def test_a_provisional_result_says_so_in_every_form(run):
    ballots(run, f"{STUDY} --estimate")
    tally(run, "--next 2.toml")
    later = " ".join(answer(run, 2))
    run(f"{TALLY} {later} -o r.json")
    assert run("show r.json -o r.csv --report r.html").startswith("PROVISIONAL")
    assert Selection.load("r.json").effects["estimate"].notna().all()
    sheet = pd.read_csv("r.csv")
    assert (sheet["provisional"].all(), sheet["notes"][0][:11]) == (True, "PROVISIONAL")
    page = Path("r.html").read_text("utf-8")
    assert page.count("PROVISIONAL") == 2  # the window's title, and the page's first line
    assert "This analysis is provisional" in page


@pytest.mark.parametrize("change", [{"rows": 1}, {"information": [[[1.0]]]}, {"value": "none"}])
def test_a_ballot_with_impossible_sums_is_named_and_awaited_again(run, change):
    ballots(run, f"{STUDY} --estimate")
    tally(run, "--next 2.toml")
    later = answer(run, 2)
    Path(later[0]).write_text(edited(change, resign=True)(Path(later[0]).read_text()))
    result = tally(run, *later)
    assert "damaged" in result["failed"][later[0]]
    assert "waits for a ballot from a.csv;" in result["provisional"]


@pytest.mark.parametrize("option", ["--secure", "--lam 0.1"])
def test_a_study_that_could_give_no_effects_is_not_drafted(run, option):
    assert "estimate" in run(f"study a.csv --target ill --sites a,b,c --estimate {option}", True)


def test_ballots_of_an_earlier_release_open_a_round_of_effects(run):
    fixtures = ROOT / "tests" / "fixtures"
    shutil.copy(fixtures / "study-v1.toml", "study.toml")
    amend({"estimate": True})
    shutil.copytree(fixtures, "old")
    line = "tally study.toml old/koeln-v1.ballot old/lyon-v1.ballot old/oslo-v1.ballot --json"
    result = json.loads(run(f"{line} --next 2.toml"))
    assert (len(result["answered"]), Path("2.toml").exists()) == (3, True)
    without = json.loads(run(f"{line} --without {','.join(result['answered'])}"))
    assert (without["selected"], without["provisional"]) == (result["selected"], None)
    assert list(without["effects"]["left_out"]) == result["answered"]


def test_withdrawing_a_site_keeps_the_others_opening_sums(run):
    ballots(run, f"{STUDY} --estimate", f"--sites {','.join(SITES)}")
    before, later = tally(run, "--next 2.toml"), answer(run, 2)
    amend({"nodes": ",".join(SITES[1:]), "num-clients": 3})
    after = tally(run, *later, "--report r.html")
    assert sorted(after["selected"]) == sorted(before["selected"])
    assert (after["rounds"], list(after["sizes"])) == (2, SITES[1:])
    assert after["rejected_files"] == ["a.csv.2", "a.csv.ballot"]
    assert "<td>a.csv" not in Path("r.html").read_text("utf-8")


def test_a_site_without_events_sits_out_the_vote_and_tells_its_rows(run):
    pd.read_csv("d.csv").assign(ill="well").to_csv("d.csv", index=False)
    ballots(run, "--target outcome --event ill=ill --rule graded --exclude stage --estimate")
    result = finish(run)[0]
    assert result["answered"] == SITES[:3]
    assert result["sizes"]["d.csv"] == {"rows": 150, "units": None, "events": 0}
    assert result["effects"]["left_out"] == {}


def test_each_site_adjusts_for_its_own_levels(run):
    rng = np.random.default_rng(0)
    tables = {}
    for site in SITES:
        plate = np.arange(60) % 3
        marker = 2 * plate + rng.normal(size=60)
        y = 4 * plate - marker + rng.normal(size=60)
        plates = [f"{site[0]}-run{number}" for number in plate]
        tables[site] = pd.DataFrame({"plate": plates, "marker": marker, "y": y})
        tables[site].to_csv(site, index=False)
    ballots(run, "--target y --adjust plate --rule graded --estimate")
    result = finish(run)[0]
    theirs = pooled(pd.concat(tables, names=["site"]).reset_index(), ["marker"], strata=["plate"])
    (entry,) = result["effects"]["entries"]
    for key in ("estimate", "low", "high"):
        assert entry[key] == pytest.approx(theirs.loc["marker", key], abs=1e-4)
    assert (entry["high"] < 0, result["rounds"]) == (True, 3)


def test_todays_ballots_for_a_round_that_an_earlier_release_opened_still_count(run, monkeypatch):
    ballots(run, f"{STUDY} --estimate")
    with monkeypatch.context() as earlier:
        earlier.setattr("flwr_support.transports.files.ballots.protocol_of", lambda content: 3)
        expected, later = finish(run)
    result = tally(run, *later)
    assert (result["provisional"], result["failed"]) == (None, {})
    assert result["effects"] == expected["effects"]
    assert not result["effects"]["as_voted"]


@pytest.mark.parametrize(("named", "option"), [("pair{}", ""), ("{}", "--categorical pair")])
def test_matched_sets_are_adjusted_for_though_the_study_lists_none(run, named, option):
    rng = np.random.default_rng(0)
    pair = np.arange(60) // 2
    case = np.arange(60) % 2
    tables = {}
    for site in SITES:
        x = 3 * rng.normal(size=30)[pair] + case + rng.normal(size=60)
        tables[site] = pd.DataFrame({"pair": list(map(named.format, pair)), "x": x, "y": case})
        tables[site].to_csv(site, index=False)
    ballots(run, f"--target y --adjust pair {option} --rule graded --estimate")
    assert "never occurs" not in run("check study.toml b.csv")
    (entry,) = finish(run)[0]["effects"]["entries"]
    rows = pd.concat(tables, names=["site"]).reset_index()
    theirs = ConditionalLogit(rows["y"], rows[["x"]], groups=rows["site"] + rows["pair"]).fit()
    assert entry["estimate"] == pytest.approx(np.exp(theirs.params["x"]), rel=1e-3)
    amend({"validate": True})
    assert "validate keeps covariates in its model, so list pair" in run(TALLY, fails=True)
