"""From many logs, or a state folder, to a report. What cannot be read is named in it, and stops nothing else."""

import os
import threading
import time
from collections import Counter, defaultdict, deque
from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor, wait
from pathlib import Path
from typing import NamedTuple

from estimator.pipeline import Pipeline
from packtwin.health.assessment import Assessment, assess, ranked
from packtwin.health.from_logs import evidence_from
from packtwin.health.from_state import StateFolder
from packtwin.terminal import progress_bar, say
from twin.cores import usable_cores
from twin.errors import PacktwinError
from twin.logs.log import Log
from twin.text.escaping import printable

_MOST_THREADS = 4  # each holds a log, and the one that reads cannot keep more of them busy


class Report(NamedTuple):
    """`batteries` are in the order of their rank."""

    batteries: list[Assessment]
    problems: list[str]
    made_at_s: float


def report_on_state(folder: Path) -> Report:
    """Raises PacktwinError if the folder has no battery that can be read."""
    state, now_s, batteries = StateFolder(folder), time.time(), []
    keys = state.batteries()
    with progress_bar() as progress:
        for done, key in enumerate(keys):
            progress(f"Battery {done + 1} of {len(keys)}", done / len(keys))
            if evidence := state.evidence(key, now_s):
                batteries.append(assess(evidence))
    if not (batteries or state.problems):
        raise PacktwinError(f"{folder}: no battery has had an estimate yet.")
    return _report(batteries, state.problems)


def report_on_logs(logs: Sequence[Path], start: Callable[[str, Path], tuple[Log, Pipeline]]) -> Report:
    """Each log is one battery's. `start` reads it and gives it an estimator. Raises PacktwinError if all fail.

    This thread reads, and a few others estimate, so memory holds a few logs however many are given.
    """
    names, cores, stop = names_of(logs), min(usable_cores(), _MOST_THREADS), threading.Event()
    waiting: deque[tuple[str, Future[Assessment]]] = deque()
    batteries, problems, shares = list[Assessment](), list[str](), dict[str, float]()

    def work(name: str, log: Log, estimator: Pipeline) -> Assessment:
        def advance(share: float) -> None:
            if stop.is_set():
                raise CancelledError
            shares[name] = share

        return assess(evidence_from(name, log, estimator, advance))

    def finish_oldest() -> None:
        name, future = waiting.popleft()
        with progress_bar() as progress:
            while not wait([future], timeout=0.1).done:
                progress(f"Estimating {name}", shares.get(name, 0.0))
        batteries.append(future.result())
        say(f"{len(batteries) + len(problems)} of {len(logs)} done: {name}.")

    with ThreadPoolExecutor(cores) as pool:
        try:
            for name, path in zip(names, logs, strict=True):
                try:
                    waiting.append((name, pool.submit(work, name, *start(name, path))))
                except PacktwinError as error:
                    problems.append(str(error))
                if len(waiting) > cores:
                    finish_oldest()
            while waiting:
                finish_oldest()
        finally:
            stop.set()
    return _report(batteries, problems)


def names_of(logs: Sequence[Path]) -> list[str]:
    """Each file's name without its ending, and with its folder if another shares it. Raises PacktwinError if both."""
    places = [Path(os.path.abspath(log)) for log in logs]  # noqa: PTH100  a link keeps the name that it was given
    bare = [place.parent / (Path(place.name.removesuffix(".gz")).stem or "log") for place in places]
    if twice := [place for place, count in Counter(bare).items() if count > 1]:
        same = [str(log) for log, place in zip(logs, bare, strict=True) if place == twice[0]]
        raise PacktwinError(f"{same[0]} and {same[1]} would be the same battery. Give one log for each.")
    namesakes = defaultdict[str, list[Path]](list)
    for place in bare:
        namesakes[place.name].append(place.parent)
    roots = {name: os.path.commonpath(folders) for name, folders in namesakes.items()}
    return [printable(place.relative_to(roots[place.name]).as_posix()) for place in bare]


def _report(batteries: list[Assessment], problems: list[str]) -> Report:
    if not batteries:
        raise PacktwinError("\n".join(problems))
    return Report(ranked(batteries), [printable(problem) for problem in problems], round(time.time()))
