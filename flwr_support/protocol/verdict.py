"""Everything that a selection found. ``result`` renders, saves and applies it."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from flwr_support.protocol.options import Options
from flwr_support.rules.count import Count
from flwr_support.rules.rule import Rule
from flwr_support.stats.matrix import Bits, Floats, Ints


@dataclass(frozen=True)
class Model:
    """The linear model that ``refine`` fitted: the strongest column first, covariates last."""

    columns: tuple[int, ...]
    coef: tuple[float, ...]
    stderr: tuple[float, ...]
    means: tuple[float, ...]
    intercept: float
    confirmed: bool = False
    """Whether each selected column also passed a vote, given the others."""


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Verdict:
    """``Selection`` describes the public attributes."""

    features: tuple[str, ...] | None
    count: Count
    """Of the first vote."""
    ballot: Rule
    answered: tuple[str, ...]
    settings: Options
    invited: int
    """All sites, whether or not they voted."""
    covariates: tuple[int, ...] = ()
    chosen: tuple[int, ...] | None = None
    """The selected features, strongest first, where refine or ``top`` chose them."""
    by_rank: bool = False
    """Whether ``top`` did."""
    model: Model | None = None
    masked: bool = False
    approximate: bool = False
    outdated: int = 0
    """Sites that voted with the first release."""
    failed: dict[str, str] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    rounds: int = 1
    bytes_sent: int = 0
    bytes_received: int = 0
    target: str | None = None
    true_support: tuple[str, ...] | None = None
    na_values: tuple[str, ...] = ()

    @cached_property
    def names(self) -> list[str]:
        """Every feature's name; x0, x1, ... where the data has none."""
        return list(self.features or (f"x{j}" for j in range(len(self.votes))))

    @property
    def selected(self) -> list[str]:
        """The selected features' names, strongest first."""
        return [self.names[j] for j in self.ranking[: self.support.sum()]]

    @cached_property
    def ranking(self) -> Ints:
        """Every feature: the selected ones strongest first, then the rest by the first vote."""
        by_vote = self.count.ranking
        if self.chosen is None:
            return by_vote
        return np.concatenate([np.array(self.chosen, np.intp), by_vote[~self.support[by_vote]]])

    @cached_property
    def support(self) -> Bits:
        """Which features are selected."""
        if self.chosen is None:
            return self.vote_support
        return np.isin(np.arange(len(self.votes)), self.chosen)

    @property
    def vote_support(self) -> Bits:
        """Which features the first vote alone picked."""
        return self.count.passed

    @property
    def votes(self) -> Ints:
        return self.count.votes

    @property
    def votes_needed(self) -> int | None:
        return self.count.needed

    @property
    def evidence(self) -> Ints | None:
        """How many sites could test each feature; None where they do not say."""
        return self.count.evidence

    @property
    def p_values(self) -> Floats | None:
        """The first vote's p-values, to hold against alpha / d; None under the paper's rule."""
        return self.count.p_values

    @cached_property
    def direction(self) -> Ints:
        """+1 or -1; 0 where it is not known.

        The graded rule knows it for every feature, and the sign rule and ``refine`` by sums for
        the selected ones. With classes, it is that of the first class in ``marks``.
        """
        known = self.count.lean * (self.support | self.ballot.directs_all)
        if self.model is None:
            return known
        return np.where(self.support, np.sign(self._spread(self.model.coef)), known).astype(np.intp)

    @property
    def marks(self) -> dict[str, dict[str, int]]:
        """For each selected feature, the classes where it is higher (+1) or lower (-1)."""
        classes, marks = self.settings.classes, self.count.marks
        return {
            self.names[j]: {classes[k]: lean for k, lean in marks[j].items()}
            for j in self.ranking[: self.support.sum()].tolist()
            if j in marks
        }

    @property
    def disagreements(self) -> dict[str, tuple[tuple[str, ...], tuple[str, ...]]]:
        """For each feature where sites pull both ways, the positive sites and the negative ones."""
        dissent = self.count.dissent
        return {self.names[j]: (dissent[j].positive, dissent[j].negative) for j in sorted(dissent)}

    @cached_property
    def coef(self) -> Floats | None:
        """After ``refine`` by sums, coefficients in the data's units; 0 outside the model."""
        return self._per_feature(self.model.coef if self.model else ())

    @cached_property
    def stderr(self) -> Floats | None:
        """Their least-squares standard errors, not adjusted for selection."""
        return self._per_feature(self.model.stderr if self.model else ())

    @property
    def intercept(self) -> float | None:
        """After ``refine`` by sums, the sites' intercepts averaged over their rows."""
        return self.model.intercept if self.model else None

    def _per_feature(self, values: tuple[float, ...]) -> Floats | None:
        fitted = self.model is not None or (self.settings.takes_sums and not self.support.any())
        return self._spread(values) if fitted else None

    def _spread(self, values: tuple[float, ...]) -> Floats:
        spread = np.zeros(len(self.votes))
        spread[list(self.model.columns if self.model else ())] = values
        return spread
