"""``select`` on Flower's Ray simulation, over the Message API."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import cast

from flwr.app import ConfigRecord, Context, Message
from flwr.clientapp import ClientApp
from flwr.serverapp import Grid

from flwr_support.errors import SimulationError
from flwr_support.inputs.sites.local import Sites
from flwr_support.protocol.parsing import OwnRules
from flwr_support.protocol.planning import Plan
from flwr_support.protocol.replies import Reply
from flwr_support.protocol.site import Site
from flwr_support.report.selection import Selection
from flwr_support.transports.flower import wire
from flwr_support.transports.flower.client import respond
from flwr_support.transports.flower.exchange import exchange
from flwr_support.transports.flower.message_strategy import SupportVote
from flwr_support.transports.flower.node import partition_id
from flwr_support.transports.local import Progress
from flwr_support.transports.ray.launcher import Report, run_isolated

_COMPLETE = "support-vote-complete"
_FOREVER = 30 * 86400.0  # the launcher watches for progress instead


def run_on_flower(
    sites: Sites,
    site: Callable[[int], Site],
    plan: Plan,
    progress: Progress,
    ray_address: str | None,
    quorum: int | None = None,
) -> Selection:
    """Run the vote with one virtual SuperNode per site."""
    count = len(sites.labels)
    plan.first_vote(count, count)  # fail before Ray starts
    return run_isolated(
        _Job(plan, sites.labels, site if sites.portable else None, quorum),
        sites=() if sites.portable else map(site, range(count)),
        on_event=lambda event: progress(*event),
        ray_address=ray_address,
    )


@dataclass(frozen=True)
class _Job:
    plan: Plan
    labels: list[str]
    sites: Callable[[int], Site] | None
    """None where they hold rows, and so come through Ray's object store."""
    quorum: int | None = None

    def __call__(self, report: Report) -> Selection:
        from flwr_support.transports.ray.runtime import simulate_apps
        from flwr_support.transports.ray.store import store_sites

        site = self.sites or store_sites(len(self.labels))
        rules = (self.plan.options.rule_in_force,)
        client_app = ClientApp()
        client_app.query(wire.ACTION)(partial(_answer, site, self.labels, rules))
        return simulate_apps(partial(self._serve, report), client_app, len(self.labels))

    def _serve(self, report: Report, grid: Grid, context: Context) -> Selection:
        strategy = _WatchedVote(self, report)
        strategy.start(grid, timeout=_FOREVER)
        selection = cast(Selection, strategy.selection)
        answered = set(selection.answered)
        return replace(
            selection, answered=tuple(label for label in self.labels if label in answered)
        )


class _WatchedVote(SupportVote):
    """Reports progress."""

    _asks_consent = False

    def __init__(self, job: _Job, report: Report) -> None:
        features = job.plan.features.names or job.plan.features.count
        super().__init__(features, len(job.labels), quorum=job.quorum, **vars(job.plan.options))
        self._report = report

    def _collect(
        self, grid: Grid, messages: list[Message], timeout: float
    ) -> Iterator[tuple[str, Reply]]:
        for done, (node, message) in enumerate(exchange(grid, messages, timeout), start=1):
            if message.has_error():  # our handler never raises, so this is Ray's failure
                raise SimulationError(f"Ray failed: {wire.message_error(message)}")
            self._report((int(messages[0].metadata.group_id), done, len(messages)))
            complete = _COMPLETE in message.content.config_records
            yield str(node), replace(wire.from_message(message), complete=complete)


def _answer(
    sites: Callable[[int], Site],
    labels: list[str],
    rules: OwnRules,
    message: Message,
    context: Context,
) -> Message:
    index = cast(int, partition_id(context))
    config = message.content.config_records[wire.RECORD]
    reply = respond(partial(sites, index), config, labels[index], rules=rules)
    content = wire.reply_content(reply)
    if reply.complete:  # the caller holds all rows, so this discloses nothing
        content[_COMPLETE] = ConfigRecord({"complete": True})
    return Message(content, reply_to=message)
