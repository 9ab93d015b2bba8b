"""What every rule does."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import ClassVar, Self

import numpy as np

from flwr_support.base.wording import counted
from flwr_support.rules.count import Count
from flwr_support.stats.matrix import Bits, Floats, Ints
from flwr_support.stats.sample import FEWEST_ROWS, Sample

Payload = bytes | memoryview


@dataclass(frozen=True)
class Brief:
    """What a vote is planned for."""

    sites: int
    liars: int
    risk: float
    """The chance allowed for one given test of an unrelated feature to pass."""
    lam: float = 0.0
    standardize: bool = False


@dataclass(frozen=True, kw_only=True)
class Rule(ABC):
    """A rule with the terms of one vote. ``liars`` and ``risk`` stay on the server."""

    level: float = 0.5
    """An honest site's chance of its strongest vote for an unrelated feature."""
    lam: float = 0.0
    standardize: bool = False
    liars: int = 0
    risk: float = 0.0

    name: ClassVar[str]
    title: ClassVar[str]
    """As a heading."""
    use: ClassVar[str]
    """When to choose it, for the option's help."""
    discloses: ClassVar[str]
    """What a vote says of each feature, for the site's operator."""
    figure: ClassVar[str]
    """What ``Count.strength`` is called."""
    protocol: ClassVar[int] = 2
    """The first protocol version whose sites know it."""
    calibrated: ClassVar[bool] = True
    """Whether it gives p-values, and so can be named as ``rule`` and keeps an error rate."""
    directed: ClassVar[bool] = False
    """Whether it knows a selected feature's direction."""
    directs_all: ClassVar[bool] = False
    """Whether it knows every feature's."""
    shows_silence: ClassVar[bool] = False
    """Whether a payload tells which features the site could not test."""
    fewest_rows: ClassVar[int] = FEWEST_ROWS
    largest_addend: ClassVar[int] = 1

    @classmethod
    @abstractmethod
    def plan(cls, brief: Brief) -> Self:
        """Choose the terms. Raises if the vote could never select anything."""

    # At a site.

    def invalid_terms(self) -> list[str]:
        """The names of any terms from a server that the rule cannot work with."""
        return [] if 1e-300 < self.level < 1 else ["level"]

    def permutations(self) -> int:
        """The most arrangements of the target that a column may need."""
        return 0

    @abstractmethod
    def measure(self, sample: Sample, rng: np.random.Generator) -> Floats:
        """A number for each column; NaN where it gives no evidence."""

    @abstractmethod
    def encode(self, measures: Floats, rows: int, rng: np.random.Generator) -> bytes:
        """The payload for the measures of all tests."""

    @abstractmethod
    def spell(self, payload: Payload, tests: int) -> dict[str, object]:
        """All that a payload says, for a person to read. 'votes' has an entry per test."""

    @abstractmethod
    def unspell(self, spelled: Mapping[str, object]) -> bytes:
        """The inverse of ``spell``."""

    @abstractmethod
    def addends(self, payload: Payload, tests: int) -> Ints:
        """A payload as whole numbers whose sum over the sites is all that ``count_sums`` needs."""

    @abstractmethod
    def forge(self, favoured: Bits, against: Floats) -> bytes:
        """A simulated liar's payload: all for ``favoured``, and otherwise towards ``against``."""

    # On the server.

    @abstractmethod
    def payload_size(self, tests: int) -> int: ...

    @abstractmethod
    def addends_size(self, tests: int) -> int: ...

    @abstractmethod
    def check(self, payload: Payload, tests: int) -> None:
        """Raise ``ProtocolError`` unless ``encode`` could have made the payload."""

    @abstractmethod
    def count(self, payloads: Mapping[str, Payload], tests: int) -> Count:
        """Decide on the sites' checked payloads."""

    @abstractmethod
    def count_sums(self, sums: Ints, sites: int, tests: int) -> Count:
        """Decide on the sum of the sites' addends. Raises ``ProtocolError`` if it is impossible."""

    @abstractmethod
    def evidence_needed(self, sites: int) -> int:
        """How many of ``sites`` must be able to test a feature for it to stand a fair chance."""

    # For the reader.

    @abstractmethod
    def requirement(self, count: Count, sites: int) -> str:
        """What it takes to be selected."""

    def chance(self, sites: int, features: int) -> float | None:
        """The strength that the best of so many unrelated features typically reaches."""
        return None

    def promise(self, claim: str, *, masked: bool) -> str:
        """What holds for the selected features, given the ``claim`` of the error rate."""
        if masked:
            return f"{claim}, if every site is honest: under masking, one liar can select anything."
        if not self.liars:
            return f"{claim}, if every site is honest."
        return f"{claim}, with up to {counted(self.liars, 'site')} lying."

    def advice(self, count: Count, sites: int) -> str | None:
        """What to try if the vote may have missed something."""
        return None if count.passed.any() else "Try more rows or sites, or a larger alpha."
