"""Reading Flower's run and node configs, whose values are only scalars."""

from collections.abc import Mapping
from dataclasses import fields, replace
from typing import Any

from flwr_support.base.checks import name_list
from flwr_support.errors import DataError, SupportError
from flwr_support.protocol.options import Options
from flwr_support.protocol.policy import SitePolicy


def keywords(config: Mapping[str, Any], options: type[Any]) -> dict[str, Any]:
    """The entries of ``config`` that are fields of a dataclass, with hyphens for underscores."""
    keys = {field.name: field.name.replace("_", "-") for field in fields(options)}
    return {name: config[key] for name, key in keys.items() if key in config}


def vote_options(config: Mapping[str, Any]) -> Options:
    """A run config has no lists and no null, so names are one string and no ``lam`` is 0."""
    given = keywords(config, Options)
    lists = {field.name for field in fields(Options) if field.default == ()} & set(given)
    given |= {name: name_list(name, given[name]) for name in lists}
    if config.get("event") and given.get("outcome", "auto") == "auto":
        given["outcome"] = "survival"
    given["lam"] = given.get("lam") or None
    return Options(**given)


def node_policy(config: Mapping[str, Any], default: SitePolicy | None) -> SitePolicy:
    """The app's policy, with whatever the node's operator set in its place."""
    try:
        # A misspelt limit would otherwise be no limit at all.
        for field in fields(SitePolicy):
            if "_" in field.name and field.name in config:
                raise SupportError(f"write {field.name} as {field.name.replace('_', '-')}")
        given = keywords(config, SitePolicy)
        for name in {"columns", "rules"} & set(given):
            given[name] = name_list(name, given[name])
        return replace(default or SitePolicy(), **given)
    except SupportError as error:
        raise DataError(f"its node config is invalid: {error}") from error
