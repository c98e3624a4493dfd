"""What commands show while they work. It all goes to standard error, which leaves standard output for results."""

import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import datetime

import rich.progress
from rich.console import Console

from twin.progress import Progress
from twin.text.levels import level_of

_PLAIN_PERIOD_S = 5.0
_AS_LOG = threading.Event()


def say(message: str) -> None:
    """Print a line on standard error. Brackets in it stay text."""
    if _AS_LOG.is_set():
        message = f"{datetime.now().astimezone().isoformat(timespec='milliseconds')} {level_of(message)} {message}"
    Console(stderr=True, markup=False, highlight=False, emoji=False, soft_wrap=True).print(message)


@contextmanager
def as_log() -> Iterator[None]:
    """While the block runs, each line that any thread says begins with its time and its level."""
    _AS_LOG.set()
    try:
        yield
    finally:
        _AS_LOG.clear()


@contextmanager
def progress_bar() -> Iterator[Progress]:
    """A progress callback: a bar on a terminal, a line every few seconds anywhere else."""
    console = Console(stderr=True)
    if not console.is_terminal:
        yield _plain_lines()
        return
    columns = (
        rich.progress.TextColumn("{task.description}", markup=False),
        rich.progress.BarColumn(),
        rich.progress.TaskProgressColumn(),
        rich.progress.TimeElapsedColumn(),
    )
    with rich.progress.Progress(*columns, console=console, transient=True, redirect_stdout=False) as bar:
        task = bar.add_task("", total=1.0, visible=False)
        yield lambda stage, done: bar.update(task, description=stage, completed=done, visible=True)


def _plain_lines() -> Progress:
    due = time.monotonic() + 1.0

    def report(stage: str, done: float) -> None:
        nonlocal due
        if time.monotonic() >= due:
            due = time.monotonic() + _PLAIN_PERIOD_S
            say(f"{stage}: {done:.0%}")

    return report
