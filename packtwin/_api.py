"""The public calls that are simpler than the parts behind them. `packtwin/__init__.pyi` lists all that is public."""

import copy
import functools
import logging
import math
from collections import deque
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Literal, TypedDict, Unpack

import numpy as np
from numpy.typing import ArrayLike

from estimator.filters.comparison.custom.interface import CustomFilter
from estimator.filters.comparison.custom.loading import load_filter
from estimator.forecast.asking import Future
from estimator.forecast.result import Forecast, PowerLimits
from estimator.learning.pipeline import make_estimator
from estimator.results import OF_THE_SERIES, Estimate, Estimates, Event, StandingFault
from estimator.stops import Stops
from twin.arguments import check_type
from twin.arrays import Floats
from twin.errors import PacktwinError
from twin.logs.log import Log, Samples, as_floats
from twin.logs.reading.gaps import where_voltage_is_known
from twin.models.battery_state import BatteryState
from twin.models.model import Model
from twin.models.model_file import ModelSource, as_model
from twin.models.series import first_usable
from twin.models.tailoring import Nameplate, Tailored, tailor
from twin.progress import Progress, silent

if TYPE_CHECKING:
    from simulator.pack import Pack
    from simulator.planning import Source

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
    """Learn a model from logs, as `packtwin fit` does.

    Args:
        logs: Logs of one battery in use.
        ocv: Logs of slow charges or discharges, which give the open-circuit voltage.
        capacity_ah: The whole battery's capacity in Ah. By default it is inferred.
        series: The number of cells in series. One cell, or a log with cell voltages, needs none.
        initial_soc: The state of charge, from 0 to 1, at which logs without `soc_ref` start.
        kind: "circuit" or "linear". By default that of `start` or `method`, or else "circuit".
        method: "reference" (the default), "2rc" for a circuit, or "mcem", "mcem-map" or "gibbs" for a linear model.
        ocv_model: The form of a circuit's open-circuit voltage: "table" (the default) or "combined+3".
        regimes: The number of regimes, or "auto" to fit each number and choose one.
        criterion: How "auto" chooses: "bic" (the default), "aic", "slope", "cv" or "cv-odd-even".
        max_regimes: The most regimes that "auto" tries.
        start: Relearn from this `Model`, bundled model or model file. It is `--from` on the command line.
        last_s: Learn from only the last so many seconds of each log.
        starts: For a linear model, how many starts to try, or Gibbs chains to run.
        init: For a linear model, how starts are made: "nested" or "independent". By default both in turn.
        particles: The number of particles for "mcem", "mcem-map" and "gibbs".
        iterations: For a linear model, the most iterations of each start, or a chain's length.
        seed: The same seed gives the same model.
        progress: Called now and then with the name of a stage, and the share of it that is done.

    Raises PacktwinError for logs that cannot be fitted, and for an option that would have no effect.
    """
    return fit_with_report(logs, **options)[0]


def fit_with_report(logs: Sequence[Log], **options: Unpack[_FitOptions]) -> tuple[Model, dict[str, Any]]:
    """Give a model, and the report that `packtwin fit --json` prints.

    Args:
        logs: Logs of one battery in use.

    The other arguments are those of `fit`.
    """
    from estimator.learning import catalogue  # scipy takes a while to import, and estimating does not need it

    if "ocv" in options:
        options["ocv"] = where_voltage_is_known(options["ocv"])
    fitted = catalogue.fit(where_voltage_is_known(logs), **options)
    return fitted.model, fitted.report


