"""Refine by sums: a stepwise regression whose candidates come from votes.

1. Sites send sums over the *candidates*, which are the first vote's winners.
2. The server fits a stepwise regression to the pooled sums. Its features are the *members*.
3. Sites vote on that model's residual, as in iterative sure independence screening (Fan and Lv,
   Journal of the Royal Statistical Society B, 2008). New winners become candidates, and step 1
   follows again, until the members stay the same.
4. A last vote tests each member given the others.
5. If a site has been left out since the last sums, the others send theirs again, for a last fit.
"""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from flwr_support.base.wording import by_reason, listing
from flwr_support.protocol.planning import Plan
from flwr_support.protocol.requests import Round, SumsRequest, VoteRequest
from flwr_support.protocol.roster import in_order
from flwr_support.protocol.stages.between import refine as between
from flwr_support.protocol.stages.refine.refinement import Refinement
from flwr_support.result.model import Model
from flwr_support.rules.graded.rule import Graded
from flwr_support.rules.median import Median
from flwr_support.rules.rule import Payload
from flwr_support.rules.sign import Sign
from flwr_support.rules.tally import Tally
from flwr_support.stats.heterogeneity import find_heterogeneity
from flwr_support.stats.matrix import Floats, Ints
from flwr_support.stats.models.stepwise import stepwise
from flwr_support.stats.models.sums import PooledSums, Sums

_STRAY_CANDIDATES = 5  # unrelated features that a residual vote admits, on average
_SITES_FOR_SIGNS = 30  # from here on, signs find a weak residual better than magnitudes
_ROWS_TO_CONFIRM = 0.75  # with a smaller share of the rows, the vote would drop true members


