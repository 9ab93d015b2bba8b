"""Sending one message to each node and collecting the replies by a deadline."""

import time
from collections.abc import Iterator, Sequence
from logging import WARNING

from flwr.app import Message
from flwr.common import log
from flwr.serverapp import Grid

from flwr_support.base.wording import printable

_QUICKEST_POLL, _SLOWEST_POLL = 0.05, 1.0


def exchange(
    grid: Grid, messages: Sequence[Message], timeout: float
) -> Iterator[tuple[int, Message]]:
    """Yield each reply as it arrives, with the node that was asked.

    The reply's own ``src_node_id`` will not do: for a dead node it is the SuperLink's.
    """
    deadline = time.monotonic() + timeout
    # A list, because a deployed grid goes through the messages twice.
    accepted = set(grid.push_messages(list(messages)))
    asked = {
        message.metadata.message_id: message.metadata.dst_node_id
        for message in messages
        if message.metadata.message_id in accepted
    }
    pause = _QUICKEST_POLL
    while asked:
        remaining = deadline - time.monotonic()
        for reply in _pull(grid, list(asked)):
            if (node := asked.pop(reply.metadata.reply_to_message_id, None)) is not None:
                yield node, reply
        if not asked or remaining <= 0:
            return
        # Every pull costs the SuperLink work for each open message, so long rounds poll less.
        time.sleep(min(pause, remaining))
        pause = min(pause * 1.1, _QUICKEST_POLL + len(asked) / 1000, _SLOWEST_POLL)


def _pull(grid: Grid, message_ids: list[str]) -> list[Message]:
    try:
        return list(grid.pull_messages(message_ids))
    except ValueError as error:
        # Flower drops the replies that it had pulled with the broken one; the round goes on.
        log(WARNING, "Flower could not decode a reply: %s", printable(str(error), 300))
        return []
