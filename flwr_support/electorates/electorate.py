"""What an engine needs to know of the sites that it runs."""

from collections.abc import Callable
from dataclasses import dataclass, replace

from flwr_support.base.wording import printable
from flwr_support.data.features import Features
from flwr_support.data.names import suggestion
from flwr_support.data.question import Question
from flwr_support.errors import SupportError
from flwr_support.protocol.options import Options
from flwr_support.protocol.planning import Plan
from flwr_support.protocol.policy import SitePolicy
from flwr_support.protocol.site import Site

OWN_DATA = SitePolicy(allow_sums=True, max_permutations=10**9, max_candidates=10_000)
"""Whoever runs every site on one machine already holds the rows."""


@dataclass(frozen=True)
class Electorate:
    """The sites of a run on one machine, and what they vote on."""

    features: Features
    labels: list[str]
    site: Callable[[int], Site]
    """Makes the site at an index, so that only those being asked are in memory."""
    rows: int = 0
    """Of all sites together, where this process holds them; 0 where they are made on demand."""
    portable: bool = False
    """Whether ``site`` holds no rows, and so is cheap to send to another process."""
    notes: tuple[str, ...] = ()
    na_values: tuple[str, ...] = ()
    """The spellings of missing that the tables were read with, as ``--na-value`` takes them."""
    question: Question | None = None
    """The kind of outcome and its classes, where the data settled them."""
    target: str | None = None
    coded_target: str | None = None
    """The same with the level that counts as 1, as a study states it."""
    sitting_out: int = 0
    """Sites that are too small to be among ``labels``."""

    def plan(self, options: Options) -> Plan:
        for name in options.adjust:
            if not self.features.made_from([name]):
                columns = {label.partition("=")[0] for label in self.features.labels}
                hint = suggestion(name, columns) or "; it must be a column that could be a feature"
                raise SupportError(f"adjust: unknown column '{printable(name, 60)}'{hint}")
        if self.question is not None and self.question.outcome != "quantity":
            options = replace(options, outcome=self.question.outcome, classes=self.question.classes)
        return Plan(self.features, options)
