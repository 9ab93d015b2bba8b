"""The rule of Barik and Honorio: a fixed threshold, and half the votes."""

import math
from dataclasses import dataclass
from typing import ClassVar, Self

import numpy as np

from flwr_support.rules.count import Count
from flwr_support.rules.one_bit import OneBitRule
from flwr_support.rules.rule import Brief
from flwr_support.stats.bits import pack
from flwr_support.stats.matrix import Floats, mean_filled
from flwr_support.stats.sample import Sample
from flwr_support.stats.threshold import correlations, mean_products


@dataclass(frozen=True, kw_only=True)
class Paper(OneBitRule):
    name: ClassVar = "paper"
    title: ClassVar = "Threshold vote"
    use: ClassVar = "chosen by giving lam"
    discloses: ClassVar = "1 if its mean product with the target exceeds lam, else 0"
    protocol: ClassVar = 1
    calibrated: ClassVar = False
    fewest_rows: ClassVar = 2

    @classmethod
    def plan(cls, brief: Brief) -> Self:
        return cls(lam=brief.lam, standardize=brief.standardize, risk=brief.risk)

    def invalid_terms(self) -> list[str]:
        return super().invalid_terms() + ([] if 0 < self.lam < math.inf else ["lam"])

    def measure(self, sample: Sample, rng: np.random.Generator) -> Floats:
        X = mean_filled(sample.X) if sample.gaps else sample.X
        return (correlations if self.standardize else mean_products)(X, sample.target.values)

    def encode(self, measures: Floats, rows: int, rng: np.random.Generator) -> bytes:
        return pack(np.abs(measures) > self.lam)

    def tails(self, sites: int) -> None:
        return None

    def promise(self, claim: str, *, masked: bool) -> str:
        return "A fixed threshold promises no error rate; leave out lam for a calibrated vote."

    def advice(self, count: Count, sites: int) -> str | None:
        return None if count.passed.any() else "Try a smaller lam, or leave it out."
