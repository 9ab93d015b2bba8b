"""What an engine needs to know of the sites that it runs."""

from collections.abc import Callable
from dataclasses import dataclass

from flwr_support.data.features import Features
from flwr_support.protocol.policy import SitePolicy
from flwr_support.protocol.site import Voter

OWN_DATA = SitePolicy(allow_sums=True, max_permutations=10**9, max_candidates=10_000)
"""Whoever runs every site on one machine already holds the rows."""


@dataclass(frozen=True)
class Electorate:
    """The sites of a run on one machine, and what they vote on."""

    features: Features
    labels: list[str]
    site: Callable[[int], Voter]
    """Makes the site at an index, so that only one is in memory at a time."""
    portable: bool = False
    """Whether ``site`` holds no rows, and so is cheap to send to another process."""
    notes: tuple[str, ...] = ()
    na_values: tuple[str, ...] = ()
    """The spellings of missing that the tables were read with, as ``--na-value`` takes them."""
