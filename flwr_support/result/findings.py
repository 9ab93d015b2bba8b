"""What a selection found, as data."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

import numpy as np

from flwr_support.base.checks import whole_number
from flwr_support.base.documents import Count, Flag
from flwr_support.options import Options
from flwr_support.result.effects import Effects, NamedSize
from flwr_support.result.model import Model
from flwr_support.result.validation import Validation
from flwr_support.rules.summary import RuleSummary
from flwr_support.rules.tally import Tally
from flwr_support.stats.matrix import Bits, Floats, Ints
from flwr_support.stats.models.regression import Regression
from flwr_support.stats.spreads import OddSpread
from flwr_support.version import __version__


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Findings:
    """The data of a result. The public ``Selection`` describes the attributes.

    An attribute that is declared here is saved under its name, and checked against its type when
    it is loaded. Give a new one a default, which results that were saved without it get. Its type
    may be anything that pydantic can check and JSON can hold, such as a dataclass of plain values.
    """

    features: tuple[str, ...] | None
    tally: Tally
    """Of the first vote."""
    terms: RuleSummary
    """The rule of the first vote."""
    answered: tuple[str, ...]
    settings: Options
    invited: Count
    """All sites, whether or not they voted."""
    untested: tuple[int, ...] = ()
    """Covariates, and any features that stand for the unit or the entry."""
    chosen: tuple[int, ...] | None = None
    """The selected features, strongest first, where refine or ``top`` chose them."""
    by_rank: bool = False
    """Whether ``top`` did."""
    model: Model | None = None
    masked: Flag = False
    approximate: Flag = False
    complete: Flag = False
    """Whether the features are known to have no missing value, as only a run in process can be."""
    dependent: tuple[str, ...] = ()
    coded: tuple[str, ...] = ()
    """The numeric covariates that look like codes."""
    odd_spreads: tuple[OddSpread, ...] = ()
    """The columns that some sites seem to hold in other units, where sums showed that."""
    outdated: Count = 0
    """Sites that voted with the first release."""
    mean_filled: Flag = False
    """Whether the first release counted it, and filled missing values with means."""
    failed: dict[str, str] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    rounds: Count = 1
    bytes_sent: Count = 0
    bytes_received: Count = 0
    target: str | None = None
    event: str | None = None
    """The column of events, as a study states it."""
    coding: str | None = None
    """How the sites that voted word the target, as in ``Dataset``. Earlier releases saved none."""
    true_support: tuple[str, ...] | None = None
    na_values: tuple[str, ...] = ()
    described: tuple[str, ...] = ()
    """The features from a table of samples, where ``na_values`` spare ordinary numbers."""
    uneven_totals: Flag = False
    """Whether the rows' totals follow the target."""
    one_group: tuple[str, ...] = ()
    """The features that were measured in one group of the target only."""
    version: str = __version__
    date: str | None = None
    provisional: str | None = None
    title: str = ""
    labels: dict[str, str] = field(default_factory=dict)
    min_cell: Count = 1
    """The study's."""
    transport: str | None = None
    """'local' for sites on one machine, 'flower' or 'files'."""
    rejected_files: tuple[str, ...] = ()
    """Those of ``failed`` that are ballots' paths, and not sites."""
    sizes: dict[str, NamedSize] = field(default_factory=dict)
    fitted: Effects | None = None
    predictor: Regression | None = None
    """The model of ``validate``."""
    validation: Validation | None = None
    k_scores: tuple[tuple[Count, float], ...] = ()
    """Where k was chosen: each that was tried, and the variance that it explained when held out."""
    why_not_private: str = "an earlier release of flwr-support counted the votes; count them again"
    """Why no release of this vote would be differentially private; empty if one would."""
    site_counts: tuple[Count, ...] | None = None
    """What such a release is drawn from, where that is not ``votes``."""

    @cached_property
    def names(self) -> list[str]:
        """Every feature's name; x0, x1, ... where the data has none."""
        return list(self.features or (f"x{j}" for j in range(len(self.votes))))

    @property
    def selected(self) -> list[str]:
        """The selected features' names, strongest first."""
        return [self.names[j] for j in self.ranking[: self.support.sum()]]

    @property
    def related(self) -> list[str]:
        """The features that the first vote found related to the target, strongest first.

        Under the joint rule they include ``selected``, and add those that matter only through
        other features, and near twins that hide each other.
        """
        winners = dict.fromkeys((self.tally.marginal or self.tally).winners + self.tally.winners)
        return [self.names[j] for j in winners]

    @property
    def if_honest(self) -> list[str]:
        """The further features that the first vote's ballots select with ``max_faulty=0``.

        The error rate holds for them only if no site lies.
        """
        winners = self.tally.if_honest.winners if self.tally.if_honest else []
        return [self.names[j] for j in winners if not self.vote_support[j] | self.support[j]]

    @property
    def columns(self) -> list[str]:
        """The selected features in the order of ``names``, as ``transform`` returns them."""
        return [self.names[j] for j in np.flatnonzero(self.support)]

    @cached_property
    def ranking(self) -> Ints:
        """Every feature: the selected ones strongest first, then the rest by the first vote."""
        by_vote = self.tally.ranking
        if self.chosen is None:
            return by_vote
        return np.concatenate([np.array(self.chosen, np.intp), by_vote[~self.support[by_vote]]])

    @cached_property
    def support(self) -> Bits:
        """Which features are selected."""
        if self.chosen is None:
            return self.vote_support
        return np.isin(np.arange(len(self.names)), self.chosen)

    @property
    def vote_support(self) -> Bits:
        """Which features the first vote alone picked."""
        return self.tally.passed

    @property
    def votes(self) -> Ints:
        return self.tally.votes

    @property
    def votes_needed(self) -> int | None:
        return self.tally.needed

    @property
    def evidence(self) -> Ints | None:
        """How many sites could test each feature; None where they do not say."""
        return self.tally.evidence

    @property
    def p_values(self) -> Floats | None:
        """The first vote's p-values, not adjusted for their number; None under the paper's rule.

        Of d features, those within alpha / d are selected. The graded and joint rules go on by
        Holm's procedure. Under the joint rule they are those that select, and so approximate.
        A result that is saved as CSV also has them adjusted.
        """
        return self.tally.p_values

    @cached_property
    def direction(self) -> Ints:
        """+1 or -1; 0 where it is not known.

        The graded rule knows it for every feature, and the sign rule and ``refine`` by sums for
        the selected ones. With classes, it is that of the first class in ``marks``.
        """
        known = self.tally.sign * (self.support | self.terms.tells_evidence)
        if self.model is None:
            return known
        return np.where(self.support, np.sign(self._spread(self.model.coef)), known).astype(np.intp)

    @property
    def marks(self) -> dict[str, dict[str, int]]:
        """For each selected feature, the classes where it is higher (+1) or lower (-1)."""
        classes, marks = self.settings.classes, self.tally.marks
        return {
            self.names[j]: {classes[k]: sign for k, sign in marks[j].items()}
            for j in self.ranking[: self.support.sum()].tolist()
            if j in marks
        }

    @property
    def disagreements(self) -> dict[str, tuple[tuple[str, ...], tuple[str, ...]]]:
        """For each feature where sites pull both ways, the positive sites and the negative ones."""
        heterogeneity = self.tally.heterogeneity
        return {
            self.names[j]: (heterogeneity[j].positive, heterogeneity[j].negative)
            for j in sorted(heterogeneity)
        }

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

    def top(self, k: int) -> Self:
        """The strongest features, selected or not.

        Parameters
        ----------
        k : int
            How many.

        Returns
        -------
        Selection
            It has no error rate, model, effects or validation.
        """
        ranking = self.ranking[~np.isin(self.ranking, self.untested)]
        chosen = ranking[: whole_number("k", k, least=1)]
        return replace(
            self,
            chosen=tuple(chosen.tolist()),
            by_rank=True,
            model=None,
            fitted=None,
            predictor=None,
            validation=None,
        )

    def _per_feature(self, values: tuple[float, ...]) -> Floats | None:
        fitted = self.model is not None or (self.settings.takes_sums and not self.support.any())
        return self._spread(values) if fitted else None

    def _spread(self, values: tuple[float, ...]) -> Floats:
        spread = np.zeros(len(self.votes))
        spread[list(self.model.columns if self.model else ())] = values
        return spread
