"""The strategy for Flower's Message API."""

import time
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from logging import INFO, WARNING
from typing import Unpack

from flwr.app import Array, ArrayRecord, ConfigRecord, Message, MetricRecord
from flwr.common import log
from flwr.serverapp import Grid
from flwr.serverapp.strategy import Result, Strategy

from flwr_support.base.checks import flag, seconds, whole_number
from flwr_support.errors import SupportError
from flwr_support.options import VoteOptions
from flwr_support.protocol.coordinator import Coordinator
from flwr_support.protocol.replies import Reply
from flwr_support.protocol.requests import Request
from flwr_support.transports.discretion import discreet
from flwr_support.transports.flower import wire
from flwr_support.transports.flower.exchange import exchange
from flwr_support.transports.flower.masking import FEWEST_MASKED, MOST_SHARES, secagg_guard
from flwr_support.transports.flower.server import VoteServer
from flwr_support.transports.flower.wrappers import refuse_privacy_wrappers


class SupportVote(VoteServer, Strategy):
    """Select features by vote, as a Message API strategy.

    It takes the arguments of the classic ``flwr_support.SupportVote``, and two more. Apart from
    ``start``, its methods take the arguments that Flower's ``Strategy`` defines.

    Parameters
    ----------
    features, num_clients, connect_timeout, reply_timeout, quorum, nodes
        As for the classic strategy.
    secure : bool
        Mask the votes with SecAgg+, so that the server learns only their sums. No error
        rate then holds against a site that lies, and options that take more rounds are refused.
    num_shares : int
        With ``secure``, the odd size of each node's neighbourhood, itself included. More than
        half of every neighbourhood, and at least 3 nodes, must stay to the end.
    **options
        The vote options of ``flwr_support.select``.

    Examples
    --------
    >>> from flwr.serverapp import ServerApp
    >>> app = ServerApp()
    >>> @app.main()
    ... def main(grid, context):
    ...     strategy = SupportVote(features=["age", "dose", "smoker=yes"], num_clients=12)
    ...     strategy.start(grid)
    ...     print(strategy.selection)
    """

    def __init__(
        self,
        features: int | Iterable[str],
        num_clients: int,
        *,
        connect_timeout: float = 120.0,
        reply_timeout: float = 600.0,
        quorum: int | None = None,
        nodes: Iterable[int | str] | None = None,
        secure: bool = False,
        num_shares: int = 11,
        **options: Unpack[VoteOptions],
    ) -> None:
        super().__init__(
            features,
            num_clients,
            connect_timeout=connect_timeout,
            reply_timeout=reply_timeout,
            quorum=quorum,
            nodes=nodes,
            **options,
        )
        self._secure = flag("secure", secure)
        self._shares = whole_number("num_shares", num_shares, least=FEWEST_MASKED)
        if num_shares % 2 == 0 or num_shares > MOST_SHARES:
            raise SupportError(f"num_shares must be odd and at most {MOST_SHARES}")
        if secure:
            self._plan.options.check_maskable()
        if secure and num_clients < FEWEST_MASKED:
            raise SupportError(
                f"secure needs at least {FEWEST_MASKED} clients to hide a vote among"
            )
        self._asked: list[Message] = []

    def start(
        self,
        grid: Grid,
        initial_arrays: ArrayRecord | None = None,
        num_rounds: int | None = None,
        timeout: float | None = None,
        train_config: ConfigRecord | None = None,
        evaluate_config: ConfigRecord | None = None,
        evaluate_fn: Callable[[int, ArrayRecord], MetricRecord | None] | None = None,
        should_stop: Callable[[int, Result], bool] | None = None,
    ) -> Result:
        """Run a whole selection, and leave it in ``selection``.

        Parameters
        ----------
        grid : Grid
            The ServerApp's.
        timeout : float, optional
            Overrides ``reply_timeout``.
        evaluate_fn : callable, optional
            Called with the last round's number and the result's arrays. With ``should_stop``, any
            round may be the last, so it is called after each.
        should_stop : callable, optional
            Called at the end of each round, with its number and the ``Result`` so far. If it
            returns True while rounds are left, the run ends and ``selection`` is provisional.
        initial_arrays, num_rounds, train_config, evaluate_config
            Accepted because Flower's strategies take them, and ignored: the selection takes the
            rounds that it needs.

        Returns
        -------
        Result
            Flower's. Its arrays hold the boolean 'support'.
        """
        limit = self._reply_timeout if timeout is None else seconds("timeout", timeout)
        self.summary()
        started, result = time.monotonic(), Result()
        coordinator = self._invite(grid.get_node_ids, partial(self._ask, grid), masked=self._secure)
        while (request := coordinator.request) is not None:
            step = request.step
            with discreet(self._plan.options):
                if self._secure:
                    self._masked_round(grid, coordinator, limit)
                else:
                    messages = self.configure_train(step, ArrayRecord(), ConfigRecord(), grid)
                    coordinator.conclude(self._collect(grid, messages, limit))
            result.arrays, result.train_metrics_clientapp[step] = self._records()

            finished = coordinator.request is None
            if evaluate_fn is not None and (finished or should_stop is not None):
                metrics = evaluate_fn(step, result.arrays)
                if metrics is not None:
                    result.evaluate_metrics_serverapp[step] = metrics
            if should_stop is not None and should_stop(step, result) and not finished:
                coordinator.notes.append(f"should_stop ended the run after round {step}.")
                log(WARNING, "Stopped after round %d; the selection is provisional", step)
                return result
        if self._plan.options.epsilon is None:  # the time depends on the sites' data
            log(INFO, "Selection finished in %.2f s", time.monotonic() - started)
        return result

    def configure_train(
        self, server_round: int, arrays: ArrayRecord, config: ConfigRecord, grid: Grid
    ) -> list[Message]:
        """Wait for the nodes and ask them all; ask nobody once the selection is complete."""
        refuse_privacy_wrappers()
        if self._secure:
            raise SupportError("a secure vote has several stages; run it with start()")
        coordinator = self._coordinator or self._invite(grid.get_node_ids, partial(self._ask, grid))
        if (request := coordinator.request) is None:
            return []
        self._asked = _messages(request, coordinator.roster.slots)
        return self._asked

    def aggregate_train(
        self, server_round: int, replies: Iterable[Message]
    ) -> tuple[ArrayRecord | None, MetricRecord | None]:
        """Count the replies to the messages of ``configure_train``."""
        if self._coordinator is None:
            raise SupportError("nobody has been asked; call configure_train first, or start()")
        if self._coordinator.request is None:
            return None, None
        asked = {sent.metadata.message_id: sent.metadata.dst_node_id for sent in self._asked}
        asked.pop("", None)  # a message gets its id when it is pushed

        def sender(reply: Message) -> str:
            return str(asked.get(reply.metadata.reply_to_message_id, reply.metadata.src_node_id))

        with discreet(self._plan.options):
            self._coordinator.conclude(
                wire.once_each((sender(r), wire.from_message(r)) for r in replies)
            )
        return self._records()

    def configure_evaluate(
        self, server_round: int, arrays: ArrayRecord, config: ConfigRecord, grid: Grid
    ) -> list[Message]:
        """A vote has nothing to evaluate."""
        return []

    def aggregate_evaluate(self, server_round: int, replies: Iterable[Message]) -> None:
        """A vote has nothing to evaluate."""

    def summary(self) -> None:
        """Log the settings."""
        log(INFO, "%r, %s", self, "masked with SecAgg+" if self._secure else "not masked")

    def _masked_round(self, grid: Grid, coordinator: Coordinator, timeout: float) -> None:
        with secagg_guard():
            from flwr_support.transports.flower.masking_server import masked_vote

            # A private release must count every site, whatever the others hold.
            drops_misfits = self._plan.options.epsilon is None
            sums, replies = masked_vote(
                grid, coordinator, shares=self._shares, timeout=timeout, drops_misfits=drops_misfits
            )
        coordinator.conclude_masked(sums, replies)

    def _ask(
        self, grid: Grid, request: Request, slots: dict[str, int], timeout: float
    ) -> Iterator[tuple[str, Reply]]:
        return self._collect(grid, _messages(request, slots), timeout)

    def _collect(
        self, grid: Grid, messages: list[Message], timeout: float
    ) -> Iterator[tuple[str, Reply]]:
        for node, message in exchange(grid, messages, timeout):
            yield str(node), wire.from_message(message)

    def _records(self) -> tuple[ArrayRecord, MetricRecord]:
        selection, metrics = self._report_round()
        return ArrayRecord({"support": Array(selection.support)}), MetricRecord(dict(metrics))


def _messages(request: Request, slots: dict[str, int]) -> list[Message]:
    return [
        Message(
            wire.request_content(request, slot),
            dst_node_id=int(node),
            message_type=wire.MESSAGE_TYPE,
            group_id=str(request.step),
        )
        for node, slot in slots.items()
    ]
