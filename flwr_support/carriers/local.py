"""The in-process carrier."""

from collections.abc import Callable, Iterator
from typing import cast

from flwr_support.electorates.electorate import Electorate
from flwr_support.errors import DataError
from flwr_support.protocol.coordinator import Coordinator
from flwr_support.protocol.messages import Reply, Request
from flwr_support.protocol.options import Options
from flwr_support.result.selection import Selection

Progress = Callable[[int, int, int], None]
"""Called with the round, the sites heard from in it, and the sites asked."""


def run_in_process(electorate: Electorate, options: Options, progress: Progress) -> Selection:
    """Ask every site in turn, round after round."""
    coordinator = Coordinator(electorate.features, options, electorate.labels)

    def ask(request: Request, nodes: dict[str, int]) -> Iterator[tuple[str, Reply]]:
        for done, (node, slot) in enumerate(nodes.items(), start=1):
            try:
                reply = electorate.site(slot).answer(request, slot)
            except DataError as error:
                reply = Reply(error=str(error))
            yield node, reply
            progress(request.step, done, len(nodes))

    while coordinator.request is not None:
        coordinator.conclude(ask(coordinator.request, dict(coordinator.nodes)))
    return cast(Selection, coordinator.selection)