class Estimator:
    """One battery's running estimate. The numbers are the same however its samples are split over calls.

    A bad sample raises nothing: it is dealt with by a rule, and reported by `take_events`. The exception is a
    family's first usable voltage, which must settle the number in series or fit the one given. If it does not,
    PacktwinError is raised and the call has taken nothing. A `CustomFilter` that fails raises it too.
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
        filter: str | type[CustomFilter] = "rbpf",
        particles: int | None = None,
        seed: int = 0,
        reserve_soc: float | None = None,
        min_v: float | None = None,
        max_v: float | None = None,
    ) -> None:
        """Start an estimate.

        Args:
            model: A family ("lfp", "nmc" or "other"), a bundled model's name, a `Model`, or the path of a model file.
            series: The number of cells in series. By default the model's, or for a family what the voltage shows.
            capacity_ah: The whole battery's rated capacity in Ah. A family needs it.
            full_v: The whole battery's voltage in V at 100 %. The family "other" needs it.
            empty_v: The whole battery's voltage in V at 0 %. The family "other" needs it.
            learn: Whether to learn the battery's own model from its samples. By default only a family does.
            initial_soc: The state of charge at the first sample, from 0 to 1, if it is known.
            filter: "rbpf", one of the filters for comparison that `packtwin estimate --help` lists, or your own:
                a subclass of `CustomFilter`, or its name as "module:Class" or "file.py:Class".
            particles: The number of particles, if not the filter's own.
            seed: The same seed gives the same estimates.
            reserve_soc: The state of charge, from 0 to 1, at which this battery's discharge is stopped.
            min_v: The whole battery's voltage in V at which it is stopped. By default the model's.
            max_v: The voltage in V at which its charge is stopped. By default the model's.

        Raises PacktwinError for an argument that is out of range, or that a family needs and is not given.
        """
        filter = load_filter(filter)
        tailored = tailor(as_model(model), Nameplate(series, capacity_ah, full_v, empty_v, learn), filter)
        self._build = functools.partial(
            make_estimator, learn=tailored.learn, filter=filter, initial_soc=initial_soc, particles=particles, seed=seed
        )
        self._stops = Stops(reserve_soc, min_v, max_v)
        self._battery = self._build(tailored.stand_in)
        self._battery.stops = Stops(reserve_soc) if tailored.lacks_series else self._stops
        self._unsettled = tailored if tailored.awaits_voltage else None
        self._early: deque[Samples] = deque(maxlen=_MOST_EARLY_CALLS)
        _tell(tailored)

    @property
    def model(self) -> Model:
        """The model in use, at the battery's size: its own, once that has been learned. `save_model` takes it.

        A family `needs` its series until a voltage has settled it.
        """
        return self._battery.own_model() if self._unsettled is None else self._unsettled.model

    def step(
        self,
        time_s: float,
        current_a: float,
        voltage_v: float,
        temperature_c: float | None = None,
        cell_voltages_v: Sequence[float] | Floats | None = None,
    ) -> Estimate:
        """Take one sample, and give the estimate after it.

        Args:
            time_s: The sample's time in seconds, on any clock.
            current_a: The whole battery's current in A: positive on charge, and the mean since the sample before.
            voltage_v: The whole battery's voltage in V, or NaN if it was not measured.
            temperature_c: The cells' temperature in °C, if it is measured.
            cell_voltages_v: The voltage in V of each cell in series, if they are measured.
        """
        if isinstance(time_s, np.datetime64 | np.timedelta64):
            time_s = as_floats("time_s", time_s).item()
        if self._unsettled is not None:
            row = [[time_s], [current_a], [voltage_v], [math.nan if temperature_c is None else temperature_c]]
            values = as_floats("a sample", row)
            cells_v = None if cell_voltages_v is None else as_floats("a sample", cell_voltages_v).reshape(1, -1)
            if not self._settle(self._unsettled, Samples(values[0], values[1], values[2], values[3], cells_v)):
                unknown: dict[str, Any] = dict.fromkeys(OF_THE_SERIES, math.nan)
                return self._battery.step(time_s, current_a, math.nan, temperature_c)._replace(**unknown)
        return self._battery.step(time_s, current_a, voltage_v, temperature_c, cell_voltages_v)

    def feed(self, log: Log, *, progress: Progress = silent) -> Estimates:
        """Take many samples, and give a row for each.

        Args:
            log: The samples that follow those taken so far. Its `soc_ref` is never looked at.
            progress: Called now and then with the name of a stage, and the share of it that is done.
        """
        check_type("the log", log, Samples, "a Log, such as read_log(path) gives")
        samples = log.samples() if isinstance(log, Log) else log
        if self._unsettled is not None and not self._settle(self._unsettled, samples):
            unknown = np.full(len(samples), math.nan)
            counted = self._battery.feed(replace(samples, voltage_v=unknown, cell_voltages_v=None), progress=progress)
            return replace(counted, **dict.fromkeys(OF_THE_SERIES, unknown))
        return self._battery.feed(samples, progress=progress)

    def _settle(self, unsettled: Tailored, samples: Samples) -> bool:
        """Whether the battery's size is known with these samples. If not, they are kept until it is."""
        if first_usable(samples) is None:
            if unsettled.lacks_series:
                self._early.append(copy.deepcopy(samples))  # the caller may fill its arrays again
            return not unsettled.lacks_series
        tailored = unsettled.settled(samples)
        if unsettled.lacks_series:
            self._stops.of_a_cell(tailored.model)
            self._battery = self._build(tailored.model)
            self._battery.stops = self._stops
            while self._early:
                self._battery.feed(self._early.popleft())
        self._unsettled = None
        _tell(tailored)
        return True

    def sync(self, soc: float) -> None:
        """Set the state of charge. The capacity and all else that was learned are kept.

        Args:
            soc: The state of charge now, from 0 to 1.
        """
        self._battery.sync(soc)

    def draw_states(self, count: int = 100, *, seed: int = 0) -> list[BatteryState]:
        """Batteries that fit the samples so far, each with a weight. Together they are the estimator's belief.

        Args:
            count: How many to draw.
            seed: The same seed gives the same draws. Drawing does not change the estimate.
        """
        return self._battery.draw_states(count, seed)

    def forecast(
        self,
        after_s: ArrayLike,
        current_a: ArrayLike | None = None,
        *,
        power_w: ArrayLike | None = None,
        temperature_c: ArrayLike | None = None,
        min_v: float | None = None,
        max_v: float | None = None,
        reserve_soc: float | None = None,
    ) -> Forecast:
        """What the battery will do under a current or a power. It changes nothing, and repeats exactly.

        Args:
            after_s: Rising times, in seconds after the last sample.
            current_a: The whole battery's current in A, positive on charge: one number, or for each time the mean over
                the interval that ends there.
            power_w: In its place, the power in W.
            temperature_c: The cells' temperature in °C, as one number or one for each time. By default the last one.
            min_v: The whole battery's voltage in V at which a discharge stops. By default the estimator's.
            max_v: The voltage in V at which a charge stops. By default the estimator's, for a load that charges.
            reserve_soc: The state of charge, from 0 to 1, at which a discharge stops. By default the estimator's.

        Raises PacktwinError for an impossible question.
        """
        return self._future().forecast(after_s, current_a, power_w, temperature_c, min_v, max_v, reserve_soc)

    def power_limits(
        self, duration_s: float = 10.0, min_v: float | None = None, max_v: float | None = None
    ) -> PowerLimits:
        """The steady powers that the battery can give and take from now on, by its voltage and its charge alone.

        Args:
            duration_s: For how many seconds.
            min_v: The whole battery's lowest voltage in V. By default the estimator's.
            max_v: Its highest voltage in V. By default the estimator's.
        """
        return self._future().power_limits(duration_s, min_v, max_v)

    def to_pack(self, scenario: "Source | None" = None, *, seed: int | None = None) -> "Pack":
        """A simulated battery in this one's present state: the middle of what the estimator believes.

        Args:
            scenario: A scenario's layout, spreads, surroundings and sensors. By default the cells are equal.
            seed: The same seed gives the same cells and the same noise.
        """
        from simulator.pack import Pack  # estimating does not need the simulator

        return Pack({} if scenario is None else scenario, seed, state=self._future().middle_state())

    def _future(self) -> Future:
        if self._unsettled is not None and self._unsettled.lacks_series:
            raise PacktwinError("the number of cells in series is not known yet. Give a voltage first, or series.")
        return Future(self._battery.situation())

    def cells(self) -> dict[str, Any] | None:
        """The SoC and capacity of each stage, as on the `cells` topic. None if there have been no cell voltages."""
        return self._battery.cells()

    def learning(self) -> dict[str, Any]:
        """How far learning has come: `learning`, `learned_share` and `learning_advice`, as on the `soc` topic."""
        return self._battery.learning()

    def take_events(self) -> list[Event]:
        """The events since the last call."""
        return self._battery.take_events()

    def faults(self) -> list[StandingFault]:
        """What is wrong now, the most urgent first."""
        return self._battery.faults()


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
    filter: str | type[CustomFilter] = "rbpf",
    particles: int | None = None,
    seed: int = 0,
    reserve_soc: float | None = None,
    min_v: float | None = None,
    max_v: float | None = None,
    progress: Progress = silent,
) -> Estimates:
    """Estimate a whole log, as `packtwin estimate` does.

    Args:
        log: The battery's samples. Its `soc_ref` is never looked at.
        progress: Called now and then with the name of a stage, and the share of it that is done.

    The other arguments are those of `Estimator`.
    """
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
        reserve_soc=reserve_soc,
        min_v=min_v,
        max_v=max_v,
    )
    return estimator.feed(log, progress=progress)
