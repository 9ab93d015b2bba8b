"""Timing a piece of work beside its peer."""

import statistics
import subprocess
import sys
import time
import tracemalloc
from collections.abc import Callable

from simulations.sweep import Row

MB = 1e6

_MEASURE = """
import pathlib, re, time
started = time.perf_counter()
work()
peak = re.search(r"VmHWM:\\s*(\\d+)", pathlib.Path("/proc/self/status").read_text())[1]
print(time.perf_counter() - started, int(peak) * 1024 / 1e6)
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
    """Median milliseconds, taken in turns after an untimed warm-up."""
    times: list[list[float]] = [[] for _ in runners]
    for _ in range(repeats + 1):
        for runner, record in zip(runners, times, strict=True):
            started = time.perf_counter()
            runner()
            record.append(1000 * (time.perf_counter() - started))
    return [statistics.median(record[1:]) for record in times]


def allocated(runner: Callable[[], object]) -> float:
    tracemalloc.start()
    try:
        runner()
        return tracemalloc.get_traced_memory()[1] / MB
    finally:
        tracemalloc.stop()


def in_new_process(script: str) -> tuple[float, float]:
    """Seconds and peak megabytes; the peak is read from /proc, so this needs Linux."""
    done = subprocess.run(
        [sys.executable, "-c", script + _MEASURE], capture_output=True, text=True, check=True
    )
    seconds, peak = done.stdout.split()[-2:]
    return float(seconds), float(peak)
