"""Restarts side by side. Threads suffice, as the compiled kernels release the GIL."""

import threading
from collections.abc import Callable
from concurrent.futures import FIRST_EXCEPTION, CancelledError, ThreadPoolExecutor, wait
from functools import partial
from typing import TypeVar

from twin.cores import usable_cores

Advance = Callable[[float], None]
"""Called with the share of one job that is done, from 0 to 1."""

_Result = TypeVar("_Result")


def side_by_side(job: Callable[[int, Advance], _Result], count: int, advance: Advance) -> list[_Result]:
    """The results of `job(0, ...)`, `job(1, ...)` and so on. On Ctrl-C or an error, each stops when it reports."""
    shares, abandoned = [0.0] * count, threading.Event()

    def note(number: int, done: float) -> None:
        if abandoned.is_set():
            raise CancelledError
        shares[number] = done

    with ThreadPoolExecutor(min(count, usable_cores())) as pool:
        futures = [pool.submit(job, number, partial(note, number)) for number in range(count)]
        try:
            while True:
                finished, running = wait(futures, timeout=0.2, return_when=FIRST_EXCEPTION)
                for future in finished:
                    future.result()
                advance(
                    sum(1.0 if future.done() else share for future, share in zip(futures, shares, strict=True)) / count
                )
                if not running:
                    return [future.result() for future in futures]
        finally:
            abandoned.set()
