"""Reading Flower's run and node configs, whose values are only scalars."""

import csv
import json
from collections.abc import Mapping
from dataclasses import fields, replace
from typing import Any

from flwr_support.errors import DataError, SupportError
from flwr_support.protocol.policy import SitePolicy


def name_list(key: str, value: object) -> list[str]:
    """Names given as 'a, b' or, where they hold commas, as a JSON list."""
    text = str(value).strip()
    if not text.startswith("["):
        cells = next(csv.reader([" ".join(text.splitlines())], skipinitialspace=True), [])
        return [cell.strip() for cell in cells if cell.strip()]
    try:
        return [str(name) for name in json.loads(text)]
    except ValueError as error:
        raise SupportError(f"{key} starts with '[' but is not a JSON list: {error}") from error


def keywords(config: Mapping[str, Any], options: type[Any]) -> dict[str, Any]:
    """The entries of ``config`` that are fields of a dataclass, with hyphens for underscores."""
    keys = {field.name: field.name.replace("_", "-") for field in fields(options)}
    return {name: config[key] for name, key in keys.items() if key in config}


def node_policy(config: Mapping[str, Any], default: SitePolicy | None) -> SitePolicy:
    """The app's policy, with whatever the node's operator set in its place."""
    try:
        # A misspelt limit would otherwise be no limit at all.
        for field in fields(SitePolicy):
            if "_" in field.name and field.name in config:
                raise SupportError(f"write {field.name} as {field.name.replace('_', '-')}")
        given = keywords(config, SitePolicy)
        if "columns" in given:
            given["columns"] = name_list("columns", given["columns"])
        return replace(default or SitePolicy(), **given)
    except SupportError as error:
        raise DataError(f"its node config is invalid: {error}") from error
