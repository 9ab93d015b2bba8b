"""The generated blocks of the docs, each between ``<!-- table: NAME -->`` and ``<!-- end -->``."""

import re
from collections.abc import Callable
from functools import partial
from pathlib import Path

import pandas as pd

from flwr_support import SupportError
from flwr_support.base.atomic import write_atomically
from simulations import plots
from simulations.publishing import pictures, speed, tables
from simulations.publishing.store import FOLDER

PAGES = ("docs/results.md", "docs/prediction.md", "docs/label-skew.md", "docs/speed.md")
_BLOCK = re.compile(r"(<!-- table: (\S+) -->\n).*?(<!-- end -->)", re.DOTALL)

BLOCKS: dict[str, tuple[Callable[[pd.DataFrame], str], str]] = {
    "discoveries": (tables.discoveries, "discoveries"),
    "label-skew": (tables.label_skew, "label-skew-rivals"),
    "label-skew-splits": (tables.label_skew_splits, "label-skew"),
    "label-skew-nulls": (tables.label_skew_nulls, "label-skew-nulls"),
    "prediction": (tables.prediction, "prediction-lasso"),
    "liars": (tables.liars, "liars"),
    "privacy": (tables.privacy, "private"),
    "costs": (tables.costs, "support"),
    **{name: (partial(speed.render, parts), "speed") for name, parts in speed.SECTIONS.items()},
}
"""For each block, what writes it and from which CSV file."""
PICTURES = {"support": pictures.recovery, "prediction-bytes": pictures.prediction}
"""Each is named as its CSV file."""


def regenerated(root: Path, page: str) -> str:
    """The page's text, with every block as the CSV files give it."""

    def block(match: re.Match[str]) -> str:
        if match[2] not in BLOCKS:
            raise SupportError(f"{page} asks for the table {match[2]}, which the bench lacks")
        render, name = BLOCKS[match[2]]
        return f"{match[1]}\n{render(_read(root, name))}\n\n{match[3]}"

    return _BLOCK.sub(block, (root / page).read_text("utf-8"))


def publish(root: Path) -> None:
    for page in PAGES:
        write_atomically(root / page, regenerated(root, page))
        print(f"Wrote {page}")
    for name, draw in PICTURES.items():
        plots.save(draw(_read(root, name)), root / FOLDER / f"{name}.png")


def _read(root: Path, name: str) -> pd.DataFrame:
    return pd.read_csv(root / FOLDER / f"{name}.csv")
