"""The site's half of the protocol: one request in, one reply out."""

from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from flwr_support.data.dataset import Dataset, Source
from flwr_support.errors import DataError
from flwr_support.protocol.messages import Reply, Request
from flwr_support.protocol.policy import SitePolicy
from flwr_support.stats.bits import pack
from flwr_support.stats.matrix import Bits, as_target, centred
from flwr_support.stats.permutation import magnitude_votes, sign_votes
from flwr_support.stats.streams import site_stream
from flwr_support.stats.sums import Sums
from flwr_support.stats.threshold import threshold_votes


class Voter(Protocol):
    """What a carrier needs of a site."""

    def answer(self, request: Request, slot: int, *, masked: bool = False) -> Reply:
        """Reply to a request, or raise ``DataError``.

        ``slot`` differs between sites. ``masked`` is the carrier's word that the reply leaves
        only under secure aggregation.
        """


@dataclass(frozen=True)
class Site:
    """An honest site."""

    source: Source
    policy: SitePolicy
    lookalike: bool = False
    """Whether another site is known to hold the same target values."""

    def answer(self, request: Request, slot: int, *, masked: bool = False) -> Reply:
        self.policy.admit(request, masked=masked)
        data = self.source.load(request.features, self.policy.columns)
        if data.gaps:
            data = replace(data, X=np.where(np.isnan(data.X), np.nanmean(data.X, axis=0), data.X))
        self.policy.check_rows(request, len(data.y))
        if not len(data.positions):
            raise DataError("it has or offers none of the features; check their names")
        if data.y.min() == data.y.max():
            raise DataError("the target is constant; a site needs rows with different targets")
        if request.kind == "sums":
            return Reply(_sums(request, data).to_bytes(), request.tag)
        return Reply(pack(_votes(request, data, slot, self.lookalike)), request.tag)


@dataclass(frozen=True)
class Absent:
    """A site that is known beforehand to give no vote."""

    reason: str

    def answer(self, request: Request, slot: int, *, masked: bool = False) -> Reply:
        return Reply(error=self.reason)


def _votes(request: Request, data: Dataset, slot: int, lookalike: bool) -> Bits:
    y = data.y
    if request.columns:
        values, _ = data.take(np.array(request.columns))
        y = as_target(centred(y) - centred(values) @ np.array(request.coef), len(y))
    votes = np.zeros(request.features.count, dtype=bool)
    if request.kind == "paper":
        found = threshold_votes(data.X, y, request.lam, standardize=request.standardize)
    else:
        rng = site_stream(
            data.X, data.y, seed=request.seed, step=request.step, slot=slot, lookalike=lookalike
        )
        if request.kind == "median":
            found = magnitude_votes(data.X, y, request.level, rng)
        else:
            found = sign_votes(data.X, y, rng)
            if len(found) < len(votes):  # silence would count as a vote for "negative"
                votes = rng.random(len(votes)) < 0.5
    votes[data.positions] = found
    return votes


def _sums(request: Request, data: Dataset) -> Sums:
    values, present = data.take(np.array(request.columns, dtype=np.intp))
    return Sums.of(np.column_stack([values, data.y]), np.append(present, True))
