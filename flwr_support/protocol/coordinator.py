"""The server's half of the protocol: replies in, the next request or the result out."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace

import numpy as np

from flwr_support.base.wording import by_reason, counted, listing, printable
from flwr_support.data.features import Features
from flwr_support.errors import ProtocolError, QuorumError, SupportError
from flwr_support.protocol.messages import NO_REPLY, Reply, Request
from flwr_support.protocol.options import Options
from flwr_support.protocol.refinement import Refinement
from flwr_support.result.selection import Selection
from flwr_support.stats.ballot import Ballot, liars_allowed, median_level
from flwr_support.stats.bits import Tally, unpack
from flwr_support.stats.matrix import Ints
from flwr_support.stats.sums import PooledSums, Sums

_LONGEST_REASON = 300


def plan_ballot(features: Features, options: Options, invited: int, expected: int) -> Ballot:
    """The terms of the first vote. Raises if it could never select anything."""
    rule, risk = options.rule_in_force, options.alpha / features.count
    # Liars are a share of those expected: the absent ones may all be honest.
    liars = 0 if rule == "paper" else liars_allowed(options.max_faulty, expected)
    if liars >= math.ceil(invited / 2):
        raise QuorumError(
            f"{liars} of the {invited} sites present may be lying, which leaves no honest "
            "majority; wait for more sites or lower max_faulty"
        )
    level = median_level(invited, liars, risk) if rule == "median" else 0.5
    if not level > 1e-300:
        raise SupportError(f"alpha={options.alpha:g} is too small to calibrate; raise it")
    ballot = Ballot(rule, level, liars, risk)
    if rule == "sign" and ballot.needed(invited) > invited:
        raise SupportError(
            f"too few clients for the sign rule: {invited} could never select any of "
            f"{counted(features.count, 'feature')} at alpha={options.alpha:g}. It takes "
            f"{math.ceil(1 - math.log2(risk))} honest ones; add clients or use rule='median'"
        )
    return ballot


class Coordinator:
    """Runs one selection.

    While ``request`` is not None, a carrier takes it to ``nodes`` and passes what comes back
    to ``conclude``. A node that fails is not asked again.
    """

    def __init__(
        self,
        features: Features,
        options: Options,
        nodes: Sequence[str],
        *,
        expected: int = 0,
        quorum: int | None = None,
        absent: Sequence[str] = (),
    ) -> None:
        expected = max(expected, len(nodes))
        if not expected:
            raise SupportError("no clients: give at least one (X, y) pair")
        self._features, self._options = features, options
        self.quorum = expected // 2 + 1 if quorum is None else quorum
        if len(nodes) < self.quorum:
            raise QuorumError(
                f"only {len(nodes)} of {expected} sites connected in time, and the quorum is "
                f"{self.quorum}; start {listing(absent) or 'the others'}, raise connect_timeout "
                "or lower the quorum"
            )
        self._ballot = plan_ballot(features, options, len(nodes), expected)
        self._refinement = Refinement(features, options)
        self._first: Selection | None = None
        self._failed = dict.fromkeys(absent, "it did not connect in time")
        self._notes: list[str] = []
        if len(nodes) < expected:
            self._notes.append(f"Only {len(nodes)} of {expected} sites connected in time.")
        self._rounds = self._bytes_sent = self._bytes_received = 0
        self.nodes = {node: slot for slot, node in enumerate(nodes)}
        """The nodes still taking part, each with its slot."""
        self.request: Request | None = Request(
            kind=self._ballot.rule,
            features=features,
            seed=options.seed,
            level=self._ballot.level,
            lam=options.lam or 0.0,
            standardize=options.standardize,
        )

    @property
    def selection(self) -> Selection | None:
        """The result so far; None until the first vote is counted."""
        if self._first is None:
            return None
        notes = self._notes + self._refinement.notes
        if self.request is not None:
            notes.append(
                f"Refine is unfinished after {counted(self._rounds, 'round')}; give the server "
                f"{self._options.max_rounds} rounds."
            )
        return replace(
            self._first,
            model=self._refinement.model,
            failed=dict(sorted(self._failed.items(), key=lambda item: (len(item[0]), item[0]))),
            notes=tuple(notes),
            rounds=self._rounds,
            bytes_sent=self._bytes_sent,
            bytes_received=self._bytes_received,
        )

    def conclude(self, replies: Iterable[tuple[str, Reply]]) -> None:
        """End the round. Replies are consumed one at a time, and a bad one is set aside."""
        request = self._open_request()
        if request.kind == "sums":
            count = len(request.columns)
            pooled = PooledSums(count)
            self._gather(replies, lambda payload: pooled.add(Sums.from_bytes(payload, count)))
            self._after_sums(pooled)
        else:
            tally = Tally(self._features.count)
            self._gather(replies, lambda payload: tally.add(unpack(payload, self._features.count)))
            self._after_vote(tally.counts())

    def conclude_masked(self, votes: Ints, replies: Iterable[tuple[str, Reply]]) -> None:
        """End a vote whose counts came from secure aggregation. The replies have no payload."""
        self._gather(replies, lambda payload: None)
        if votes.min() < 0 or votes.max() > len(self.nodes):
            raise ProtocolError(
                "the unmasked counts are impossible, so a site broke the protocol; masking "
                "hides which one"
            )
        self._notes.append("Votes were masked with SecAgg+: the server saw only their counts.")
        self._after_vote(votes)

    def _open_request(self) -> Request:
        if self.request is None:
            raise ProtocolError("no round is open")
        return self.request

    def _gather(self, replies: Iterable[tuple[str, Reply]], add: Callable[[bytes], None]) -> None:
        request, self.request = self._open_request(), None
        self._rounds += 1
        self._bytes_received += request.size * len(self.nodes)
        waiting = set(self.nodes)
        for node, reply in replies:
            if node not in waiting:
                continue
            waiting.remove(node)
            try:
                if reply.error is not None:
                    raise ProtocolError(reply.error)
                if reply.tag not in (None, request.tag):
                    raise ProtocolError("it answered another request or feature list")
                add(reply.payload)
                self._bytes_sent += reply.wire_size or len(reply.payload)
            except ProtocolError as error:
                self._set_aside(node, str(error))
        for node in sorted(waiting, key=self.nodes.__getitem__):
            self._set_aside(node, NO_REPLY)

    def _set_aside(self, node: str, reason: str) -> None:
        del self.nodes[node]
        when = f"in round {self._rounds}, " if self._rounds > 1 else ""
        self._failed[node] = when + printable(reason, _LONGEST_REASON)

    def _after_vote(self, votes: Ints) -> None:
        replies = len(self.nodes)
        if self._lacks_quorum():
            return
        needed = self._ballot.needed(replies)
        if self._first is None:
            if needed > replies:
                raise self._too_few("not even a unanimous vote would keep alpha")
            self._first = Selection(
                features=self._features.names,
                votes=votes,
                votes_needed=needed,
                ballot=self._ballot,
                answered=tuple(self.nodes),
                settings=self._options,
            )
        if self._options.refine:
            strength = self._ballot.strength(votes, replies)
            winners = np.flatnonzero(strength >= needed)
            winners = winners[np.argsort(-strength[winners], kind="stable")]
            self.request = self._refinement.admit(winners, self._rounds + 1)

    def _after_sums(self, pooled: PooledSums) -> None:
        if self._lacks_quorum() or not self._refinement.refit(pooled):
            return
        if self._rounds + 2 > self._options.max_rounds:
            self._notes.append(
                f"Refine hit the round limit of {self._options.max_rounds} while the support "
                "was still changing; raise max_rounds."
            )
            return
        self.request, self._ballot = self._refinement.residual_vote(
            len(self.nodes), self._rounds + 1
        )

    def _lacks_quorum(self) -> bool:
        """Raise if too few answered, unless an earlier round left a model to fall back on."""
        if len(self.nodes) >= self.quorum:
            return False
        if self._rounds > 1:
            self._notes.append(f"Refine stopped in round {self._rounds}: too few sites were left.")
        if self._refinement.model is None:
            raise self._too_few(f"the quorum is {self.quorum}")
        return True

    def _too_few(self, why: str) -> QuorumError:
        invited = len(self.nodes) + len(self._failed)
        return QuorumError(
            f"too few valid replies: {len(self.nodes)} of {invited}, and {why}. "
            f"Left out: {' | '.join(by_reason(self._failed, most=3))}"
        )