class BySums(Refinement):
    """No round allows for Byzantine sites: the sums are taken on trust anyway."""

    def __init__(self, plan: Plan, first: VoteRequest, tally: Tally) -> None:
        super().__init__(plan, first, tally)
        self._candidates: list[int] = []
        self._pooled = PooledSums(0)
        self._rows: dict[str, int] = {}
        self._sums_by_site: dict[str, Sums] = {}
        """Kept only where sites are compared too."""
        self._votes: dict[str, Payload] = {}
        self._perfect = False
        self._refitting = False
        """Whether step 5 has begun."""

    def start(self, sites: int) -> Round | None:
        first = self._first_tally
        related = dict.fromkeys(first.winners + (first.marginal or first).winners)
        return self._admit(list(related), step=2)

    def collect(self, request: Round, answers: Iterable[tuple[str, Any]]) -> None:
        if isinstance(request, VoteRequest):
            self._votes = dict(answers)
            return
        self._pooled = PooledSums(len(request.columns))
        self._rows = {}
        self._sums_by_site = {}
        p_values = {}
        for site, sums in answers:
            self._pooled.add(sums)
            self._rows[site] = sums.rows
            if request.question.between_sites:
                self._sums_by_site[site] = sums
            else:
                p_values[site] = sums.p_values()
        if self._sums_by_site:
            between.use_one_intercept(self._pooled, self._in_order())
        if request.step == 2 and p_values and not self._first.rule.tells_evidence:
            self._find_heterogeneity(np.array(request.columns), p_values)

    def advance(self, request: Round, sites: int) -> Round | None:
        step = request.step + 1
        if self._refitting:
            self._fit(self.chosen or ())
            return None
        if not isinstance(request, VoteRequest):
            return self._after_sums(sites, step)
        if request.given:
            self._confirm(request)
            return self._refit(sites, step)
        tally = request.rule.combine(self._votes, request.tests).without(self._plan.untested)
        return self._admit(tally.winners, step) or self._confirmation(sites, step)

    def _in_order(self) -> list[Sums]:
        """So that the order in which replies arrive changes no permutation."""
        return [self._sums_by_site[site] for site in in_order(self._sums_by_site)]

    def _refit(self, sites: int, step: int) -> Round | None:
        """Ask for the sums again, if the model rests on a site that is gone."""
        if sites == len(self.summed) or step > self._plan.options.max_rounds:
            return None
        self._refitting = True
        return self._sums(step)

    def _find_heterogeneity(self, columns: Ints, p_values: dict[str, Floats]) -> None:
        """From each site's one-sided t-tests of the columns, where the vote told no directions."""
        # The t-tests are not exact, so they only speak of what the first vote found.
        won = self._first_tally.passed[columns]
        sites = sorted(p_values)
        up = np.column_stack([p_values[site][won] for site in sites])
        self.heterogeneity = find_heterogeneity(
            columns[won], sites, up, 1 - up, 0, self._plan.test_alpha
        )

    def _after_sums(self, sites: int, step: int) -> Round | None:
        # A joint vote has already looked for what a residual would show.
        joint = self._first_tally.winners if self._first_tally.marginal else ()
        before = set(self.chosen or joint)
        self._fit(self._candidates)
        if self._perfect or not self.chosen:
            return None
        if set(self.chosen) != before:
            if step < self._plan.options.max_rounds:  # its winners' sums take one more
                return self._residual_vote(sites, step)
            self.notes.append(self._limit_note())
        return self._confirmation(sites, step)

    def _admit(self, won: list[int], step: int) -> Round | None:
        """Add a vote's winners, strongest first, and ask for sums if any is new."""
        known = set(self._candidates)
        most = self._plan.options.max_candidates
        new = [column for column in won if column not in known]
        # At the cap, candidates that were tried and rejected make room first.
        ranked = list(dict.fromkeys([*(self.chosen or ()), *new, *self._candidates]))
        if len(ranked) > most:
            self.notes.append(
                f"More than {most} features won a vote, and only the strongest became "
                "candidates; raise max_candidates to consider more."
            )
        admitted = set(ranked[:most])
        if admitted <= known:
            return None
        self._candidates = [column for column in self._candidates + new if column in admitted]
        return self._sums(step)

    def _sums(self, step: int) -> SumsRequest:
        return SumsRequest(
            features=self._plan.features,
            question=self._first.question,
            step=step,
            columns=(*self._plan.covariates, *self._candidates),
        )

    def _fit(self, allowed: Iterable[int]) -> None:
        """Fit the model on the last sums, with the covariates and the best of ``allowed``."""
        pooled = self._pooled
        fixed = len(self._plan.covariates)
        summed = np.array([*self._plan.covariates, *self._candidates], dtype=np.intp)
        kept = np.flatnonzero(np.isin(summed, [*self._plan.covariates, *allowed]))
        block = np.ix_([*kept, -1], [*kept, -1])  # the target is last
        fit = stepwise(pooled.products[block], pooled.freedom, self._plan.test_alpha, fixed)
        columns = summed[kept]
        means = pooled.means[kept][fit.chosen]
        # By the size of the t-statistic, and the covariates last.
        with np.errstate(divide="ignore", invalid="ignore"):
            order = np.lexsort((fit.stderr / np.abs(fit.coef), fit.chosen < fixed))
        self.model = Model(
            columns=tuple(columns[fit.chosen][order].tolist()),
            coef=tuple(fit.coef[order].tolist()),
            stderr=tuple(fit.stderr[order].tolist()),
            means=tuple(means[order].tolist()),
            intercept=float(pooled.means[-1] - means @ fit.coef),
            confirmed=self.model is not None and self.model.confirmed,
        )
        self.summed = self._rows
        self.chosen = self.model.columns[: np.count_nonzero(fit.chosen >= fixed)]
        self._perfect = fit.perfect
        if len(kept) == len(summed):
            self.remarks = [
                self._alias_remark(columns[alias], columns[basis])
                for alias, basis in fit.aliases.items()
                if alias >= fixed
            ]

    def _alias_remark(self, alias: int, basis: Ints) -> str:
        """On a candidate that is a linear function of the members in ``basis``."""
        labels = self._plan.features.labels
        members = listing(labels[j] for j in basis)
        if len(basis) > 1:
            members = f"a combination of {members}"
        return f"{listing([labels[alias]])} cannot be told apart from {members}, and is left out."

    def _residual_vote(self, sites: int, step: int) -> VoteRequest:
        """A lenient vote, since the sums weed out false candidates."""
        test_alpha = min(0.2, _STRAY_CANDIDATES / self._plan.features.count)
        rule = Sign if sites >= _SITES_FOR_SIGNS else Median
        return self._first.replace(
            rule=rule(test_alpha=test_alpha).calibrate(sites),
            step=step,
            columns=self.model.columns if self.model else (),
            coef=self.model.coef if self.model else (),
        )

    def _confirmation(self, sites: int, step: int) -> VoteRequest | None:
        """The F-tests trust that noise is light-tailed and alike everywhere. A vote does not."""
        if step > self._plan.options.max_rounds:
            return None
        request = self._plan.vote(Graded(), sites, 0, self._plan.test_alpha)
        return request.replace(step=step, given=self.chosen or (), given_only=True)

    def _confirm(self, request: VoteRequest) -> None:
        voting = sum(self._rows[site] for site in self._votes)
        missing = sum(self._rows[site] for site in self.missed)
        reasons = {site: str(self.missed[site].error) for site in in_order(self.missed)}
        why = " | ".join(by_reason(reasons, most=3))
        if voting < _ROWS_TO_CONFIRM * (voting + missing):
            self.notes.append(
                f"No vote confirmed the model's features, as too many rows missed it; {why}."
            )
            return
        if not all(reply.sits_out for reply in self.missed.values()):
            self.notes.append(f"The vote that confirms the model's features went without {why}.")
        if self._sums_by_site:
            # A site that is gone was not too small, and its sums confirm nothing.
            small = [site for site, reply in self.missed.items() if reply.sits_out]
            self._sums_by_site = {site: self._sums_by_site[site] for site in (*self._votes, *small)}
            heard = between.share_heard(request, self._votes, self._sums_by_site, self._pooled)
            if heard < _ROWS_TO_CONFIRM:
                self.notes.append("No vote confirmed the model's features: sites are too small.")
                return
            summed = [*self._plan.covariates, *self._candidates]
            passed = between.confirmed(request, self._votes, self._in_order(), summed)
        else:
            passed = request.rule.combine(self._votes, request.tests).passed
        doubted = [j for j, ok in zip(request.given, passed, strict=True) if not ok]
        if doubted:
            self._fit(set(request.given).difference(doubted))
            self.notes.append(
                f"The sums favoured {listing(self._plan.features.labels[j] for j in doubted)}, "
                "but the sites' vote did not confirm that."
            )
        if self.model is not None:
            self.model = replace(self.model, confirmed=True)
