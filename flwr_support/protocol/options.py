"""The options of a vote, checked once for every way of running one."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any, TypedDict

from flwr_support.base.checks import flag, real_number, whole_number
from flwr_support.errors import SupportError
from flwr_support.stats.ballot import Rule


class VoteOptions(TypedDict, total=False):
    """``Options`` as keyword arguments."""

    rule: str
    lam: float | None
    standardize: bool
    alpha: float
    max_faulty: float
    refine: bool
    seed: int
    max_candidates: int
    max_rounds: int


@dataclass(frozen=True, kw_only=True)
class Options:
    """The settings of a vote; ``flwr_support.select`` describes each."""

    rule: str = "median"
    lam: float | None = None
    standardize: bool = False
    alpha: float = 0.01
    max_faulty: float = 0.05
    refine: bool = False
    seed: int = 0
    max_candidates: int = 200
    max_rounds: int = 12

    def __post_init__(self) -> None:
        # Plain Python values, because Flower's records and JSON reject NumPy's.
        plain = {
            "lam": None if self.lam is None else real_number("lam", self.lam),
            "standardize": flag("standardize", self.standardize),
            "alpha": real_number("alpha", self.alpha),
            "max_faulty": real_number("max_faulty", self.max_faulty),
            "refine": flag("refine", self.refine),
            "seed": whole_number("seed", self.seed, least=0),
            "max_candidates": whole_number("max_candidates", self.max_candidates, least=1),
            "max_rounds": whole_number("max_rounds", self.max_rounds, least=2),
        }
        for name, value in plain.items():
            object.__setattr__(self, name, value)
        if self.rule not in ("median", "sign"):
            raise SupportError(
                f"rule must be 'median' or 'sign', got {self.rule!r}; lam selects the paper's rule"
            )
        if self.lam is not None and self.lam <= 0:
            raise SupportError(
                f"lam must be greater than 0, got {self.lam}; leave it out for a calibrated vote"
            )
        if not 0 < self.alpha < 1:
            raise SupportError(f"alpha must lie between 0 and 1, such as 0.01; got {self.alpha}")
        if not 0 <= self.max_faulty < 0.5:
            raise SupportError(
                f"max_faulty must be at least 0 and below 0.5, got {self.max_faulty}; "
                "a vote needs an honest majority"
            )
        if self.lam is not None and self.rule == "sign":
            raise SupportError("lam selects the paper's rule and rule='sign' another; drop one")
        if self.standardize and self.lam is None:
            raise SupportError(
                "standardize applies only with lam; drop it, as calibrated votes ignore units"
            )

    @classmethod
    def among(cls, values: Mapping[str, Any]) -> "Options":
        """The options in a mapping that holds other things too."""
        return cls(**{field.name: values[field.name] for field in fields(cls)})

    @property
    def rule_in_force(self) -> Rule:
        if self.lam is not None:
            return "paper"
        return "sign" if self.rule == "sign" else "median"
