"""The ``Selection`` class."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from flwr_support.base.atomic import PathLike, write_atomically
from flwr_support.errors import SupportError
from flwr_support.protocol.options import Options
from flwr_support.stats.ballot import Ballot
from flwr_support.stats.matrix import Bits, Floats, Ints


@dataclass(frozen=True)
class Model:
    """The linear model that ``refine`` fitted, strongest column first."""

    columns: tuple[int, ...]
    coef: tuple[float, ...]
    stderr: tuple[float, ...]
    means: tuple[float, ...]
    intercept: float


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Selection:
    """The features that a federation selected, with the evidence.

    It comes from ``select``, a strategy or ``Selection.load``; the constructor is not public.
    Arrays have one entry per feature.

    Attributes
    ----------
    votes : array of int
        How many sites set each bit in the first vote. Under the sign rule a set bit says
        "positive", so a negative feature has few.
    votes_needed : int
        The count that selects; under the sign rule, on either side.
    answered : tuple of str
        The sites counted in the first vote.
    failed : dict
        Each site that was left out, in any round, with the reason.
    settings
        The options of ``select``, as attributes.
    notes : tuple of str
        Decisions made about the data, and limits that were hit.
    rounds : int
    bytes_sent, bytes_received : int
        Payload that all sites together sent and received, without Flower's framing.
    true_support : tuple of str or None
        In a simulation, the features that generated the target.
    """

    features: tuple[str, ...] | None
    votes: Ints
    votes_needed: int
    ballot: Ballot
    answered: tuple[str, ...]
    settings: Options
    model: Model | None = None
    failed: dict[str, str] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    rounds: int = 1
    bytes_sent: int = 0
    bytes_received: int = 0
    true_support: tuple[str, ...] | None = None
    na_values: tuple[str, ...] = ()

    @cached_property
    def names(self) -> list[str]:
        """Every feature's name; x0, x1, ... where the data has none."""
        return list(self.features or (f"x{j}" for j in range(len(self.votes))))

    @property
    def selected(self) -> list[str]:
        """The selected features' names, strongest first."""
        return [self.names[j] for j in self._ranking[: self.support.sum()]]

    @cached_property
    def support(self) -> Bits:
        """Which features are selected."""
        if self.model is None:
            return self.vote_support
        return np.isin(np.arange(len(self.votes)), self.model.columns)

    @cached_property
    def vote_support(self) -> Bits:
        """Which features the first vote alone picked."""
        return self._strength >= self.votes_needed

    @cached_property
    def p_values(self) -> Floats | None:
        """The first vote's p-values, to hold against alpha / d; None under the paper's rule."""
        return self.ballot.p_values(self.votes, len(self.answered))

    @cached_property
    def direction(self) -> Ints:
        """+1 or -1 for selected features after the sign rule or ``refine``; otherwise 0."""
        if self.model is not None:
            return np.sign(self._spread(self.model.coef)).astype(np.intp)
        known = self.support & (self.ballot.rule == "sign")
        return np.where(known, np.sign(2 * self.votes - len(self.answered)), 0)

    @cached_property
    def coef(self) -> Floats | None:
        """After ``refine``, coefficients in the data's units; 0 outside the support."""
        return self._per_feature(self.model.coef if self.model else ())

    @cached_property
    def stderr(self) -> Floats | None:
        """After ``refine``, least-squares standard errors, not adjusted for selection."""
        return self._per_feature(self.model.stderr if self.model else ())

    @property
    def intercept(self) -> float | None:
        """After ``refine``, the sites' intercepts averaged over their rows."""
        return self.model.intercept if self.model else None

    def transform(self, X: Any) -> Any:
        """Keep the selected features of new data, in the order of ``names``.

        A data frame is matched by column name, gains the selected ``column=level`` indicators
        and comes back as a pandas frame; missing cells stay missing. An array or sparse matrix
        must have every feature, in order.
        """
        from flwr_support.result.apply import take_features

        return take_features(self, X, np.flatnonzero(self.support))

    def predict(self, X: Any) -> Floats:
        """Predict the target of new rows, after ``refine``.

        ``X`` is as for ``transform``. In a data frame, a missing cell counts as the feature's
        mean over the federation.
        """
        from flwr_support.result.apply import predict

        if self.model is None:
            empty = self.settings.refine and not self.support.any()
            why = "the vote selected nothing" if empty else "select with refine=True to fit one"
            raise SupportError(f"there is no model to predict with: {why}")
        return predict(self, self.model, X)

    def save(self, path: PathLike) -> None:
        """Write versioned JSON. If that fails, an earlier file at ``path`` stays whole."""
        from flwr_support.result.document import to_json

        write_atomically(path, to_json(self))

    @classmethod
    def load(cls, path: PathLike) -> "Selection":
        """Read what ``save`` wrote, in this or any earlier release."""
        from flwr_support.result.document import read

        return read(path)

    def __str__(self) -> str:
        from flwr_support.result.text import render

        return render(self)

    def __repr__(self) -> str:
        return (
            f"<Selection: {self.support.sum()} of {len(self.votes)} features, "
            f"{len(self.answered)} sites>"
        )

    @cached_property
    def _strength(self) -> Ints:
        return self.ballot.strength(self.votes, len(self.answered))

    @cached_property
    def _ranking(self) -> Ints:
        """Every feature: the selected ones strongest first, then the rest by votes."""
        by_votes = np.argsort(-self._strength, kind="stable")
        if self.model is None:
            return by_votes
        chosen = np.array(self.model.columns, dtype=np.intp)
        return np.concatenate([chosen, by_votes[~self.support[by_votes]]])

    def _per_feature(self, values: tuple[float, ...]) -> Floats | None:
        fitted = self.model is not None or (self.settings.refine and not self.support.any())
        return self._spread(values) if fitted else None

    def _spread(self, values: tuple[float, ...]) -> Floats:
        spread = np.zeros(len(self.votes))
        spread[list(self.model.columns if self.model else ())] = values
        return spread
