"""One line of the benchmark's table. Each benchmark module offers `rows() -> list[Row]`."""

import importlib
import time
from collections.abc import Callable
from dataclasses import dataclass


@dataclass(frozen=True)
class Row:
    """A measurement of ours, what it stands beside, and the target for the two."""

    what: str
    ours: str
    peer: str
    result: str
    target: str
    met: bool


def measure(name: str) -> list[Row]:
    """The rows of one benchmark."""
    rows: list[Row] = importlib.import_module(f"benchmarks.{name}").rows()
    return rows


def best_seconds(work: Callable[[], object], repeats: int = 5) -> float:
    """The shortest of several runs, after one to warm up."""
    work()
    times = []
    for _ in range(repeats):
        began = time.perf_counter()
        work()
        times.append(time.perf_counter() - began)
    return min(times)
