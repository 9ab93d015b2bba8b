"""The site's half of the protocol: one request in, one reply out."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cache
from typing import Protocol

import numpy as np

from flwr_support.errors import DataError, SittingOutError
from flwr_support.inputs.dataset import Dataset, Source
from flwr_support.protocol.bundle import Bundle
from flwr_support.protocol.gate import Gate
from flwr_support.protocol.model_requests import ArraysRequest
from flwr_support.protocol.policy import SitePolicy
from flwr_support.protocol.record import append_entry
from flwr_support.protocol.remarks import remarks_on
from flwr_support.protocol.replies import Reply
from flwr_support.protocol.requests import (
    EffectsRequest,
    RankingSumsRequest,
    Request,
    RollCall,
    VoteRequest,
)
from flwr_support.protocol.seals import seal
from flwr_support.protocol.stages.between.site import for_sums, vote_with_means
from flwr_support.protocol.stages.estimate.fitting import fit
from flwr_support.protocol.stages.validate import site as validate
from flwr_support.protocol.stages.vote import adjusted_target, vote
from flwr_support.rules.ranked.choice import site_sums
from flwr_support.stats.matrix import mean_filled
from flwr_support.stats.models.sums import Sums
from flwr_support.stats.streams import site_stream


class Site(Protocol):
    """What a transport needs of a site."""

    def answer(self, request: Request, name: str | int, *, masked: bool = False) -> Reply:
        """Reply to a request, or raise ``DataError``.

        A site without a name gets its slot instead. ``masked`` is the transport's word that the
        reply leaves only under secure aggregation.
        """


@dataclass(frozen=True)
class HonestSite:
    """Answers from its own rows, as far as its policy allows, and records what it sent."""

    source: Source
    policy: SitePolicy
    occasion: Mapping[str, object] = field(default_factory=dict)
    """What its record says of the run, besides the request."""
    seals: bool = True
    """Whether its replies tell the server that they come from one table."""

    def answer(self, request: Request, name: str | int, *, masked: bool = False) -> Reply:
        try:
            reply = self._reply(request, name, masked, cache(lambda: self.gate(request)))
        except Exception as error:
            self.record(name, request, Reply.of_error(error), masked)
            raise
        self.record(name, request, reply, masked)
        return reply

    def record(self, name: str | int, request: Request | None, reply: Reply, masked: bool) -> None:
        if self.policy.log_path is not None:
            about = {
                "site": name if isinstance(name, str) else "",
                **self.occasion,
                "masked": masked,
            }
            append_entry(self.policy.log_path, about, request, replace(reply, site=name))

    def gate(self, request: Request) -> Gate:
        """The one for this round, which holds the site's table."""
        data = self.source.load(request.features, self.policy.columns, request.question)
        return Gate(data, request, self.policy.min_cell)

    def _reply(
        self, request: Request, name: str | int, masked: bool, gate: Callable[[], Gate]
    ) -> Reply:
        """``gate`` is that of the whole round. No row is read before a request is admitted."""
        if isinstance(request, RollCall):
            return Reply(bytes([self.policy.allow_sums]), request.tag)
        if isinstance(request, Bundle):
            return request.answered_by(lambda part: self._reply(part, name, masked, gate))
        self.policy.admit(request, masked=masked)
        reply = self._reply_from(gate(), request, name, masked)
        if masked or not self.seals:  # no round can follow a masked one
            return reply
        return replace(reply, seal=seal(gate().table, self.policy.min_cell))

    def _reply_from(self, gate: Gate, request: Request, name: str | int, masked: bool) -> Reply:
        if isinstance(request, ArraysRequest):
            return validate.answer(request, gate, self.policy, name)
        if isinstance(request, EffectsRequest):
            self.policy.check_rows(request, gate.data.size)
            self.policy.check_target(request, gate.data)
            return fit(request, gate, self.policy.fewest_rows(request))
        if not isinstance(request, VoteRequest):
            return Reply(self._sums(request, gate).to_bytes(), request.tag)
        data = gate.table.with_every_covariate()

        # A count is a small cell, and a masked sum would hide which laws it is made of.
        may_count = self.policy.min_cell == 1 and not masked
        rng = site_stream(request.seed, request.step, name)

        def within() -> Reply:
            usable = self._usable(request, gate.data if request.columns else data)
            if request.columns:  # votes on a residual give its sums to a server that varies it
                usable = _admitted(request, gate, usable)
            reply = vote(request, usable, rng, may_count=may_count)
            if request.step > 1:
                return reply
            remarks = remarks_on(data, request, self.policy.min_cell, masked=masked)
            return replace(reply, remarks=remarks)

        if request.question.between_sites:
            return vote_with_means(request, gate, self.policy, rng, within)
        return within()

    def _sums(self, request: Request, gate: Gate) -> Sums:
        """Over the request's columns, with a missing value at its mean, and the target."""
        whole = gate.data.with_every_covariate()
        if request.question.between_sites:
            data = for_sums(self.policy, request, gate)
        else:
            data = self._usable(request, whole)
        data = _admitted(request, gate, data)

        columns = np.array(request.columns, dtype=np.intp)
        values, present = data.take(columns)
        if isinstance(request, RankingSumsRequest):
            sums = site_sums(values, present, adjusted_target(request.question, data))
        else:
            filled = mean_filled(values) if data.has_missing else values
            sums = Sums.of(np.column_stack([filled, data.y]), np.append(present, True), data.units)
        if gate.is_open:
            return sums
        return sums.telling_withheld(np.isin(columns, whole.positions) & ~present)

    def _usable(self, request: Request, data: Dataset) -> Dataset:
        """The columns that the policy allows. Raises if the rows can tell nothing on their own."""
        self.policy.check_rows(request, data.size)
        if not len(data.positions):
            raise DataError("it has or offers none of the features; check their names")
        if not (request.question.between_sites and request.columns):  # a residual varies anyway
            request.question.outcome.check(data.y)
        data = self.policy.without_small_cells(request, data)
        if not len(data.positions):
            raise SittingOutError(
                "refused: no column has enough rows of a second value for its min-cell"
            )
        return data


def _admitted(request: Request, gate: Gate, data: Dataset) -> Dataset:
    """``data`` has the gate's rows. Drop those of the request's columns that it withholds."""
    if gate.is_open:
        return data
    columns = np.array(request.columns, dtype=np.intp)
    columns = columns[np.isin(columns, data.positions)]
    if isinstance(request, RankingSumsRequest):
        target = adjusted_target(request.question, data)
        admitted = gate.admit_together(columns, target.working_responses, target)
    else:
        admitted = gate.admit_together(columns, data.y[:, None])
    return data.with_columns(np.flatnonzero(~np.isin(data.positions, columns[~admitted])))
