"""Setting the terms of a vote, and deciding on its tally."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from flwr_support.base.wording import listing
from flwr_support.errors import QuorumError, SupportError
from flwr_support.inputs.features import Features
from flwr_support.inputs.sites.local import Sites
from flwr_support.options import AUTO, Options
from flwr_support.outcomes import check_roles
from flwr_support.protocol.requests import VoteRequest
from flwr_support.rules.rule import Rule
from flwr_support.rules.tally import Tally
from flwr_support.stats.binomial import share_of
from flwr_support.stats.error_rates import ERROR_RATES
from flwr_support.stats.matrix import Bits, Floats


@dataclass(frozen=True)
class Plan:
    """The features and options of one selection."""

    features: Features
    options: Options

    def __post_init__(self) -> None:
        options = self.options
        outcome = options.question.outcome
        if len(self.untested) == self.features.count:
            raise SupportError("every feature is a covariate, which leaves none to select")
        if options.entry:
            check_roles(outcome, (*outcome.roles, "entry"))
        unlisted = [name for name in options.adjust if not self.features.lists(name)]
        ranks = options.rule_in_force.predictive  # its sites take covariates out of their sums
        fits_covariates = options.takes_sums and not ranks
        by_own_levels = all(self.features.made_from([name]) for name in unlisted)
        estimates = options.estimate and not by_own_levels
        if unlisted and (fits_covariates or estimates or options.validate):
            stage = "estimate" if estimates else "validate"
            stage = "refine" if fits_covariates else stage
            raise SupportError(
                f"{stage} keeps covariates in its model, so list {listing(unlisted)} among the "
                "features, text as column=level"
            )
        if options.between_sites and unlisted:
            raise SupportError(
                f"between_sites needs the covariates' means, so list {listing(unlisted)} among the "
                "features, text as column=level"
            )
        if options.between_sites and not outcome.has_means:
            raise SupportError(
                "between_sites needs each site's share of each class; name them with classes"
            )
        if options.estimate and not outcome.contrasts:
            raise SupportError("estimate sets each class against the rest; name them with classes")
        if options.validate and not outcome.contrasts:
            raise SupportError("validate predicts each class's probability; name them with classes")
        if options.takes_sums and not outcome.contrasts:
            raise SupportError("the round of sums lines the classes up; name them with classes")

    @classmethod
    def of(cls, sites: Sites, options: Options) -> "Plan":
        """For sites on one machine, whose data may have settled the outcome."""
        sites.features.require("adjust", options.adjust)
        sites.features.require("entry", [options.entry] if options.entry else [])
        unknown = [name for name in options.validation_sites if name not in sites.labels]
        if unknown:
            raise SupportError(
                f"validation_sites: there is no site {listing(unknown)}; the sites are "
                f"{listing(sites.labels, 20)}"
            )
        outcome = sites.outcome
        if outcome is not None and outcome != options.question.outcome:
            options = replace(options, outcome=outcome.name, classes=outcome.classes)
        return cls(sites.features, options)

    @cached_property
    def covariates(self) -> list[int]:
        """The features that are adjusted for."""
        return self.features.made_from(self.options.adjust)

    @cached_property
    def untested(self) -> list[int]:
        """Those, and any that stand for the unit or the entry."""
        return self.features.made_from(self.options.question.untested)

    @property
    def asks_coverage(self) -> bool:
        """Whether sites say, beside the payload, which features they could not test."""
        return self.features.names is not None and not self.options.rule_in_force.tells_evidence

    @property
    def test_alpha(self) -> float:
        """The p-value that selects a feature on its own: alpha over their number (Bonferroni)."""
        return self.options.alpha / (self.features.count - len(self.untested))

    def first_vote(self, present: int, expected: int) -> VoteRequest:
        """The opening request. Raises if it could never select anything."""
        rule = self.options.rule_in_force
        reserved = len(set(self.options.validation_sites))
        if reserved and present <= reserved:
            raise SupportError("validation_sites leaves no site to select and fit on; name fewer")
        present -= reserved
        expected -= reserved
        # Byzantine sites are a share of those expected: the absent ones may all be honest.
        allows_for_lies = rule.calibrated or rule.predictive
        byzantine = share_of(self.options.max_faulty, expected) if allows_for_lies else 0
        if byzantine >= math.ceil(present / 2):
            raise QuorumError(
                f"{byzantine} of the {present} sites present may be lying, which leaves no honest "
                "majority; wait for more sites or lower max_faulty"
            )
        if self.options.k == AUTO and present < 2:
            raise SupportError(f"k='{AUTO}' holds sites out, so it needs two; give k a number")
        exact = self.options.question.exact
        return self.vote(rule, present, byzantine, self.test_alpha, exact=exact)

    def vote(
        self, rule: Rule, sites: int, byzantine: int, test_alpha: float, exact: bool = False
    ) -> VoteRequest:
        """A vote in which an unrelated feature passes with the probability ``test_alpha``."""
        question = self.options.question
        per_feature = question.outcome.tests(directed=rule.directed)
        rule = rule.replace(byzantine=byzantine, exact=exact, test_alpha=test_alpha / per_feature)
        rule = rule.calibrate(sites)
        # The request is settled by now, so this only keeps the server from testing the spread.
        rule = rule.replace(exact=exact and question.outcome.known_spread)
        return VoteRequest(
            rule=rule,
            features=self.features,
            question=question,
            seed=self.options.seed,
        )

    def decide(self, request: VoteRequest, tally: Tally) -> Tally:
        """From the count of a vote's tests to one of features, under the chosen error rate."""
        tally = tally.by_feature(request.classes)
        if not request.question.outcome.signed:
            # Classes together have no direction, and less spread than noise is no finding.
            tally = tally.without(np.flatnonzero(tally.sign < 0))
            tally = replace(tally, sign=np.zeros_like(tally.sign))
        elif request.classes < len(request.question.outcome.contrasts):  # one entry for all classes
            tally = replace(tally, sign=np.zeros_like(tally.sign))
        tally = tally.without(self.untested)
        if tally.if_honest is not None:
            tally = replace(tally, if_honest=self.decide(request, tally.if_honest))
        if tally.marginal is not None:
            tally = replace(tally, marginal=self.decide(request, tally.marginal))
        if tally.p_values is None:
            return tally

        passed = tally.passed | self._beyond_bonferroni(tally.p_values, holm=tally.steps_down)
        if tally.marginal is not None:  # the exact test guards the approximate one
            passed &= tally.marginal.passed.any()
        needed = tally.needed
        if needed is not None:  # a stepwise procedure may have lowered it
            needed = int(tally.strength[passed].min(initial=needed))
        return replace(tally, passed=passed, needed=needed)

    def _beyond_bonferroni(self, p_values: Floats, *, holm: bool) -> Bits:
        """What the stepwise procedures select: Holm's, and that of the error rate."""
        tested = np.delete(np.arange(self.features.count), self.untested)
        passed = np.zeros(len(p_values), dtype=bool)
        rate = ERROR_RATES[self.options.error]
        if holm or rate.step_up:
            passed[tested] = rate.adjusted(p_values[tested], holm=holm) <= self.options.alpha
        return passed
