"""Estimate many log files: one thread reads them in turn, and one for each core estimates and writes."""

import threading
from collections import Counter, deque
from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor, wait
from pathlib import Path

from estimator.pipeline import Pipeline
from estimator.results import Estimate
from packtwin.terminal import progress_bar, say
from twin.cores import usable_cores
from twin.errors import PacktwinError
from twin.logs.log import Log
from twin.logs.writing import date_column, write_table

_OUR_HEADER = ",".join(Estimate._fields[:4]).encode()
_EVENTS_SHOWN = 3  # of each kind, for each log
_CELL_DECIMALS = 5  # a hundred columns at full precision would treble the file


def estimate_files(
    logs: Sequence[Path], folder: Path, read: Callable[[Path], Log], start: Callable[[Path, Log], Pipeline]
) -> None:
    """Write each log's estimates into a folder, and say what was found. `start` gives a log its estimator.

    A log that fails does not stop the others. PacktwinError then names every one that failed.
    """
    outputs = _outputs(logs, folder)
    cores = usable_cores()
    jobs: deque[_LogTask] = deque()
    failures: list[str] = []
    stop = threading.Event()

    def finish_oldest() -> None:
        try:
            jobs.popleft().finish()
        except PacktwinError as error:
            failures.append(str(error))

    with ThreadPoolExecutor(cores) as pool:
        try:
            for path, output in zip(logs, outputs, strict=True):
                try:
                    log = read(path)
                    jobs.append(_LogTask(pool, stop, start(path, log), path, log, output))
                except PacktwinError as error:
                    failures.append(str(error))
                if len(jobs) > cores:  # memory holds a few logs, however many are given
                    finish_oldest()
            while jobs:
                finish_oldest()
        finally:
            stop.set()
    if failures:
        raise PacktwinError("\n".join(failures))


class _LogTask:
    """One log on its way through a thread."""

    def __init__(
        self, pool: ThreadPoolExecutor, stop: threading.Event, estimator: Pipeline, path: Path, log: Log, output: Path
    ) -> None:
        self._stop, self._estimator, self._path, self._output = stop, estimator, path, output
        self._progress = ("Estimating", 0.0)
        self._future = pool.submit(self._work, log)

    def _work(self, log: Log) -> None:
        try:
            columns = self._estimator.feed(log.samples(), progress=self._advance).columns()
        except PacktwinError as error:  # of a user's filter
            raise PacktwinError(f"{self._path}: {error}") from error
        for name, column in columns.items():
            if name.startswith("cell_"):
                column.round(_CELL_DECIMALS, out=column)
        write_table(self._output, columns | date_column(log), progress=self._advance)

    def _advance(self, stage: str, done: float) -> None:
        if self._stop.is_set():
            raise CancelledError
        self._progress = (stage, done)

    def finish(self) -> None:
        """Wait for the file, then tell its events and its last estimate."""
        if not self._future.done():
            with progress_bar() as progress:
                while not wait([self._future], timeout=0.1).done:
                    progress(f"{self._path}: {self._progress[0]}", self._progress[1])
        self._future.result()
        shown: Counter[str] = Counter()
        for event in self._estimator.take_events():
            if shown[event.kind] < _EVENTS_SHOWN:
                shown[event.kind] += 1
                when = "" if event.time_s is None else f" at {event.time_s:.10g} s"
                say(f"{self._path}: {event.kind}{when}: {event.message}")
        for kind, more in (self._estimator.event_counts - shown).items():
            say(f"{self._path}: {kind}: {more:,} more.")
        last = Estimate(**self._estimator.latest())
        weakest = f", weakest cell {last.weakest_cell}" if last.weakest_cell else ""
        say(
            f"{self._output}: ends at {last.soc:.1%} ({last.soc_low:.1%} to {last.soc_high:.1%}), "
            f"{_capacity(last)}{weakest}, {last.status}.{_how_far_learned(self._estimator)}"
        )


def _capacity(last: Estimate) -> str:
    likely = f"{last.capacity_low_ah:.4g} to {last.capacity_high_ah:.4g} Ah"
    if last.soh_source == "rated":
        return f"capacity not measured yet (likely {likely})"
    return f"{'roughly ' * (last.soh_source == 'curve')}{last.capacity_ah:.4g} Ah ({likely})"


def _how_far_learned(estimator: Pipeline) -> str:
    learning = estimator.learning()
    if learning["learning"] == "off":
        return ""
    share, advice = learning["learned_share"], learning["learning_advice"]
    found = f"Its own model is learned over {share:.0%} of its charge" if share else "Its own model is not learned yet"
    return f" {found}; {advice}." if advice else f" {found}."


def _outputs(logs: Sequence[Path], folder: Path) -> list[Path]:
    """Where each log's estimates go. Only earlier estimates may be replaced."""
    if folder.exists() and not folder.is_dir():
        raise PacktwinError(f"{folder}: --out-dir must be a folder, and this is a file.")
    inputs = {_identity(log) for log in logs if log.exists()}
    sources: dict[str, Path] = {}
    outputs = []
    for log in logs:
        name = log.name.removesuffix(".gz")
        output = folder / (name if name.lower().endswith(".csv") else f"{Path(name).stem}.csv")
        # Letter case does not tell files apart on macOS or Windows.
        if (other := sources.get(output.name.casefold())) is not None:
            raise PacktwinError(f"{other} and {log} would both go to {output}. Rename one, or run them apart.")
        sources[output.name.casefold()] = log
        if output.exists() and _identity(output) in inputs:
            raise PacktwinError(f"{output} is one of the logs, and would be overwritten. Choose another --out-dir.")
        if output.is_file():
            with output.open("rb") as file:
                if file.read(len(_OUR_HEADER)) not in (b"", _OUR_HEADER):
                    raise PacktwinError(f"{output} exists, and does not hold estimates. Choose another --out-dir.")
        outputs.append(output)
    return outputs


def _identity(path: Path) -> tuple[int, int]:
    status = path.stat()
    return status.st_dev, status.st_ino
