"""Setting the terms of a vote, and deciding on its count."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from flwr_support.base.wording import listing
from flwr_support.data.features import Features
from flwr_support.errors import QuorumError, SupportError
from flwr_support.protocol.options import Options
from flwr_support.protocol.requests import VoteRequest
from flwr_support.rules.count import Count
from flwr_support.rules.rule import Brief, Rule
from flwr_support.stats.binomial import share_of
from flwr_support.stats.error_rates import ERROR_RATES


@dataclass(frozen=True)
class Plan:
    """The features and options of one selection."""

    features: Features
    options: Options

    def __post_init__(self) -> None:
        if len(self.covariates) == self.features.count:
            raise SupportError("every feature is a covariate, which leaves none to select")
        unlisted = [name for name in self.options.adjust if not self.features.made_from([name])]
        if unlisted and self.options.takes_sums:
            raise SupportError(
                f"refine keeps covariates in its model, so list {listing(unlisted)} among the "
                "features, text as column=level"
            )

    @cached_property
    def covariates(self) -> list[int]:
        """The features that are adjusted for, and so not tested."""
        return self.features.made_from(self.options.adjust)

    @property
    def asks_coverage(self) -> bool:
        """Whether sites say, beside the payload, which features they could not test."""
        return self.features.names is not None and not self.options.rule_in_force.shows_silence

    @property
    def risk(self) -> float:
        """The p-value that selects a feature on its own."""
        tested = self.features.count - len(self.covariates)
        return ERROR_RATES[self.options.error].risk(self.options.alpha, tested)

    def first_vote(self, present: int, expected: int) -> VoteRequest:
        """Raises if it could never select anything."""
        rule = self.options.rule_in_force
        # Liars are a share of those expected: the absent ones may all be honest.
        liars = share_of(self.options.max_faulty, expected) * rule.calibrated
        if liars >= math.ceil(present / 2):
            raise QuorumError(
                f"{liars} of the {present} sites present may be lying, which leaves no honest "
                "majority; wait for more sites or lower max_faulty"
            )
        return self.vote(rule, present, liars, self.risk)

    def vote(self, rule: type[Rule], sites: int, liars: int, risk: float) -> VoteRequest:
        """A vote in which an unrelated feature passes with the chance ``risk``."""
        options = self.options
        request = VoteRequest(
            rule=rule(), features=self.features, question=options.question, seed=options.seed
        )
        brief = Brief(sites, liars, risk / request.classes, options.lam or 0.0, options.standardize)
        return replace(request, rule=rule.plan(brief))

    def decide(self, request: VoteRequest, count: Count) -> Count:
        """From the count of a vote's tests to one of features, under the chosen error rate."""
        count = count.by_feature(request.classes)
        if request.question.outcome == "classes" and not request.question.classes:
            # Classes together have no direction, and less spread than chance is no finding.
            count = replace(count.without(np.flatnonzero(count.lean < 0)), lean=0 * count.lean)
        count = count.without(self.covariates)
        select = ERROR_RATES[self.options.error].select
        if select is None or count.p_values is None:
            return count
        tested = np.setdiff1d(np.arange(self.features.count), self.covariates)
        passed = np.zeros_like(count.passed)
        passed[tested] = select(count.p_values[tested], self.options.alpha)
        needed = count.needed and int(count.strength[passed].min(initial=count.needed))
        return replace(count, passed=passed, needed=needed)
