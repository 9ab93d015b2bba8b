"""Timing a piece of work beside its peer."""

import statistics
import subprocess
import sys
import time
import tracemalloc
from collections.abc import Callable, Sequence

from flwr_support.stats.threads import one_thread
from simulations.sweep import Row

MB = 1e6

_MEASURE = """
import pathlib, re, time
started = time.process_time()
work()
peak = re.search(r"VmHWM:\\s*(\\d+)", pathlib.Path("/proc/self/status").read_text())[1]
print(time.process_time() - started, int(peak) * 1024 / 1e6)
"""


def row(work: str, unit: str, ours: float, peer: float, most: float) -> Row:
    ratio = ours / peer
    return {
        "work": work,
        "unit": unit,
        "ours": ours,
        "peer": peer,
        "ratio": ratio,
        "at_most": most,
        "met": ratio <= most,
    }


def race(*runners: Callable[[], object], repeats: int) -> list[float]:
    """Median milliseconds of processor time on one thread, which other work hardly changes."""
    with one_thread():
        return _in_turns(runners, repeats, time.process_time)


def race_on_all_cores(*runners: Callable[[], object], repeats: int) -> list[float]:
    """Median milliseconds by the clock, which needs an idle machine."""
    return _in_turns(runners, repeats, time.perf_counter)


def _in_turns(
    runners: Sequence[Callable[[], object]], repeats: int, clock: Callable[[], float]
) -> list[float]:
    """After an untimed warm-up."""
    times: list[list[float]] = [[] for _ in runners]
    for _ in range(repeats + 1):
        for runner, record in zip(runners, times, strict=True):
            started = clock()
            runner()
            record.append(1000 * (clock() - started))
    return [statistics.median(record[1:]) for record in times]


def allocated(runner: Callable[[], object]) -> float:
    tracemalloc.start()
    try:
        runner()
        return tracemalloc.get_traced_memory()[1] / MB
    finally:
        tracemalloc.stop()


def in_new_process(script: str) -> tuple[float, float]:
    """Processor seconds and peak megabytes; the peak is read from /proc, so this needs Linux."""
    done = subprocess.run(
        [sys.executable, "-c", script + _MEASURE], capture_output=True, text=True, check=True
    )
    seconds, peak = done.stdout.split()[-2:]
    return float(seconds), float(peak)
