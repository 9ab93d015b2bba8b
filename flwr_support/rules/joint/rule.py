"""The joint vote: two grades for each column, on its own and given those that resemble it.

The *marginal* test is the graded vote's. It is exact, and finds the related features. The
*conditional* test adjusts for control variables, chosen by double selection (Belloni, Chernozhukov
and Hansen, 2014). It is approximate, and selects only if the marginal test found any feature. So
where nothing is related, the exact error rate carries over.

Asking each feature to pass both would lose those whose correlations cancel: on real designs, a
driver in one run of three. Such a feature may instead pass a stricter conditional test alone.

``doubts.py`` checks the conditional test against what is known to bias it.
"""

from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from typing import Any, ClassVar, cast

import numpy as np

from flwr_support.base.wording import counted
from flwr_support.errors import ProtocolError
from flwr_support.rules.graded.evidence import Evidence
from flwr_support.rules.graded.rule import Graded
from flwr_support.rules.guarantee import Guarantee
from flwr_support.rules.joint import doubts
from flwr_support.rules.joint.double_selection import MOST_TERMS, conditional_scores
from flwr_support.rules.joint.gaps import largest_gap
from flwr_support.rules.rule import Payload
from flwr_support.rules.summary import RuleSummary
from flwr_support.rules.tally import Tally
from flwr_support.stats.matrix import Bits, Floats, Ints
from flwr_support.stats.testing.sample import MOST_FOR_SCORES, Sample
from flwr_support.stats.threads import one_thread

_CONDITIONAL_KEY = "given_others"  # in a ballot
_STRICTER = 10  # the factor on the conditional p-value of a feature that fails the marginal test


