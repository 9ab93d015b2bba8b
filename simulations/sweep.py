"""Running an experiment's tasks on Ray, with a journal to resume from."""

import json
import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, cast

import pandas as pd

from flwr_support.base.atomic import write_atomically
from flwr_support.base.checks import whole_number
from flwr_support.carriers.ray_engine.launcher import Report, run_isolated
from flwr_support.cli.output import display

Row = dict[str, Any]
Task = Callable[..., list[Row]]
"""Takes a point's entries as keywords and returns its measurements."""


@dataclass(frozen=True)
class Bench:
    """Where and at what size an experiment runs."""

    out: Path
    quick: bool = False
    runs: int | None = None
    seed: int = 0
    ray_address: str | None = None

    def __post_init__(self) -> None:
        whole_number("--seed", self.seed, least=0)
        if self.runs is not None:
            whole_number("--runs", self.runs, least=1)

    def seeds(self, usual: int) -> range:
        return range(self.seed, self.seed + (self.runs or (2 if self.quick else usual)))

    def path(self, name: str) -> Path:
        self.out.mkdir(parents=True, exist_ok=True)
        return self.out / name

    def sweep(self, name: str, task: Task, points: Sequence[Row]) -> pd.DataFrame:
        """Every point's rows, joined with the point. Points in the journal are not run again."""
        journal = self.path(f"{name}.jsonl")
        finished = _read_journal(journal)
        pending = [point for point in points if _key(point) not in finished]
        if pending:
            with journal.open("a", encoding="utf-8") as file, display(name) as shown:

                def record(event: tuple[Row, list[Row]]) -> None:
                    point, rows = event
                    finished[_key(point)] = rows
                    # A line break first, in case an interruption left the last line unfinished.
                    file.write("\n" + json.dumps({"point": point, "rows": rows}))
                    file.flush()
                    os.fsync(file.fileno())
                    shown.show(name, sum(_key(p) in finished for p in points), len(points))

                job = partial(_run_on_ray, task, pending)
                run_isolated(job, on_event=record, ray_address=self.ray_address, patience=7200)
        return pd.DataFrame([point | row for point in points for row in finished[_key(point)]])

    def save(self, name: str, table: pd.DataFrame) -> None:
        """Write a table as CSV, and print it."""
        write_atomically(self.path(f"{name}.csv"), table.to_csv(index=False, float_format="%.5g"))
        print(table.to_string(index=False, float_format="{:.4g}".format, na_rep=""))


def _key(point: Row) -> str:
    return json.dumps(point, sort_keys=True)


def _read_journal(path: Path) -> dict[str, list[Row]]:
    finished = {}
    for line in path.read_bytes().splitlines() if path.exists() else []:
        try:
            entry = json.loads(line)
        except ValueError:
            continue  # cut off by an interruption, so that point runs again
        finished[_key(entry["point"])] = entry["rows"]
    return finished


def _run_on_ray(task: Task, points: list[Row], report: Report) -> None:
    import ray

    remote = cast(Any, ray.remote(_call))
    running = {remote.remote(task, point): point for point in points}
    while running:
        (done,), _ = ray.wait(list(running))
        report((running.pop(done), ray.get(done)))


def _call(task: Task, point: Row) -> list[Row]:
    return task(**point)
