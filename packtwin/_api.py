"""The public calls that are simpler than the parts behind them. `packtwin/__init__.pyi` lists all that is public."""

from collections.abc import Sequence
from typing import Any, Literal, TypedDict, Unpack

import numpy as np

from estimator import battery
from estimator.results import Estimate, Estimates, Event
from twin.arguments import check_type
from twin.arrays import Floats
from twin.log import Log, Samples, as_floats
from twin.model import Model
from twin.model_file import ModelSource, as_model
from twin.progress import Progress, silent


class _FitOptions(TypedDict, total=False):
    ocv: Sequence[Log]
    capacity_ah: float | None
    series: int | None
    initial_soc: float | None
    kind: str | None
    method: str | None
    ocv_model: str | None
    regimes: int | Literal["auto"] | None
    criterion: str | None
    max_regimes: int | None
    start: ModelSource | None
    last_s: float | None
    starts: int | None
    init: str | None
    particles: int | None
    iterations: int | None
    seed: int
    progress: Progress


def fit(logs: Sequence[Log], **options: Unpack[_FitOptions]) -> Model:
    """Learn a model from logs. The options are the flags of `packtwin fit`, with `start` for `--from`.

    Raises PacktwinError for logs that cannot be fitted, and for an option that would have no effect.
    """
    return fit_with_report(logs, **options)[0]


def fit_with_report(logs: Sequence[Log], **options: Unpack[_FitOptions]) -> tuple[Model, dict[str, Any]]:
    """As `fit`, with the report that `packtwin fit --json` prints."""
    from estimator.learning import catalogue  # scipy takes a while to import, and estimating does not need it

    fitted = catalogue.fit(logs, **options)
    return fitted.model, fitted.report


class Estimator:
    """One battery's running estimate. The numbers are the same however its samples are split over calls.

    A bad sample raises nothing: it is dealt with by a rule, and reported by `take_events`.
    """

    def __init__(
        self,
        model: ModelSource,
        *,
        series: int | None = None,
        capacity_ah: float | None = None,
        initial_soc: float | None = None,
        filter: str = "rbpf",
        particles: int | None = None,
        seed: int = 0,
    ) -> None:
        """`model` is a model, a model file or a bundled name. Raises PacktwinError for an argument out of range."""
        sized = as_model(model).resized(series=series, capacity_ah=capacity_ah)
        self._battery = battery.Estimator(sized, filter=filter, initial_soc=initial_soc, particles=particles, seed=seed)

    def step(
        self,
        time_s: float,
        current_a: float,
        voltage_v: float,
        temperature_c: float | None = None,
        cell_voltages_v: Sequence[float] | Floats | None = None,
    ) -> Estimate:
        """Take one sample. Its current is positive on charge, and is the mean since the sample before."""
        if isinstance(time_s, np.datetime64 | np.timedelta64):
            time_s = as_floats("time_s", time_s).item()
        return self._battery.step(time_s, current_a, voltage_v, temperature_c, cell_voltages_v)

    def feed(self, log: Log, *, progress: Progress = silent) -> Estimates:
        """Take many samples, and give a row for each. A log's `soc_ref` is never looked at."""
        check_type("the log", log, Samples, "a Log, such as read_log(path) gives")
        return self._battery.feed(log.samples() if isinstance(log, Log) else log, progress=progress)

    def cells(self) -> dict[str, Any] | None:
        """The SoC and capacity of each stage, as on the `cells` topic. None if there have been no cell voltages."""
        return self._battery.cells()

    def take_events(self) -> list[Event]:
        """The events since the last call."""
        return self._battery.take_events()


def estimate(
    log: Log,
    model: ModelSource,
    *,
    series: int | None = None,
    capacity_ah: float | None = None,
    initial_soc: float | None = None,
    filter: str = "rbpf",
    particles: int | None = None,
    seed: int = 0,
    progress: Progress = silent,
) -> Estimates:
    """Estimate a whole log, as `packtwin estimate` does."""
    estimator = Estimator(
        model,
        series=series,
        capacity_ah=capacity_ah,
        initial_soc=initial_soc,
        filter=filter,
        particles=particles,
        seed=seed,
    )
    return estimator.feed(log, progress=progress)
