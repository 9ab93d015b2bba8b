"""What the two strategies share: their settings, and inviting nodes."""

import time
from collections.abc import Callable, Iterable
from logging import INFO, WARNING
from typing import Unpack

from flwr.common import log

from flwr_support.base.checks import seconds, whole_number
from flwr_support.base.wording import by_reason
from flwr_support.data.features import Features
from flwr_support.errors import QuorumError, SupportError
from flwr_support.protocol.coordinator import Coordinator, plan_ballot
from flwr_support.protocol.options import Options, VoteOptions
from flwr_support.result.selection import Selection
from flwr_support.result.summary import headline

_POLL_SECONDS = 0.1


class VoteServer:
    """The base of both ``SupportVote`` strategies."""

    def __init__(
        self,
        features: int | Iterable[str],
        num_clients: int,
        *,
        connect_timeout: float = 120.0,
        reply_timeout: float = 600.0,
        quorum: int | None = None,
        nodes: Iterable[int | str] | None = None,
        **options: Unpack[VoteOptions],
    ) -> None:
        """Set up one selection.

        Parameters
        ----------
        features : int or list of str
            How many features there are, or their names. Sites align their columns to it.
        num_clients : int
            How many nodes to wait for. All that are connected by then are invited.
        connect_timeout : float
            Seconds to wait for them. The vote then goes ahead if a quorum is connected.
        reply_timeout : float
            Seconds to wait for a round's replies.
        quorum : int, optional
            The fewest valid replies that give a result. By default, more than half of those
            invited or expected.
        nodes : list of node ids, optional
            Invite only these.
        **options
            The vote options of ``flwr_support.select``: rule, lam, standardize, alpha,
            max_faulty, refine, seed, max_candidates and max_rounds.
        """
        self._features = Features.of(features)
        self._options = Options(**options)
        self._expected = whole_number("num_clients", num_clients, least=1)
        self._connect_timeout = seconds("connect_timeout", connect_timeout)
        self._reply_timeout = seconds("reply_timeout", reply_timeout)
        self._quorum = None if quorum is None else whole_number("quorum", quorum, least=1)
        if isinstance(nodes, str):
            raise SupportError("nodes must be a list of node ids, not one string")
        self._chosen = None if nodes is None else {str(node) for node in nodes}
        if self._chosen is not None and len(self._chosen) < self._expected:
            raise SupportError(
                f"num_clients is {num_clients} but nodes lists {len(self._chosen)}; make them agree"
            )
        if self._quorum is not None and self._quorum > self._expected:
            raise SupportError(f"a quorum of {quorum} exceeds num_clients={num_clients}; lower it")
        plan_ballot(self._features, self._options, self._expected, self._expected)
        self._coordinator: Coordinator | None = None

    @property
    def selection(self) -> Selection | None:
        """The result; None until the first vote has been counted."""
        return self._coordinator.selection if self._coordinator else None

    @property
    def num_rounds(self) -> int:
        """The most rounds that this selection can take: 1, unless it refines."""
        return self._options.max_rounds if self._options.refine else 1

    def __repr__(self) -> str:
        return (
            f"SupportVote(features={self._features.count}, num_clients={self._expected}, "
            f"rule={self._options.rule_in_force!r}, refine={self._options.refine})"
        )

    def _invite(self, connected: Callable[[], Iterable[object]]) -> Coordinator:
        """Wait for the nodes, until the deadline, and open the first round."""
        deadline = time.monotonic() + self._connect_timeout
        log(INFO, "Waiting up to %g s for %d nodes", self._connect_timeout, self._expected)
        while True:
            nodes = {str(node) for node in connected()}
            nodes = nodes if self._chosen is None else nodes & self._chosen
            if len(nodes) >= self._expected or time.monotonic() >= deadline:
                return self._open(nodes)
            time.sleep(_POLL_SECONDS)

    def _open(self, nodes: Iterable[str]) -> Coordinator:
        present = sorted(set(nodes), key=lambda node: (len(node), node))
        absent = sorted((self._chosen or set()).difference(present))
        self._coordinator = Coordinator(
            self._features,
            self._options,
            present,
            expected=self._expected,
            quorum=self._quorum,
            absent=absent,
        )
        return self._coordinator

    def _report_round(self) -> tuple[Selection, dict[str, int]]:
        """Log the state after a round, and return it with its metrics."""
        selection = self.selection
        if selection is None:
            raise QuorumError("no vote has been counted")
        log(INFO, "%s after round %d", headline(selection), selection.rounds)
        for line in by_reason(selection.failed):
            log(WARNING, "Left out %s", line)
        return selection, {
            "num-selected": int(selection.support.sum()),
            "num-answered": len(selection.answered),
            "num-failed": len(selection.failed),
            "votes-needed": selection.votes_needed,
        }


def settled_count(connected: Callable[[], Iterable[object]], timeout: float, calm: float) -> int:
    """The number of nodes once it has been steady for ``calm`` seconds, or at the deadline."""
    start = changed = time.monotonic()
    count = 0
    while (now := time.monotonic()) < start + timeout and (not count or now < changed + calm):
        if (current := len(list(connected()))) != count:
            count, changed = current, now
        time.sleep(_POLL_SECONDS)
    if not count:
        raise QuorumError(f"no node connected within {timeout:g} s; start the SuperNodes first")
    return count
