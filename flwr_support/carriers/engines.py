"""Choosing where a run on one machine takes place."""

from flwr_support.base.checks import one_of
from flwr_support.carriers.local import Progress, run_in_process
from flwr_support.carriers.ray_engine.launcher import require_ray
from flwr_support.electorates.electorate import Electorate
from flwr_support.errors import SupportError
from flwr_support.protocol.options import Options
from flwr_support.result.selection import Selection, as_selection


def check_engine(engine: str, ray_address: str | None) -> None:
    one_of("engine", engine, ("local", "flower"))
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
    plan = electorate.plan(options)
    if engine == "flower":
        from flwr_support.carriers.ray_engine.engine import run_on_flower

        verdict = run_on_flower(electorate, plan, progress, ray_address)
    else:
        verdict = run_in_process(electorate, plan, progress)
    return as_selection(
        verdict,
        notes=electorate.notes + verdict.notes,
        invited=verdict.invited + electorate.sitting_out,
        target=electorate.target,
        na_values=electorate.na_values,
    )
