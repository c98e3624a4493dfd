"""One line of a benchmark's table. Each benchmark offers `rows() -> list[Row]`, and some offer `details` too."""

import importlib
import time
from collections.abc import Callable
from typing import NamedTuple


class Row(NamedTuple):
    """A measurement of ours, what it stands beside, and the same of an earlier version."""

    what: str
    ours: str
    peer: str = ""
    earlier: str = ""


def measure(name: str, in_detail: bool) -> list[Row]:
    """The rows of one benchmark."""
    module = importlib.import_module(f"benchmarks.{name}")
    return module.rows() + (module.details() if in_detail and hasattr(module, "details") else [])


def best_seconds(work: Callable[[], object], repeats: int = 5) -> float:
    """The shortest of several runs, after one to warm up."""
    work()
    times = []
    for _ in range(repeats):
        began = time.perf_counter()
        work()
        times.append(time.perf_counter() - began)
    return min(times)
