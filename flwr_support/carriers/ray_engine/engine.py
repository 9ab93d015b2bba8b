"""``select`` on Flower's Ray simulation, over the Message API."""

import pickle
import re
import tempfile
from collections.abc import Callable, Iterator
from dataclasses import asdict, dataclass, replace
from functools import partial
from pathlib import Path
from typing import cast

from flwr.app import ConfigRecord, Context, Message
from flwr.clientapp import ClientApp
from flwr.serverapp import Grid

from flwr_support.base.wording import printable
from flwr_support.carriers.flower import wire
from flwr_support.carriers.flower.exchange import exchange
from flwr_support.carriers.flower.message_strategy import SupportVote
from flwr_support.carriers.flower.node import handle, partition_id
from flwr_support.carriers.local import Progress
from flwr_support.carriers.ray_engine.launcher import Report, run_isolated
from flwr_support.data.features import Features
from flwr_support.electorates.electorate import Electorate
from flwr_support.errors import QuorumError, SimulationError
from flwr_support.protocol.coordinator import plan_ballot
from flwr_support.protocol.messages import Reply
from flwr_support.protocol.options import Options
from flwr_support.protocol.site import Voter
from flwr_support.result.selection import Selection

_PARTITION = "partition"
_FOREVER = 30 * 86400.0  # the launcher watches for progress instead


def run_on_flower(
    electorate: Electorate, options: Options, progress: Progress, ray_address: str | None
) -> Selection:
    """Run the vote with one virtual SuperNode per site."""
    count = len(electorate.labels)
    plan_ballot(electorate.features, options, count, count)  # fail before Ray starts
    with tempfile.TemporaryDirectory() as folder:
        if not electorate.portable:
            for index in range(count):
                Path(folder, str(index)).write_bytes(pickle.dumps(electorate.site(index)))
        sites = electorate.site if electorate.portable else Path(folder)
        job = _Job(electorate.features, electorate.labels, options, sites)
        return run_isolated(job, on_event=lambda event: progress(*event), ray_address=ray_address)


@dataclass(frozen=True)
class _Job:
    features: Features
    labels: list[str]
    options: Options
    sites: Callable[[int], Voter] | Path

    def __call__(self, report: Report) -> Selection:
        from flwr_support.carriers.ray_engine.runtime import simulate_apps
        from flwr_support.carriers.ray_engine.store import store_sites

        site = self.sites
        if isinstance(site, Path):
            site = store_sites(site / str(index) for index in range(len(self.labels)))
        client_app = ClientApp()
        client_app.query(wire.ACTION)(partial(_answer, site))
        return simulate_apps(partial(self._serve, report), client_app, len(self.labels))

    def _serve(self, report: Report, grid: Grid, context: Context) -> Selection:
        strategy = _WatchedVote(self, report)
        try:
            strategy.start(grid, timeout=_FOREVER)
        except QuorumError as error:
            names = {node: self.labels[index] for node, index in strategy.partitions.items()}
            message = re.sub(r"\d+", lambda n: printable(names.get(n[0], n[0])), str(error))
            raise QuorumError(message) from None
        selection = cast(Selection, strategy.selection)
        index = strategy.partitions.__getitem__
        return replace(
            selection,
            answered=tuple(self.labels[i] for i in sorted(map(index, selection.answered))),
            failed={
                self.labels[index(node)]: selection.failed[node]
                for node in sorted(selection.failed, key=index)
            },
        )


class _WatchedVote(SupportVote):
    """Reports progress, and learns which site each of Flower's random node ids stands for."""

    def __init__(self, job: _Job, report: Report) -> None:
        features = job.features.names or job.features.count
        super().__init__(features, len(job.labels), **asdict(job.options))
        self._report = report
        self.partitions: dict[str, int] = {}

    def _collect(
        self, grid: Grid, messages: list[Message], timeout: float
    ) -> Iterator[tuple[str, Reply]]:
        for done, (node, message) in enumerate(exchange(grid, messages, timeout), start=1):
            if message.has_error():  # our handler never raises, so this is Ray's failure
                raise SimulationError(f"Ray failed: {wire.message_error(message)}")
            self.partitions[str(node)] = cast(int, message.content[_PARTITION]["id"])
            self._report((int(messages[0].metadata.group_id), done, len(messages)))
            yield str(node), wire.from_message(message)


def _answer(site: Callable[[int], Voter], message: Message, context: Context) -> Message:
    index = cast(int, partition_id(context))
    voter = site(index)
    reply = handle(message, context, lambda: voter)
    reply.content[_PARTITION] = ConfigRecord({"id": index})
    return reply
