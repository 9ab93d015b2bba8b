"""Answering a vote's messages on a node."""

from collections.abc import Callable, Collection
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from flwr.app import Context, Message

from flwr_support.base.checks import keywords, name_list
from flwr_support.errors import DataError, SupportError
from flwr_support.inputs.dataset import Dataset, Source
from flwr_support.inputs.features import Features
from flwr_support.inputs.formats.options import ReadOptions
from flwr_support.inputs.question import PLAIN, Question
from flwr_support.outcomes import target_roles
from flwr_support.protocol.parsing import OwnRules
from flwr_support.protocol.policy import SitePolicy
from flwr_support.protocol.replies import site_name
from flwr_support.protocol.site import HonestSite, Site
from flwr_support.transports.flower import wire
from flwr_support.transports.flower.client import identity, refusal, respond, source_of
from flwr_support.transports.flower.config import node_policy
from flwr_support.transports.flower.masking import is_masked, secagg_guard
from flwr_support.transports.study_keys import SiteKeys

LoadData = Callable[[Context], Any]
"""Returns ``(X, y)``, or a whole table that holds the run config's target."""
Handler = Callable[[Message, Context], Message]


def _handle(
    message: Message, context: Context, site: Callable[[], Site], rules: OwnRules
) -> Message:
    """Reply to a plain request or to a stage of a masked one."""
    known: str | int | None = None
    try:
        known = _identity(context)
        if is_masked(message):
            vote = partial(respond, site, name=known, masked=True, rules=rules)
            with secagg_guard():
                from flwr_support.transports.flower.masking_node import answer_stage

                content = answer_stage(message, context, known, vote, rules)
            return Message(content, reply_to=message)
        reply = respond(
            site, message.content.config_records.get(wire.RECORD, {}), known, rules=rules
        )
    except Exception as error:  # noqa: BLE001 - as in respond
        reply = replace(refusal(error), site=known)
    return Message(wire.reply_content(reply), reply_to=message)


def _identity(context: Context) -> str | int | None:
    config = context.node_config
    try:
        if "site_name" in config:
            raise SupportError("write site_name as site-name")
        name = site_name("site-name", config["site-name"]) if "site-name" in config else None
        return identity(name, partition_id(context))
    except SupportError as error:
        raise DataError(f"its node config is invalid: {error}") from error


def partition_id(context: Context) -> int | None:
    """The node's index in a simulation."""
    index = context.node_config.get("partition-id")
    return index if isinstance(index, int) and "num-partitions" in context.node_config else None


def answer_with(
    load_data: LoadData | None, policy: SitePolicy | None, rules: OwnRules = ()
) -> Handler:
    """A handler for an honest node, which reads its own table if ``load_data`` is None."""

    def answer(message: Message, context: Context) -> Message:
        def site() -> Site:
            run = {key: context.run_config.get(key) for key in ("target", "event")}
            limits = node_policy(context.node_config, policy, rules)
            limits = replace(limits, min_cell=max(limits.min_cell, _agreed(context).min_cell))
            return HonestSite(NodeSource(context, load_data), limits, {"run": context.run_id} | run)

        return _handle(message, context, site, rules)

    return answer


@dataclass(frozen=True)
class NodeSource:
    """Reads nothing until the site's policy has admitted the request."""

    context: Context
    load_data: LoadData | None

    def load(
        self, features: Features, offered: Collection[str] | None, question: Question = PLAIN
    ) -> Dataset:
        data = None if self.load_data is None else self.load_data(self.context)
        if not isinstance(data, tuple | list):
            return _read_table(self.context, data, offered).load(features, offered, question)
        agreed = _agreed(self.context)
        if agreed.na_values:
            raise DataError(
                "the study's na-values apply to a whole table, but its load_data gives (X, y); "
                "return the table, or drop na-values"
            )
        if agreed.known_values:
            from flwr_support.inputs.columns.known_values import check_given  # imports pandas
            from flwr_support.inputs.sites.sources import given_target

            target = given_target("y", data[1], question.outcome)
            check_given(target, agreed.known_values, target_roles(self.context.run_config))
        return source_of(*data).load(features, offered, question)


def _agreed(context: Context) -> SiteKeys:
    try:
        return SiteKeys.parse(dict(context.run_config))
    except SupportError as error:
        raise DataError(f"the run config is invalid: {error}") from error


def _read_table(context: Context, table: Any, offered: Collection[str] | None) -> Source:
    from flwr_support.inputs.columns.known_values import check_values  # imports pandas
    from flwr_support.inputs.sites.sources import read_site

    config = context.node_config
    if table is None and not (table := str(config.get("data-path", ""))):
        raise DataError("it has no table; start it with --node-config 'data-path=\"...\"'")
    if context.run_config.get("target", "") == "":
        raise DataError("the run config names no target; add -c 'target=\"...\"'")
    given = keywords(config, ReadOptions)
    for name in {"na_values", "categorical", "exclude"} & set(given):
        given[name] = tuple(name_list(name, given[name]))
    agreed = _agreed(context)
    roles = target_roles(context.run_config)
    own = read_site(table, roles, ReadOptions(**given), offered, agreed.na_values)
    check_values(own.target, agreed.known_values)
    return own
