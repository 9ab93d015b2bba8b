"""The in-process carrier."""

from collections.abc import Callable, Iterator
from typing import cast

from flwr_support.electorates.electorate import Electorate
from flwr_support.errors import DataError, SittingOutError
from flwr_support.protocol.coordinator import Coordinator
from flwr_support.protocol.planning import Plan
from flwr_support.protocol.replies import Reply
from flwr_support.protocol.requests import Request
from flwr_support.protocol.roster import Roster
from flwr_support.protocol.verdict import Verdict

Progress = Callable[[int, int, int], None]
"""Called with the round, the sites heard from in it, and the sites asked."""


def run_in_process(electorate: Electorate, plan: Plan, progress: Progress) -> Verdict:
    """Ask every site in turn, round after round."""
    coordinator = Coordinator(plan, Roster(electorate.labels))

    def ask(request: Request, slots: dict[str, int]) -> Iterator[tuple[str, Reply]]:
        for done, (name, slot) in enumerate(slots.items(), start=1):
            try:
                reply = electorate.site(slot).answer(request, name)
            except DataError as error:
                reply = Reply(error=str(error), sits_out=isinstance(error, SittingOutError))
            yield name, reply
            progress(request.step, done, len(slots))

    while coordinator.request is not None:
        coordinator.conclude(ask(coordinator.request, dict(coordinator.roster.slots)))
    return cast(Verdict, coordinator.verdict)
