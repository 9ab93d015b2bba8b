"""Choosing where a run on one machine takes place."""

from dataclasses import replace

from flwr_support.carriers.local import Progress, run_in_process
from flwr_support.carriers.ray_engine.launcher import require_ray
from flwr_support.electorates.electorate import Electorate
from flwr_support.errors import SupportError
from flwr_support.protocol.options import Options
from flwr_support.result.selection import Selection


def check_engine(engine: str, ray_address: str | None) -> None:
    if engine not in ("local", "flower"):
        raise SupportError(f"engine must be 'local' or 'flower', got {engine!r}")
    if ray_address is not None and engine != "flower":
        raise SupportError("a Ray address needs the engine 'flower'; set that or drop the address")
    if engine == "flower":
        require_ray()


def run(
    electorate: Electorate,
    options: Options,
    *,
    engine: str = "local",
    ray_address: str | None = None,
    progress: Progress = lambda step, done, total: None,
) -> Selection:
    """Hold the vote on the chosen engine."""
    check_engine(engine, ray_address)
    if engine == "flower":
        from flwr_support.carriers.ray_engine.engine import run_on_flower

        selection = run_on_flower(electorate, options, progress, ray_address)
    else:
        selection = run_in_process(electorate, options, progress)
    return replace(
        selection, notes=electorate.notes + selection.notes, na_values=electorate.na_values
    )
