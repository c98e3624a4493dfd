"""The public calls that are simpler than the parts behind them. `packtwin/__init__.pyi` lists all that is public."""

import copy
import functools
import logging
import math
from collections import deque
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Literal, TypedDict, Unpack

import numpy as np

from estimator.learning.online.learner import make_estimator
from estimator.results import Estimate, Estimates, Event
from twin.arguments import check_type
from twin.arrays import Floats
from twin.logs.log import Log, Samples, as_floats
from twin.logs.reading.gaps import where_voltage_is_known
from twin.models.model import Model
from twin.models.model_file import ModelSource, as_model
from twin.models.series import first_usable
from twin.models.tailoring import Nameplate, Tailored, tailor
from twin.progress import Progress, silent

_LOG = logging.getLogger("packtwin")
_MOST_EARLY_CALLS = 10_000  # whose samples wait for the first voltage. Earlier ones are forgotten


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

    if "ocv" in options:
        options["ocv"] = where_voltage_is_known(options["ocv"])
    fitted = catalogue.fit(where_voltage_is_known(logs), **options)
    return fitted.model, fitted.report


class Estimator:
    """One battery's running estimate. The numbers are the same however its samples are split over calls.

    A bad sample raises nothing: it is dealt with by a rule, and reported by `take_events`. The exception is a
    family's first usable voltage, which must settle the number in series or fit the one given. If it does not,
    PacktwinError is raised and the call has taken nothing.
    """

    def __init__(
        self,
        model: ModelSource,
        *,
        series: int | None = None,
        capacity_ah: float | None = None,
        full_v: float | None = None,
        empty_v: float | None = None,
        learn: bool | None = None,
        initial_soc: float | None = None,
        filter: str = "rbpf",
        particles: int | None = None,
        seed: int = 0,
    ) -> None:
        """`model` is a family such as "lfp", a bundled name, a model or a model file.

        With `learn`, which is the default for a family, the model is refitted to the battery inside `step` and
        `feed`. Such a call takes some tenths of a second.

        Raises PacktwinError for an argument that is out of range, or that a family needs and is not given.
        """
        tailored = tailor(as_model(model), Nameplate(series, capacity_ah, full_v, empty_v, learn), filter)
        self._build = functools.partial(
            make_estimator, learn=tailored.learn, filter=filter, initial_soc=initial_soc, particles=particles, seed=seed
        )
        self._battery = self._build(tailored.stand_in)
        self._unsettled = tailored if tailored.awaits_voltage else None
        self._early: deque[Samples] = deque(maxlen=_MOST_EARLY_CALLS)
        _tell(tailored)

    @property
    def model(self) -> Model:
        """The model in use, at the battery's size: its own, once that has been learned. `save_model` takes it.

        A family `needs` its series until a voltage has settled it.
        """
        return self._battery.model if self._unsettled is None else self._unsettled.model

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
        if self._unsettled is not None:
            row = [[time_s], [current_a], [voltage_v], [math.nan if temperature_c is None else temperature_c]]
            values = as_floats("a sample", row)
            cells_v = None if cell_voltages_v is None else as_floats("a sample", cell_voltages_v).reshape(1, -1)
            if not self._settle(self._unsettled, Samples(values[0], values[1], values[2], values[3], cells_v)):
                return self._battery.step(time_s, current_a, math.nan, temperature_c)._replace(energy_wh=math.nan)
        return self._battery.step(time_s, current_a, voltage_v, temperature_c, cell_voltages_v)

    def feed(self, log: Log, *, progress: Progress = silent) -> Estimates:
        """Take many samples, and give a row for each. A log's `soc_ref` is never looked at."""
        check_type("the log", log, Samples, "a Log, such as read_log(path) gives")
        samples = log.samples() if isinstance(log, Log) else log
        if self._unsettled is not None and not self._settle(self._unsettled, samples):
            unknown = np.full(len(samples), math.nan)
            counted = self._battery.feed(replace(samples, voltage_v=unknown, cell_voltages_v=None), progress=progress)
            return replace(counted, energy_wh=unknown)
        return self._battery.feed(samples, progress=progress)

    def _settle(self, unsettled: Tailored, samples: Samples) -> bool:
        """Whether the battery's size is known with these samples. If not, they are kept until it is."""
        if first_usable(samples) is None:
            if unsettled.lacks_series:
                self._early.append(copy.deepcopy(samples))  # the caller may fill its arrays again
            return not unsettled.lacks_series
        tailored = unsettled.settled(samples)
        if unsettled.lacks_series:
            self._battery = self._build(tailored.model)
            while self._early:
                self._battery.feed(self._early.popleft())
        self._unsettled = None
        _tell(tailored)
        return True

    def sync(self, soc: float) -> None:
        """Say that the SoC, from 0 to 1, is this now. The capacity and all else that was learned are kept."""
        self._battery.sync(soc)

    def cells(self) -> dict[str, Any] | None:
        """The SoC and capacity of each stage, as on the `cells` topic. None if there have been no cell voltages."""
        return self._battery.cells()

    def learning(self) -> dict[str, Any]:
        """How far learning has come: `learning`, `learned_share` and `learning_advice`, as on the `soc` topic."""
        return self._battery.learning()

    def take_events(self) -> list[Event]:
        """The events since the last call."""
        return self._battery.take_events()


def _tell(tailored: Tailored) -> None:
    for notice in tailored.notices:
        _LOG.warning(notice.message)


def estimate(
    log: Log,
    model: ModelSource,
    *,
    series: int | None = None,
    capacity_ah: float | None = None,
    full_v: float | None = None,
    empty_v: float | None = None,
    learn: bool | None = None,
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
        full_v=full_v,
        empty_v=empty_v,
        learn=learn,
        initial_soc=initial_soc,
        filter=filter,
        particles=particles,
        seed=seed,
    )
    return estimator.feed(log, progress=progress)
