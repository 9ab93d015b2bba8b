"""What every rule does: a site measures and encodes, and the server combines."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, ClassVar, Self

import numpy as np

from flwr_support.errors import SupportError
from flwr_support.rules.guarantee import Guarantee
from flwr_support.rules.parameters import serialised_parameters
from flwr_support.rules.summary import RuleSummary
from flwr_support.rules.tally import Tally
from flwr_support.stats.between.table import MeansTable
from flwr_support.stats.matrix import Bits, Floats, Ints
from flwr_support.stats.testing.sample import FEWEST_ROWS, Sample

Payload = bytes | memoryview

TRY_MORE_DATA = "Try more rows or sites, or a larger alpha."


@dataclass(frozen=True, kw_only=True)
class Rule(ABC):
    """A way to vote.

    A subclass's own constructor arguments are its *parameters*, and travel to the sites whole.
    The four attributes here are the *terms* of one vote, which the server sets from the number of
    sites and the error rate. Of those, only ``level`` travels.

    A *test* is one entry of a payload: a feature, or a feature and a class.
    """

    level: float = field(default=0.5, repr=False)
    """The probability that an honest site gives an unrelated feature its strongest vote."""
    byzantine: int = field(default=0, repr=False)
    """How many sites may lie."""
    test_alpha: float = field(default=0.0, repr=False)
    """The probability allowed for one given test of an unrelated feature to pass."""
    exact: bool = field(default=False, repr=False)
    """Whether the sites' tests rest on no model, so that their spread can be trusted too."""

    name: ClassVar[str]
    """In requests and results. By default, the class's own."""
    title: ClassVar[str]
    """For a reader. By default, the name and 'vote'."""
    order: ClassVar[int]
    """A built-in rule's place in lists. Setting it makes a rule of this package built in."""
    purpose: ClassVar[str] = ""
    """What to choose it for, in the help of ``--rule``. Without one, ``rule`` cannot name it."""
    calibrated: ClassVar[bool] = True
    """Whether it gives p-values, and so keeps an error rate."""
    predictive: ClassVar[bool] = False
    """Whether it only ranks the features for a model, and leaves it to ``k`` to cut the list."""
    directed: ClassVar[bool] = False
    """Whether it knows a selected feature's direction."""
    tells_evidence: ClassVar[bool] = False
    """Whether a payload tells directions, and leaves no list of untested features to be sent."""
    unsupported: ClassVar[tuple[str, ...]] = ()
    """The options that it cannot serve. 'outcome' stands for classes and survival times."""
    counts_sites: ClassVar[bool] = False
    """Whether ``site_counts`` is fit for a private release."""
    takes_means: ClassVar[bool] = False
    """Whether it can add the evidence between sites, by ``combine_with_means``. Not inherited."""
    takes_all_columns: ClassVar[bool] = False
    """Whether ``measure`` gets a column for every feature, with NaN for those a site lacks."""
    takes_any_bits: ClassVar[bool] = False
    """Whether a client that never read the request can answer it all the same."""
    fewest_rows: ClassVar[int] = FEWEST_ROWS
    largest_addend: ClassVar[int] = 1
    """The largest size of any of its ``addends``."""
    measures: ClassVar[int] = 1
    """How many numbers ``measure`` gives for each column."""

    def __init_subclass__(cls, **kwargs: Any) -> None:
        """Name each subclass, so that a variant never passes for the rule that it came from."""
        super().__init_subclass__(**kwargs)
        if "name" not in vars(cls):
            cls.name = cls.__name__
        cls.takes_means = vars(cls).get("takes_means", False)
        if "title" not in vars(cls):
            cls.title = f"{cls.name[:1].upper()}{cls.name[1:]} vote"

    def replace(self, **changes: Any) -> Self:
        """A copy with other terms or parameters, however the subclass is constructed."""
        changed = copy.copy(self)
        vars(changed).update(changes)
        return changed

    @property
    def marginal(self) -> "Rule":
        """The rule that tests each column given nothing but what the request names."""
        return self

    def refusal(self, option: str) -> str:
        """The error for one of the ``unsupported``, which is given as a user would write it."""
        return f"the {self.name} rule cannot serve {option}; drop that, or use another rule"

    # What a site measures.

    def invalid_terms(self) -> list[str]:
        """The names of any terms or parameters from a server that the rule cannot work with."""
        return [] if 1e-300 < self.level < 1 else ["level"]

    def permutations(self, features: int) -> int:
        """The most permutations of the target that a column may need, or as much other work."""
        return 0

    @abstractmethod
    def measure(self, sample: Sample, rng: np.random.Generator) -> Floats:
        """Of shape (measures, columns). The first row is NaN where a column gives no evidence."""

    # How that is encoded.

    @abstractmethod
    def encode(self, measures: Floats, rows: int, rng: np.random.Generator) -> bytes:
        """The payload for ``measures`` of shape (measures, tests), from a site of so many rows."""

    @abstractmethod
    def payload_sizes(self, tests: int) -> tuple[int, ...]:
        """The lengths that a payload may have."""

    @abstractmethod
    def check(self, payload: Payload, tests: int) -> None:
        """Raise ``ProtocolError`` unless ``encode`` could have made the payload."""

    @abstractmethod
    def serialise(self, payload: Payload, tests: int) -> dict[str, object]:
        """All that a payload says, as JSON for a person to read."""

    @abstractmethod
    def deserialise(self, document: Mapping[str, Any]) -> bytes:
        """The inverse of ``serialise``."""

    def gap(self, sample: Sample) -> int:
        """The percentage of missing values that the server must allow for; 0 if it need not."""
        return 0

    def abstentions(self, payload: Payload, tests: int) -> Bits:
        """The tests on which the payload itself says that the site has no evidence."""
        return np.zeros(tests, dtype=bool)

    @abstractmethod
    def addends(self, payload: Payload, tests: int) -> Ints:
        """A payload as whole numbers, whose sum over the sites is all ``combine_sums`` needs."""

    def addends_size(self, tests: int) -> int:
        blank = bytes(self.payload_sizes(tests)[0])
        return len(self.addends(blank, tests))

    @abstractmethod
    def forge(self, favoured: Bits, directions: Ints) -> bytes:
        """What a simulated attacker sends: the strongest vote for the ``favoured`` tests.

        Where the rule has directions, it claims ``directions``, which are -1, 0 or +1 by test.
        """

    # How the server combines it.

    def calibrate(self, sites: int) -> Self:
        """With the level for so many sites. Raises if they could never select anything."""
        return self

    def levels_mix(self) -> bool:
        """Whether a vote that was cast at a lower level stays valid at a higher one."""
        return False

    @abstractmethod
    def combine(self, payloads: Mapping[str, Payload], tests: int) -> Tally:
        """Decide on the checked payloads, by site."""

    def combine_with_means(
        self, payloads: Mapping[str, Payload], tests: int, means: MeansTable, seed: int
    ) -> Tally:
        """Decide on the payloads and on the same sites' means, if it ``takes_means``."""
        raise SupportError(self.refusal("between_sites"))

    @abstractmethod
    def combine_sums(self, sums: Ints, sites: int, tests: int) -> Tally:
        """Decide on the sum of the sites' addends. Raises ``ProtocolError`` if it is impossible."""

    @property
    def why_not_private(self) -> str:
        """Why no private release can be drawn from it; empty if one can."""
        if self.counts_sites:
            return ""
        return (
            f"the {self.name} rule weighs evidence and does not count sites; use the ranked, "
            "median or sign rule, or a one-bit rule of your own"
        )

    def site_counts(self, tally: Tally, sites: int, *, signed: bool) -> Ints:
        """By test, how many sites back it. Changing or dropping a payload moves it by 1 at most.

        ``signed`` is whether the target has a direction.
        """
        return tally.votes

    @abstractmethod
    def evidence_needed(self, sites: int) -> int:
        """How many of ``sites`` must be able to test a feature before it can be selected."""

    @abstractmethod
    def noise_strength(self, sites: int, features: int) -> float | None:
        """The strength that the best of so many unrelated features typically reaches."""

    # What it discloses.

    @abstractmethod
    def disclosure(self) -> str:
        """What a payload says of each feature, to follow 'For each of the features, in order:'."""

    @property
    def sends_weights(self) -> bool:
        """Whether a payload tells how much the site knows of each single column."""
        return False

    def without_counts(self) -> Self:
        """The rule for a site that may not disclose any small count of rows."""
        return self

    # What it says of itself in a result.

    def guarantee(self, error: str, alpha: float) -> Guarantee:
        """What holds for this vote, before anything about the run limits it."""
        return Guarantee(
            rate=error,
            bound=alpha,
            byzantine=self.byzantine,
            remarks=(
                "A correlated neighbour of a true feature is not independent, and an unselected "
                "feature may still matter.",
            ),
        )

    @property
    def bit_meaning(self) -> str:
        """What other code must see to for the guarantee, to follow 'only if that code'."""
        return f"votes as the {self.name} rule does at the level {self.level:.2g}"

    @abstractmethod
    def requirement(self, tally: Tally, sites: int) -> str:
        """What selects a feature, in a few words."""

    @abstractmethod
    def methods(self, tally: Tally, sites: int, *, masked: bool) -> list[str]:
        """Sentences for a paper's methods. They may cite the report's references as {key}."""

    def further_methods(self, tally: Tally) -> list[str]:
        """Those that follow the sentence on the error rate, which does not cover them."""
        return []

    def advice(self, tally: Tally, sites: int) -> str:
        """What to try next, if the tally suggests anything."""
        return "" if tally.passed.any() else TRY_MORE_DATA

    def summary(
        self, tally: Tally, sites: int, guarantee: Guarantee, *, masked: bool
    ) -> RuleSummary:
        """All that a result keeps of the rule, so that it opens where the class is absent."""
        return RuleSummary(
            name=self.name,
            title=self.title,
            parameters=serialised_parameters(self),
            level=self.level,
            test_alpha=self.test_alpha,
            predictive=self.predictive,
            directed=self.directed,
            tells_evidence=self.tells_evidence,
            unsupported=self.unsupported,
            evidence_needed=self.evidence_needed(sites),
            noise_strength=self.noise_strength(sites, len(tally.votes)),
            guarantee=guarantee,
            requirement=self.requirement(tally, sites),
            methods=tuple(self.methods(tally, sites, masked=masked)),
            further_methods=tuple(self.further_methods(tally)),
            advice=self.advice(tally, sites),
        )
