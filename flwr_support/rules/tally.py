"""What a vote's payloads add up to."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from flwr_support.rules.guarantee import Doubt
from flwr_support.stats.heterogeneity import Heterogeneity
from flwr_support.stats.matrix import Bits, Floats, Ints


@dataclass(frozen=True)
class Pattern:
    """Some sites' grades on the leading features, for a picture."""

    sites: tuple[str, ...]
    grades: dict[int, tuple[int | None, ...]]
    """For a feature, each site's grade; None where it gave no evidence."""


@dataclass(frozen=True, kw_only=True, eq=False)
class Tally:
    """Arrays have an entry per test: a feature, or a feature and a class."""

    votes: Ints
    strength: Floats | Ints
    """The figure that a reader holds against ``needed`` or against noise."""
    rank_score: Floats | Ints
    """Orders the tests, the largest first."""
    passed: Bits
    sign: Ints
    """+1 or -1; 0 where the direction is unknown."""
    p_values: Floats | None = None
    if_honest: "Tally | None" = None
    """The same payloads' tally without the allowance for Byzantine sites, where one was made."""
    marginal: "Tally | None" = None
    """That of each feature on its own, where this one tests it given the others."""
    steps_down: bool = False
    """Whether each test that passes eases the threshold for the next, by Holm's procedure."""
    needed: int | None = None
    """The strength that selects, if one does so for all features."""
    evidence: Ints | None = None
    """How many sites could test it, if they said."""
    rows: int | None = None
    """A typical site's rows' worth of information, if sites said."""
    gaps: tuple[int, ...] = ()
    """Each site's ``Rule.gap``. A result does not keep them."""
    heterogeneity: dict[int, Heterogeneity] = field(default_factory=dict)
    """For a feature on which sites pull both ways, the sites on either side."""
    overwhelming: dict[int, tuple[str, ...]] = field(default_factory=dict)
    """For a feature, the sites whose own evidence is far beyond noise."""
    doubts: tuple[Doubt, ...] = ()
    """By test, whether it passed or not. A result keeps them in its guarantee."""
    pattern: Pattern | None = None
    marks: dict[int, dict[int, int]] = field(default_factory=dict)
    """For a feature, the classes that it tells from the others, each with its direction."""

    @property
    def ranking(self) -> Ints:
        """The tests that passed, strongest first, and then the rest."""
        return np.lexsort((-self.rank_score, ~self.passed))

    @property
    def winners(self) -> list[int]:
        """The tests that passed, strongest first."""
        ranking: list[int] = self.ranking[: self.passed.sum()].tolist()
        return ranking

    @property
    def related(self) -> Bits:
        """The tests that passed, here or on their own."""
        return self.passed | (self.marginal or self).passed

    def by_feature(self, classes: int) -> "Tally":
        """From a test of each class against the rest to one entry per feature.

        Test ``k * features + j`` is that of class k and feature j. A feature passes if any of its
        tests does, and its strongest test stands for it. Its p-value is the smallest of its tests'
        times the number of classes (Bonferroni).
        """
        if classes == 1:
            return self
        features = len(self.votes) // classes
        scores = self.rank_score.reshape(classes, features)
        signs = self.sign.reshape(classes, features)
        best_class = np.lexsort((-signs, -scores), axis=0)[0]  # of equals, the positive one
        best = best_class * features + np.arange(features)

        arrays = {name: v for name, v in vars(self).items() if isinstance(v, np.ndarray)}
        changes: dict[str, Any] = {name: values[best] for name, values in arrays.items()}
        changes["passed"] = self.passed.reshape(classes, features).any(axis=0)
        if self.p_values is not None:
            smallest = self.p_values.reshape(classes, features).min(axis=0)
            changes["p_values"] = np.minimum(classes * smallest, 1)
        if self.pattern is not None:
            rows = self.pattern.grades.items()
            grades = {test % features: row for test, row in rows if test == best[test % features]}
            changes["pattern"] = Pattern(self.pattern.sites, grades)
        return replace(
            self,
            **changes,
            marks=self._marks(best),
            heterogeneity={test % features: on for test, on in self.heterogeneity.items()},
            overwhelming={test % features: at for test, at in self.overwhelming.items()},
        )

    def cut(self, count: int) -> "Tally":
        """With only the ``count`` strongest of the tests that passed."""
        return replace(self, passed=np.isin(np.arange(len(self.votes)), self.winners[:count]))

    def without(self, features: Ints | list[int]) -> "Tally":
        """With no evidence on these features, whatever was sent."""
        if not len(features):
            return self
        void = np.isin(np.arange(len(self.votes)), features)
        return replace(
            self,
            passed=self.passed & ~void,
            rank_score=np.where(void, self.rank_score.min() - 1, self.rank_score),
            sign=np.where(void, 0, self.sign),
            p_values=None if self.p_values is None else np.where(void, 1.0, self.p_values),
            heterogeneity={j: sides for j, sides in self.heterogeneity.items() if not void[j]},
            overwhelming={j: sites for j, sites in self.overwhelming.items() if not void[j]},
        )

    def _marks(self, best: Ints) -> dict[int, dict[int, int]]:
        """Each feature's classes that passed; without any, that of its ``best`` test."""
        features = len(best)
        marks: dict[int, dict[int, int]] = {}
        for test in np.flatnonzero(self.passed).tolist():
            label, feature = divmod(test, features)
            marks.setdefault(feature, {})[label] = int(self.sign[test])
        for feature, test in enumerate(best.tolist()):
            marks.setdefault(feature, {test // features: int(self.sign[test])})
        return marks
