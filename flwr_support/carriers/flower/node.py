"""Answering a vote's messages on a node."""

from collections.abc import Callable, Collection
from dataclasses import dataclass
from typing import Any

from flwr.app import ConfigRecord, Context, Message

from flwr_support.carriers.flower import masking_node, wire
from flwr_support.carriers.flower.client import refusal, respond, source_of
from flwr_support.carriers.flower.config import keywords, name_list, node_policy
from flwr_support.data.dataset import Dataset, Source
from flwr_support.data.features import Features
from flwr_support.errors import DataError
from flwr_support.protocol.policy import SitePolicy
from flwr_support.protocol.site import Site, Voter

LoadData = Callable[[Context], tuple[Any, Any]]
Handler = Callable[[Message, Context], Message]


def handle(message: Message, context: Context, site: Callable[[], Voter]) -> Message:
    """Reply to a plain request or to a stage of a masked one."""
    slot = partition_id(context)
    if not masking_node.is_masked(message):
        config = message.content.config_records.get(wire.RECORD, ConfigRecord())
        return Message(wire.reply_content(respond(site, config, slot=slot)), reply_to=message)
    try:
        content = masking_node.answer_stage(
            message, context, lambda config: respond(site, config, slot=slot, masked=True)
        )
    except Exception as error:  # noqa: BLE001 - as in respond
        content = wire.reply_content(refusal(error))
    return Message(content, reply_to=message)


def partition_id(context: Context) -> int | None:
    """The node's index in a simulation."""
    index = context.node_config.get("partition-id")
    return index if isinstance(index, int) and "num-partitions" in context.node_config else None


def answer_with(load_data: LoadData | None, policy: SitePolicy | None) -> Handler:
    """A handler for an honest node, which reads its own table if ``load_data`` is None."""

    def answer(message: Message, context: Context) -> Message:
        source = _NodeSource(context, load_data)
        return handle(
            message, context, lambda: Site(source, node_policy(context.node_config, policy))
        )

    return answer


@dataclass(frozen=True)
class _NodeSource:
    """Reads nothing until the site's policy has admitted the request."""

    context: Context
    load_data: LoadData | None

    def load(self, features: Features, offered: Collection[str] | None) -> Dataset:
        if self.load_data is None:
            return _table_source(self.context).load(features, offered)
        return source_of(*self.load_data(self.context)).load(features, offered)


def _table_source(context: Context) -> Source:
    from flwr_support.tables.options import ReadOptions
    from flwr_support.tables.source import FileSource

    config = context.node_config
    if not config.get("data-path"):
        raise DataError("it has no table; start it with --node-config 'data-path=\"...\"'")
    if (target := context.run_config.get("target", "")) == "":
        raise DataError("the run config names no target; add -c 'target=\"...\"'")
    given = keywords(config, ReadOptions)
    for name in {"na_values", "categorical", "exclude"} & set(given):
        given[name] = tuple(name_list(name, given[name]))
    return FileSource(str(config["data-path"]), str(target), ReadOptions(**given))
