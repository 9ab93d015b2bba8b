"""The Flower app that ``flwr run`` starts; its settings are in pyproject.toml.

With a ``target`` in the run config, nodes read their tables. Without one, simulated nodes make
synthetic rows.
"""

import os
from collections.abc import Mapping
from dataclasses import asdict, replace
from logging import INFO
from pathlib import Path
from typing import Any

from flwr.app import Context, Message
from flwr.clientapp import ClientApp
from flwr.common import log
from flwr.serverapp import Grid, ServerApp

from flwr_support.base.atomic import check_writable
from flwr_support.base.checks import name_list, seconds, whole_number
from flwr_support.carriers.flower import wire
from flwr_support.carriers.flower.attendance import settled_count
from flwr_support.carriers.flower.config import vote_options
from flwr_support.carriers.flower.node import answer_with, partition_id
from flwr_support.errors import DataError, SupportError
from flwr_support.protocol.policy import SitePolicy
from flwr_support.serverapp import SupportVote
from flwr_support.synthetic import Federation

__all__ = ["client_app", "server_app"]

_SYNTHETIC_ROWS = 6000  # in all, where the run config leaves each client's share open
_CALM_SECONDS = 3.0

server_app = ServerApp()
client_app = ClientApp()


@server_app.main()
def _serve(grid: Grid, context: Context) -> None:
    config: Mapping[str, Any] = context.run_config
    synthetic = config["target"] == ""
    features = _features(config, synthetic=synthetic)
    output = _output_path(str(config["output"]), context.run_id)
    nodes = name_list("nodes", config["nodes"])
    patience = seconds("connect-timeout", config["connect-timeout"])
    clients = whole_number("num-clients", config["num-clients"], least=0) or len(nodes)
    options = asdict(vote_options(config))
    strategy = SupportVote(
        features,
        clients or settled_count(grid.get_node_ids, patience, _CALM_SECONDS),
        connect_timeout=patience,
        reply_timeout=config["reply-timeout"],
        quorum=config["quorum"] or None,
        nodes=nodes or None,
        secure=config["secure"],
        num_shares=config["num-shares"],
        **options,
    )
    try:
        strategy.start(grid)
    finally:  # when refine fails, the first vote is still worth keeping
        if (selection := strategy.selection) is not None:
            if synthetic:
                selection = replace(selection, true_support=_federation(config, 1).support_names)
            for line in str(selection).splitlines():
                log(INFO, "%s", line)
            selection.save(output)
            log(INFO, "Saved the result to %s", output)


@client_app.query(wire.ACTION)
def _answer(message: Message, context: Context) -> Message:
    if context.run_config["target"] != "" or "data-path" in context.node_config:
        return answer_with(None, None)(message, context)
    return answer_with(_synthetic_rows, SitePolicy(allow_sums=True))(message, context)


def _synthetic_rows(context: Context) -> tuple[Any, Any]:
    if (index := partition_id(context)) is None:
        raise DataError("it has no data-path, and the run config names no target; set both")
    return _federation(context.run_config, int(context.node_config["num-partitions"]))[index]


def _federation(config: Mapping[str, Any], clients: int) -> Federation:
    return Federation(
        clients=clients,
        rows=config["synthetic-rows"] or max(30, _SYNTHETIC_ROWS // clients),
        features=config["synthetic-features"],
        sparsity=config["synthetic-sparsity"],
        design=config["synthetic-design"],
        seed=config["seed"],
    )


def _features(config: Mapping[str, Any], *, synthetic: bool) -> int | list[str]:
    names = name_list("features", config["features"])
    if synthetic and names:
        raise SupportError("the run config lists features but no target; add -c 'target=\"...\"'")
    if synthetic:
        return _federation(config, 1).features
    if not names:
        raise SupportError("the run config lists no features; add -c 'features=\"a,b,c=level\"'")
    return names


def _output_path(given: str, run_id: int) -> Path:
    """Relative paths go under Flower's home: the server's working directory is anybody's guess."""
    home = Path(os.environ.get("FLWR_HOME") or Path.home() / ".flwr") / "support-vote"
    path = Path(given or f"{run_id}.json").expanduser()
    if not path.is_absolute():
        path = home / path
        path.parent.mkdir(parents=True, exist_ok=True)
    check_writable(path)
    return path
