"""The rounds after the first vote: sums over candidates, then votes on the residual."""

import numpy as np

from flwr_support.base.wording import listing
from flwr_support.data.features import Features
from flwr_support.protocol.messages import Request
from flwr_support.protocol.options import Options
from flwr_support.result.selection import Model
from flwr_support.stats.ballot import Ballot, median_level
from flwr_support.stats.matrix import Ints
from flwr_support.stats.stepwise import stepwise
from flwr_support.stats.sums import PooledSums

_STRAY_CANDIDATES = 5  # unrelated features that a residual vote admits, on average
_SITES_FOR_SIGNS = 30  # from here on, signs find a weak residual better than magnitudes


class Refinement:
    """Keeps the candidates and the current model, and says what to ask next."""

    def __init__(self, features: Features, options: Options) -> None:
        self._features, self._options = features, options
        self._candidates: list[int] = []
        self._capped = False
        self._aliases: list[str] = []
        self.model: Model | None = None

    @property
    def notes(self) -> list[str]:
        cap = (
            f"More than {self._options.max_candidates} features won a vote, and only the "
            "strongest became candidates; raise max_candidates to consider more."
        )
        return [cap] * self._capped + self._aliases

    def admit(self, winners: Ints, step: int) -> Request | None:
        """Add a vote's winners, strongest first, and ask for sums if any is new."""
        known = set(self._candidates)
        new = [column for column in winners.tolist() if column not in known]
        kept = self._support()
        # At the cap, candidates that were tried and rejected make room first.
        ranked = list(dict.fromkeys(kept + new + self._candidates))
        self._capped |= len(ranked) > self._options.max_candidates
        admitted = set(ranked[: self._options.max_candidates])
        if admitted <= known:
            return None
        self._candidates = [column for column in self._candidates + new if column in admitted]
        return Request(
            kind="sums", features=self._features, step=step, columns=tuple(self._candidates)
        )

    def refit(self, pooled: PooledSums) -> bool:
        """Fit the model on new sums, and tell whether another vote could improve it."""
        before = self._support()
        fit = stepwise(pooled.products, pooled.freedom, self._options.alpha / self._features.count)
        candidates = np.array(self._candidates, dtype=np.intp)
        order = np.argsort(fit.stderr / np.abs(fit.coef), kind="stable")
        means = pooled.means[fit.chosen]
        self.model = Model(
            columns=tuple(candidates[fit.chosen][order].tolist()),
            coef=tuple(fit.coef[order].tolist()),
            stderr=tuple(fit.stderr[order].tolist()),
            means=tuple(means[order].tolist()),
            intercept=float(pooled.means[-1] - means @ fit.coef),
        )
        labels = self._features.labels
        self._aliases = [
            f"{listing([labels[candidates[alias]]])} cannot be told apart from "
            f"{'a combination of ' * (len(basis) > 1)}"
            f"{listing(labels[j] for j in candidates[basis])}, and is left out."
            for alias, basis in fit.aliases.items()
        ]
        return not fit.perfect and len(fit.chosen) > 0 and set(self._support()) != set(before)

    def residual_vote(self, sites: int, step: int) -> tuple[Request, Ballot]:
        """A lenient vote: the sums weed out false candidates, so no liars are allowed for."""
        risk = min(0.2, _STRAY_CANDIDATES / self._features.count)
        if sites >= _SITES_FOR_SIGNS:
            ballot = Ballot("sign", 0.5, 0, risk)
        else:
            ballot = Ballot("median", median_level(sites, 0, risk), 0, risk)
        request = Request(
            kind=ballot.rule,
            features=self._features,
            step=step,
            seed=self._options.seed,
            level=ballot.level,
            columns=tuple(self._support()),
            coef=self.model.coef if self.model else (),
        )
        return request, ballot

    def _support(self) -> list[int]:
        return list(self.model.columns) if self.model else []
