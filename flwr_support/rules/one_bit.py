"""What the rules share that send one bit per column."""

import math
from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from flwr_support.base.wording import counted
from flwr_support.errors import ProtocolError
from flwr_support.rules.count import Count
from flwr_support.rules.rule import Payload, Rule
from flwr_support.stats.bits import add_up, check_packed, pack, packed_size, unpack
from flwr_support.stats.matrix import Bits, Floats, Ints


@dataclass(frozen=True, kw_only=True)
class OneBitRule(Rule):
    """Selects at half the votes, or more where it takes more to keep the risk."""

    figure: ClassVar = "votes"

    @abstractmethod
    def tails(self, sites: int) -> Floats | None:
        """An unrelated feature's chance of each strength from 0 to ``sites``, or more."""

    def strength(self, votes: Ints, sites: int) -> Ints:
        return votes

    def needed(self, sites: int) -> int:
        """The strength that selects a feature; more than ``sites`` if none would."""
        tails = self.tails(sites)
        unsafe = 1 if tails is None else int(np.count_nonzero(tails > self.risk))
        return max(math.ceil(sites / 2), unsafe)

    def spell(self, payload: Payload, tests: int) -> dict[str, object]:
        return {"votes": self.addends(payload, tests).tolist()}

    def unspell(self, spelled: Mapping[str, object]) -> bytes:
        return pack(np.array(spelled["votes"]) == 1)

    def addends(self, payload: Payload, tests: int) -> Ints:
        return unpack(payload, tests).astype(np.intp)

    def forge(self, favoured: Bits, against: Floats) -> bytes:
        return pack(favoured)

    def payload_size(self, tests: int) -> int:
        return packed_size(tests)

    def addends_size(self, tests: int) -> int:
        return tests

    def check(self, payload: Payload, tests: int) -> None:
        check_packed(payload, tests)

    def count(self, payloads: Mapping[str, Payload], tests: int) -> Count:
        return self.count_sums(add_up(payloads.values(), tests), len(payloads), tests)

    def count_sums(self, sums: Ints, sites: int, tests: int) -> Count:
        if sums.min() < 0 or sums.max() > sites:
            raise ProtocolError("the counts are impossible")
        strength, tails, needed = self.strength(sums, sites), self.tails(sites), self.needed(sites)
        return Count(
            votes=sums,
            strength=strength,
            merit=strength,
            passed=strength >= needed,
            lean=np.sign(2 * sums - sites) * self.directed,
            p_values=None if tails is None else tails[strength],
            needed=needed,
        )

    def evidence_needed(self, sites: int) -> int:
        return self.needed(sites)

    def chance(self, sites: int, features: int) -> float | None:
        tails = replace(self, liars=0).tails(sites)
        return None if tails is None else int(np.count_nonzero(tails >= 0.5 / features)) - 1

    def requirement(self, count: Count, sites: int) -> str:
        return f"{count.needed:,} of {counted(sites, 'vote')} needed"
