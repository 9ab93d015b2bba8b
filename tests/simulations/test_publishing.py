import re
import shutil

import pandas as pd
import pytest

from simulations.__main__ import main
from simulations.publishing import pages, store
from simulations.sweep import SEEDS


@pytest.fixture
def checkout(tmp_path, monkeypatch):
    """A copy of the docs, which the bench takes for its own."""
    shutil.copytree(store.ROOT / "docs", tmp_path / "docs")
    monkeypatch.setattr(store, "ROOT", tmp_path)
    return tmp_path


@pytest.mark.parametrize("page", pages.PAGES)
def test_the_docs_agree_with_the_csv_files(page):
    text = (store.ROOT / page).read_text("utf-8")
    assert text == pages.regenerated(store.ROOT, page), "run: python -m simulations publish"


def test_each_table_stands_once():
    text = "".join((store.ROOT / page).read_text("utf-8") for page in pages.PAGES)
    assert sorted(re.findall(r"<!-- table: (\S+) -->", text)) == sorted(pages.BLOCKS)


def test_an_update_keeps_other_rows_to_the_letter(tmp_path):
    path = tmp_path / "table.csv"
    path.write_text("x,method,value\n3,a,0.1234567\n3,b,2\n0.3,b,\n")
    new = pd.DataFrame({"x": [8.0, 3.0], "method": "b", "value": [5, 4], "more": [7, 6]})
    store.update(path, new, ["x", "method"])
    assert path.read_text() == "x,method,value,more\n3,a,0.1234567,\n3,b,4,6\n0.3,b,,\n8,b,5,7\n"


def test_every_shown_figure_has_its_seeds():
    names = {name for _, name in pages.BLOCKS.values()} | set(pages.PICTURES)
    for name in names - {"speed"}:
        table = pd.read_csv(store.ROOT / store.FOLDER / f"{name}.csv")
        cell = [key for key in ("table", "method") if key in table]
        runs = table["runs"] if "runs" in table else table.groupby(cell)["seed"].nunique()
        assert runs.min() >= SEEDS, name


def test_a_rerun_publishes_just_its_own_rows(checkout):
    path = checkout / store.FOLDER / "liars.csv"
    before = set(path.read_text("utf-8").splitlines())
    picture = checkout / store.FOLDER / "support.png"
    picture.unlink()
    options = ["--method=median", "--runs=1", "--in-process", "--publish"]
    assert main(["liars", *options, f"--out={checkout / 'results'}"]) == 0
    changed = before ^ set(path.read_text("utf-8").splitlines())
    assert [line.split(",")[3] for line in changed] == 8 * ["median"]
    page = (checkout / "docs/results.md").read_text("utf-8")
    assert re.search(r"\| Median vote \| no( \| (0|100)%){4}", page)
    assert picture.read_bytes().startswith(b"\x89PNG")


def test_a_quick_run_is_never_published(checkout, capsys):
    assert main(["recovery", "--quick", "--publish", f"--out={checkout / 'results'}"]) == 1
    assert "drop it or --publish" in capsys.readouterr().err


def test_an_unknown_table_is_named(checkout, capsys):
    (checkout / "docs/results.md").write_text("<!-- table: mystery -->\n<!-- end -->\n")
    assert main(["publish"]) == 1
    assert "results.md asks for the table mystery" in capsys.readouterr().err
