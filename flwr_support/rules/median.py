"""The calibrated median vote: a majority of local permutation tests."""

from dataclasses import dataclass
from typing import ClassVar, Self

import numpy as np

from flwr_support.errors import SupportError
from flwr_support.rules.count import Count
from flwr_support.rules.one_bit import OneBitRule
from flwr_support.rules.rule import Brief
from flwr_support.stats import binomial
from flwr_support.stats.bits import pack
from flwr_support.stats.matrix import Floats
from flwr_support.stats.sample import Sample, permutations_needed


@dataclass(frozen=True, kw_only=True)
class Median(OneBitRule):
    name: ClassVar = "median"
    title: ClassVar = "Calibrated median vote"
    use: ClassVar = "one bit per column, one vote per site"
    discloses: ClassVar = "1 if it is related to the target here, else 0"
    protocol: ClassVar = 1

    @classmethod
    def plan(cls, brief: Brief) -> Self:
        level = binomial.median_level(brief.sites, brief.liars, brief.risk)
        if not level > 1e-300:
            raise SupportError("alpha is too small to calibrate; raise it")
        return cls(level=level, liars=brief.liars, risk=brief.risk)

    def permutations(self) -> int:
        return permutations_needed(self.level)

    def measure(self, sample: Sample, rng: np.random.Generator) -> Floats:
        return sample.p_values(self.level, rng)

    def encode(self, measures: Floats, rows: int, rng: np.random.Generator) -> bytes:
        return pack(measures <= self.level)

    def tails(self, sites: int) -> Floats:
        return binomial.tails(sites, self.liars, self.level)

    def advice(self, count: Count, sites: int) -> str | None:
        if not count.passed.any():
            return "Try the graded rule, which hears weak, rare and large-site evidence better."
        # Chance alone brings a feature so far in one run of ten.
        promising = binomial.tails(sites, 0, self.level)[count.votes] <= 0.1 / len(count.votes)
        outvoted = (
            count.evidence is not None
            and (
                (count.votes > count.evidence / 2) & (count.evidence < sites) & ~count.passed
            ).any()
        )
        if outvoted or (promising & ~count.passed).any():
            return "The graded rule is likely to find more: some features fell just short."
        return None
