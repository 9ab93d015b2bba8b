"""Benchmarks of one site's joint or ranked vote."""

from collections.abc import Iterator
from functools import partial

from sklearn.feature_selection import f_regression
from sklearn.linear_model import LassoCV

from flwr_support import select
from flwr_support.synthetic import Federation
from simulations.problems import Client
from simulations.sweep import Row
from simulations.timing import MB, allocated, race, row


def benchmarks(shrink: int) -> Iterator[Row]:
    for design in ("independent", "ar1"):
        site = _site(1000 // shrink, design)
        ours, peer = race(partial(_vote, site), partial(LassoCV().fit, *site), repeats=5)
        yield row(f"joint, 500 x 1,000, {design} / LassoCV", "ms", ours, peer, 0.5)
    site = _site(10_000 // shrink, "ar1")
    wide = partial(_vote, site)
    ours, peer = race(wide, partial(_vote, _site(5000 // shrink, "ar1")), repeats=3)
    yield row("joint, 500 x 10,000 / 500 x 5,000", "ms", ours, peer, 4)
    square = 4 * (10_000 // shrink) ** 2 / MB
    yield row(
        "joint, 500 x 10,000: allocated / a d x d matrix in float32",
        "MB",
        allocated(wide),
        square,
        1,
    )
    ranked = partial(select, [site], rule="ranked")
    ours, peer = race(ranked, partial(f_regression, *site), repeats=15)
    yield row("ranked, 500 x 10,000 / f_regression", "ms", ours, peer, 5)


def _site(features: int, design: str) -> Client:
    return Federation(rows=500, features=features, sparsity=10, design=design)[0]


def _vote(site: Client) -> object:
    return select([site], rule="joint")