@dataclass(frozen=True, kw_only=True)
class Joint(Graded):
    """A payload is two graded ones, the marginal first."""

    name: ClassVar = "joint"
    order: ClassVar = 30
    purpose: ClassVar = "two bytes, tells drivers from correlated neighbours"
    measures: ClassVar = 2 * Graded.measures

    @property
    def marginal(self) -> Graded:
        """The graded rule on the same terms."""
        return Graded(**{term.name: getattr(self, term.name) for term in fields(self)})

    def invalid_terms(self) -> list[str]:
        return super().invalid_terms() + ([] if self.weighted else ["weighted"])

    def permutations(self, features: int) -> int:
        """Those of both tests and of each term of the site's model, and a pass over all pairs."""
        return (2 + min(MOST_TERMS, features)) * MOST_FOR_SCORES + features

    @one_thread()
    def measure(self, sample: Sample, rng: np.random.Generator) -> Floats:
        """The marginal ``Evidence``, and below it the conditional.

        The conditional information is the marginal one, times the share of the column's variance
        that its control variables leave.
        """
        marginal = Evidence(*self.marginal.measure(sample, rng))
        untested = np.isnan(marginal.z)
        z, share_left = conditional_scores(sample, ~untested, self.reach, rng)
        conditional = Evidence(z, marginal.information * share_left, sparse=np.zeros_like(z))
        return np.vstack([marginal, conditional])

    def gap(self, sample: Sample) -> int:
        return largest_gap(sample)

    def encode(self, measures: Floats, rows: int, rng: np.random.Generator) -> bytes:
        return b"".join(self.marginal.encode(half, rows, rng) for half in np.split(measures, 2))

    def payload_sizes(self, tests: int) -> tuple[int, ...]:
        return (2 * self.marginal.payload_sizes(tests)[0],)

    def check(self, payload: Payload, tests: int) -> None:
        (size,) = self.payload_sizes(tests)
        if len(payload) != size:
            raise ProtocolError(
                f"wrong length: {len(payload)} bytes, where {tests} pairs of grades take {size}"
            )
        for half in _halves(payload):
            self.marginal.check(half, tests)

    def serialise(self, payload: Payload, tests: int) -> dict[str, object]:
        marginal, conditional = _halves(payload)
        document = self.marginal.serialise(marginal, tests)
        document[_CONDITIONAL_KEY] = self.marginal.serialise(conditional, tests)
        return document

    def deserialise(self, document: Mapping[str, Any]) -> bytes:
        conditional = document[_CONDITIONAL_KEY]
        return self.marginal.deserialise(document) + self.marginal.deserialise(conditional)

    def abstentions(self, payload: Payload, tests: int) -> Bits:
        return self.marginal.abstentions(_halves(payload)[0], tests)

    def addends(self, payload: Payload, tests: int) -> Ints:
        return np.concatenate([self.marginal.addends(half, tests) for half in _halves(payload)])

    def forge(self, favoured: Bits, directions: Ints) -> bytes:
        half = self.marginal.forge(favoured, directions)
        return half + half

    def combine(self, payloads: Mapping[str, Payload], tests: int) -> Tally:
        first = {site: _halves(payload)[0] for site, payload in payloads.items()}
        second = {site: _halves(payload)[1] for site, payload in payloads.items()}
        # Conditional scores rest on a model, so their spread is not tested.
        modelled = self.marginal.replace(exact=False)
        marginal = self.marginal.combine(first, tests)
        conditional = modelled.combine(second, tests)
        lacking = self._lacking(marginal, conditional, len(payloads))
        if not lacking.any():
            return self._joined(marginal, conditional)

        # Where a driver is absent its neighbours stand in for it, so count again without those.
        holders = {
            site: payload
            for site, payload in second.items()
            if not modelled.abstentions(payload, tests)[lacking].any()
        }
        complete = modelled.combine(holders, tests) if len(holders) > self.byzantine else None
        if_honest = conditional.if_honest and doubts.recounted(
            conditional.if_honest, complete and complete.if_honest, lacking, self.test_alpha
        )
        conditional = doubts.recounted(conditional, complete, lacking, self.test_alpha)
        return self._joined(marginal, replace(conditional, if_honest=if_honest))

    def combine_sums(self, sums: Ints, sites: int, tests: int) -> Tally:
        first, second = np.split(sums, 2)
        marginal = self.marginal.combine_sums(first, sites, tests)
        conditional = self.marginal.combine_sums(second, sites, tests)
        lacking = self._lacking(marginal, conditional, sites)
        if lacking.any():
            conditional = doubts.unchecked(conditional, lacking)
        return self._joined(marginal, conditional)

    def disclosure(self) -> str:
        return f"twice, on its own and given the columns that resemble it, {super().disclosure()}"

    def guarantee(self, error: str, alpha: float) -> Guarantee:
        remark = (
            "The selected features passed a test given the columns that could stand in for them at "
            "each site. That test is approximate and has no guaranteed error rate, and an "
            "unselected feature may still matter. Where nothing is related to the target, the "
            "first rate keeps both lists empty."
        )
        return replace(super().guarantee(error, alpha), covers="related", remarks=(remark,))

    def further_methods(self, tally: Tally) -> list[str]:
        related = counted(int((tally.marginal or tally).passed.sum()), "feature")
        return [
            f"This found {related} related to the target. Each site also tested each feature given "
            "those that predicted the target or that feature there (double selection) {belloni}, "
            "and these scores were combined in the same way. Provided that some feature was "
            "related, those that passed this second test were picked, at a ten times stricter "
            "level if they had failed the first. That test is approximate, and has no guaranteed "
            "error rate. Its adjustment was chosen with any missing values filled in by means, and "
            "then fitted on the rows that held the feature and its closest correlates."
        ]

    def summary(
        self, tally: Tally, sites: int, guarantee: Guarantee, *, masked: bool
    ) -> RuleSummary:
        guarantee = replace(guarantee, doubts=doubts.doubts_of(tally, self.test_alpha))
        return super().summary(tally, sites, guarantee, masked=masked)

    def _lacking(self, marginal: Tally, conditional: Tally, sites: int) -> Bits:
        """The features that pass, if all sites are honest, but that some site could not test.

        So are related ones that most sites could test only on their own, and which thus had little
        chance to pass.
        """
        unseen = marginal.passed & (conditional.votes < marginal.votes / 2)
        joined = self._joined(marginal, conditional)
        passed = joined.passed | (joined.if_honest or joined).passed
        return np.asarray(unseen | (passed & (conditional.votes < sites)))

    def _joined(self, marginal: Tally, conditional: Tally) -> Tally:
        """One tally, with p = min(max(marginal p, conditional p), 10 * conditional p).

        The findings on single sites are the marginal test's, and the ranks the conditional's.
        """
        alone = cast(Floats, marginal.p_values)
        given_others = cast(Floats, conditional.p_values)
        passing_both = np.maximum(alone, given_others)
        p_values = np.minimum(passing_both, _STRICTER * given_others)

        if_honest = None
        if marginal.if_honest and conditional.if_honest:
            if_honest = self._joined(marginal.if_honest, conditional.if_honest)
        return replace(
            marginal,
            strength=conditional.strength,
            rank_score=conditional.rank_score,
            passed=p_values <= self.test_alpha,
            sign=np.where(conditional.passed, conditional.sign, marginal.sign),
            p_values=p_values,
            if_honest=if_honest,
            doubts=conditional.doubts,
            marginal=marginal,
        )


def _halves(payload: Payload) -> tuple[Payload, Payload]:
    """The marginal payload and the conditional one, without copying them."""
    view = memoryview(payload)
    middle = len(view) // 2
    return view[:middle], view[middle:]
