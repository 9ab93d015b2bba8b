"""Dividing one table's rows among sites."""

from collections.abc import Mapping

import numpy as np

from flwr_support.base.checks import whole_number
from flwr_support.base.wording import counted, listing
from flwr_support.errors import SupportError
from flwr_support.stats.matrix import Ints
from flwr_support.stats.sample import FEWEST_ROWS


def split_at_random(rows: Ints, clients: int, seed: int) -> dict[str, Ints]:
    """Sites whose sizes differ by at most one row."""
    if whole_number("the number of clients", clients, least=1) * FEWEST_ROWS > len(rows):
        raise SupportError(
            f"too few rows: {counted(len(rows), 'row')} cannot give {counted(clients, 'client')} "
            f"{FEWEST_ROWS} each; use fewer clients"
        )
    shuffled = np.random.default_rng(whole_number("seed", seed, least=0)).permutation(rows)
    parts = np.array_split(shuffled, clients)
    return {str(index): np.sort(part) for index, part in enumerate(parts)}


def split_by_code(codes: Ints, names: list[str]) -> dict[str, Ints]:
    """Each site's rows, in order of name. ``codes`` index ``names``; -1 is no site."""
    order = np.argsort(codes, kind="stable")
    parts = np.split(order, np.searchsorted(codes[order], np.arange(len(names))))[1:]
    return dict(sorted(zip(names, parts, strict=True), key=lambda site: site[0]))


def too_small(sizes: Mapping[str, int], least: int) -> tuple[set[str], list[str]]:
    """The sites that sit out, and a note naming them. Raises if that is all of them."""
    small = [name for name, size in sizes.items() if size < least]
    if not any(sizes.values()):
        raise SupportError("no rows: none has both a target and a site; check those columns")
    if len(small) == len(sizes):
        raise SupportError(
            f"too few rows: no site has {least} usable rows; use fewer, larger sites"
        )
    note = f"Sites with fewer than {least} rows sit out: {listing(small)}."
    return set(small), [note] if small else []


def dropped_rows(count: int, lacking: str) -> list[str]:
    """A note on the rows that lack the target or a site, if there are any."""
    return [f"Dropped {counted(count, 'row')} without {lacking}."] if count else []
