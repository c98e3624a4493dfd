"""`Pipeline`: one battery's samples in, its estimates out. Files, the bus and the public API all go through it.

    samples → intake → filter → stages → outlook → estimates
                 └────────────────┴─────────┴─ notes → events

Each part is one compiled call, for one sample or for thousands. What the parts remember is in `knowledge`.
"""

import contextlib
import math
import time
from collections import Counter
from collections.abc import Iterable, Sequence
from numbers import Integral, Real
from typing import Any, ClassVar

import numpy as np

from estimator import present
from estimator.block import Block, scratch_block
from estimator.events import Note
from estimator.filters.base import Input, Output
from estimator.filters.belief import clip
from estimator.filters.catalogue import MAX_PARTICLES, is_custom, make_filter
from estimator.filters.circuit.filter import CircuitFilter
from estimator.filters.comparison.custom.failures import FilterFailedError
from estimator.filters.mixture import NORMAL_95
from estimator.forecast.situation import Situation
from estimator.intake import screening as intake
from estimator.intake.clock import first_s
from estimator.intake.screening import Sample, Step
from estimator.knowledge import SYNC_SD, Knowledge
from estimator.outlook import ahead
from estimator.outlook import report as outlook
from estimator.outlook.battery import ALL_USABLE, Usable
from estimator.records import State
from estimator.results import Estimate, Estimates, Event, Field, StandingFault, as_estimates, as_fields
from estimator.stages.stages import Stages
from estimator.stops import Stops
from twin.arrays import Floats
from twin.errors import PacktwinError
from twin.logs.log import Samples
from twin.logs.unix_time import MOST_SECONDS, SECONDS, unix_unit
from twin.models.battery_state import BatteryState
from twin.models.model import Model
from twin.progress import Progress, silent

_BLOCK = 8192  # samples at a time: the working arrays stay in the cache, and progress can be shown
_NO_CELLS = np.empty((0, 0))
# Looking up an enum's member takes as long as a step of the intake, so those that every message needs are kept here.
_TIME_S, _ROWS, _COUNTED_SOC, _COUNTED_TO_S = map(int, (Sample.TIME_S, Step.ROWS, Step.COUNTED_SOC, Step.COUNTED_TO_S))
_CHARGED_WH, _DISCHARGED_WH = int(Step.CHARGED_WH), int(Step.DISCHARGED_WH)
_MOST_DRAWS = 100_000
STAND_IN_FILTER = "coulomb"
"""It takes the place of a user's filter wherever the samples are made up."""


class Pipeline:
    """One battery's running estimate. The numbers are the same however its samples are split over calls.

    Bad samples raise nothing: each is dealt with by a rule, and reported by `take_events`. An estimator serves
    one thread at a time, and different estimators run side by side. If a user's filter fails, the samples in hand
    are still taken, and FilterFailedError is raised after them.
    """

    learns: ClassVar[bool] = False
    """Whether the filter may learn a family's curve."""

    def __init__(
        self,
        model: Model,
        *,
        filter: str = "rbpf",
        initial_soc: float | None = None,
        particles: int | None = None,
        seed: int = 0,
    ) -> None:
        """Raises PacktwinError for a filter that does not suit the model, or an argument out of range."""
        self._known = Knowledge(
            model, filter, initial_soc=initial_soc, particles=particles, seed=seed, learn=self.learns
        )
        self._correct_every = 1
        self.filter_s = 0.0
        """The time that the filter itself has taken so far."""
        self.residuals_v: list[Floats] | None = None
        """If it is set to a list, that gets the whole battery's voltage residuals, in pieces."""
        self.reports_failures = False
        """If it is set, a failure of a user's filter is a `filter_failed` event, and raises nothing."""
        self._failures: list[tuple[float, FilterFailedError]] = []  # each with its time, until its block is done
        first = Block(1)
        self._report(first, ALL_USABLE)
        self._known.latest[:] = first.table

    def step(
        self,
        time_s: float,
        current_a: float,
        voltage_v: float,
        temperature_c: float | None = None,
        cell_voltages_v: Sequence[float] | Floats | None = None,
    ) -> Estimate:
        """Take one sample. Raises PacktwinError only for a value that is not a number at all, or a user's filter."""
        one = scratch_block(1)
        try:
            one.samples[0] = time_s, current_a, voltage_v, math.nan if temperature_c is None else temperature_c
            cells_v = None if cell_voltages_v is None else np.array(cell_voltages_v, dtype=float).reshape(1, -1)
        except (TypeError, ValueError, OverflowError) as error:
            raise PacktwinError(f"a sample must hold numbers: {error}.") from error
        if one.samples[0, _TIME_S] >= MOST_SECONDS:
            one.samples[:, _TIME_S] = self._in_seconds(one.samples[:, _TIME_S])
        self._run(one, cells_v, _NO_CELLS)
        return Estimate(*self.latest().values())

    def answer(self, samples: Floats, cells_v: Floats | None, lasts: Sequence[int]) -> list[dict[str, Any]]:
        """Take rows of `Sample`, timed in seconds. Gives `latest` and `tally` as they were after the rows `lasts`."""
        answers = []
        for part in self._parts(samples[:, _TIME_S]):
            first, end = part.start, part.stop
            block = scratch_block(end - first)
            block.samples[:] = samples[part]
            self._run(block, None if cells_v is None else cells_v[part], _NO_CELLS)
            for last in lasts:
                if first <= last < end:
                    answer = as_fields(block.table[last - first].tolist())
                    answer["net_charge_ah"] = (
                        block.steps.item(last - first, _COUNTED_SOC) * self._known.model.capacity_ah
                    )
                    answer["counted_to_s"] = block.steps.item(last - first, _COUNTED_TO_S)
                    answer["charged_wh"] = block.steps.item(last - first, _CHARGED_WH)
                    answer["discharged_wh"] = block.steps.item(last - first, _DISCHARGED_WH)
                    answers.append(answer)
        return answers

    def feed(self, samples: Samples, *, progress: Progress = silent) -> Estimates:
        """Take many samples, and give a row for each."""
        count, cells_v = len(samples), samples.cell_voltages_v
        table = np.empty((count, len(Field)))
        has_stages = self._known.stages is not None or (cells_v is not None and self._are_stages(cells_v))
        cell_soc = np.full((count, self._known.model.series), math.nan) if has_stages else None
        time_s = self._in_seconds(samples.time_s) if (samples.time_s >= MOST_SECONDS).any() else samples.time_s
        columns = (time_s, samples.current_a, samples.voltage_v, samples.temperature_c)
        for part in self._parts(time_s):
            block = Block(len(table[part]))
            for place, column in enumerate(columns):
                if column is not None:
                    block.samples[:, place] = column[part]
            own_cells_v = None if cells_v is None else np.require(cells_v[part], requirements="W")
            self._run(block, own_cells_v, _NO_CELLS if cell_soc is None else cell_soc[part])
            table[part] = block.table
            progress("Estimating", part.stop / count)
        return as_estimates(table, cell_soc)

    def _in_seconds(self, times: Floats) -> Floats:
        """Times since 1970 in a finer unit, which their size gives away."""
        units = [unix_unit(stamp) if stamp < math.inf else SECONDS for stamp in times.tolist()]
        name = next((unit.name for unit in units if unit is not SECONDS), None)
        if name and not self._known.journal.counts["time_unit"]:
            self._known.journal.add(
                Event("time_unit", f"The times are taken for {name} since 1970, and given in seconds.")
            )
        return np.asarray(times / np.array([unit.per_second for unit in units]))

    def _parts(self, time_s: Floats) -> Iterable[slice]:
        """The blocks in which samples are taken. The next is asked for only when the last is done."""
        if 0 < len(time_s) <= _BLOCK:
            return (slice(0, len(time_s)),)
        return (slice(first, min(first + _BLOCK, len(time_s))) for first in range(0, len(time_s), _BLOCK))

    def _run(self, block: Block, cells_v: Floats | None, cell_soc: Floats) -> None:
        known = self._known
        arrays = block.samples, block.rows, block.steps, block.notes
        unusual = intake.screen(known.intake, known.clock, known.sensors, self._correct_every, *arrays)
        self._follow(block, unusual, cells_v, cell_soc)

    def _follow(self, block: Block, unusual: bool, cells_v: Floats | None, cell_soc: Floats) -> None:
        """Take the intake's rows. If they are `unusual`, some sample needs the filter as it is at that point."""
        known = self._known
        steps, first = block.steps, 0
        cells_v = _NO_CELLS if cells_v is None else self._admit(cells_v, block)
        if known.stages is not None:
            cells_v = known.stages.typify(cells_v, steps, block.rows, block.notes)
        began = time.perf_counter()
        for step in np.flatnonzero(steps[:, Step.WOKE] + steps[:, Step.WRAPPED_S]).tolist() if unusual else ():
            first = self._filter_to(block, first, step)
            if steps[step, Step.WRAPPED_S]:  # it has counted a huge charge that never flowed
                known.filter = known.new_filter(None)
            if steps[step, Step.WOKE]:
                self._try_waking(steps[step])
        self._filter_to(block, first, -1)
        self.filter_s += time.perf_counter() - began
        if self.residuals_v is not None:
            self.residuals_v.append(block.residual_v() * known.model.series)
        self._conclude(block, cells_v, cell_soc)
        known.latest[0] = block.table[-1]
        if self._failures:
            self._tell_failure()

    def _tell_failure(self) -> None:
        known = self._known
        (time_s, failure), self._failures = self._failures[0], []
        when = f" at {time_s:.10g} s" if math.isfinite(time_s) else ""
        message = f"the filter {known.filter_name} failed{when}: {failure}"
        if not self.reports_failures:
            raise FilterFailedError(message) from failure.__cause__
        known.journal.add_failure(message, time_s, known.elapsed_s)

    def _filter_to(self, block: Block, first: int, sample: int) -> int:
        """Run the filter from a row to the last of a sample's. Returns the next row."""
        end = int(block.steps.item(sample, _ROWS))
        if first < end:
            try:
                self._known.filter.run(block.rows[first:end], block.outputs[first:end])
            except FilterFailedError as failure:
                taken_by = np.searchsorted(block.steps[:, _ROWS], first + failure.row, side="right")
                self._failures.append((block.samples.item(int(taken_by), _TIME_S), failure))
        return end

    def _try_waking(self, step: Floats) -> None:
        """The first sample after a gap may yet prove to have a wild time, so only a copy of the filter takes it."""
        c_rate, voltage_v, temperature_c = step[Step.WOKE_C_RATE : Step.WOKE_SOC]
        gap = step[Step.COMING_GAP_S], math.nan, math.nan, temperature_c
        outputs = np.empty((2, len(Output)))
        rows = np.array([gap, (0.0, c_rate, voltage_v + step[Step.SKEW_V], temperature_c)])
        with contextlib.suppress(FilterFailedError):  # it is told if the filter itself fails on these rows
            self._known.filter.copy().run(rows, outputs)
        step[Step.WOKE_SOC : Step.WOKE_HIGH + 1] = outputs[1, : Output.REGIME]

    def _admit(self, cells_v: Floats, block: Block) -> Floats:
        """The cell voltages, if they are those of the model's stages."""
        known = self._known
        if self._are_stages(cells_v):
            known.stages = known.stages or Stages(known.model)
            return cells_v
        if cells_v.shape[1] != known.model.series:
            block.notes[:, Note.CELL_COUNT] = cells_v.shape[1] * np.isfinite(cells_v).any(axis=1)
        return _NO_CELLS

    def _conclude(self, block: Block, cells_v: Floats, cell_soc: Floats) -> None:
        if (stages := self._known.stages) is None:
            self._report(block, ALL_USABLE)
        else:
            stages.track(cells_v, block.steps, block.rows, block.outputs, block.notes, block.windows, cell_soc)
            self._report(block, block.windows, cells_v)

    def _report(self, block: Block, windows: Floats, cells_v: Floats = _NO_CELLS) -> None:
        known = self._known
        samples, steps, notes = block.samples, block.steps, block.notes
        arrays = known.limits, samples, cells_v, steps, block.rows, block.outputs, windows, notes, block.table
        if outlook.report(known.outlook, known.curves, known.model.voltage_range_v, known.cell_stops, *arrays):
            known.journal.read(notes, samples[:, Sample.TIME_S], steps[:, Step.ELAPSED_S])

    def _are_stages(self, cells_v: Floats) -> bool:
        return bool(cells_v.shape[1] == self._known.model.series > 1)

    def latest(self) -> dict[str, Any]:
        """The last estimate, as the fields of a `soc` message."""
        return as_fields(self._known.latest.tolist()[0])

    def cells(self) -> dict[str, Any] | None:
        """The fields of a `cells` message, or None if no sample has had cell voltages."""
        known = self._known
        if known.stages is None:
            return None
        summary = known.stages.summary(float(known.outlook["capacity"][0]) * known.model.capacity_ah)
        return summary and {"time_s": self.latest()["time_s"]} | summary

    def resistance_ohm(self) -> float | None:
        """The whole battery's, to 10 s at C/2, half full and at 20 °C. None if the filter has not measured it."""
        return self._known.filter.resistance_ohm()

    def own_model(self) -> Model:
        """The battery's own model, where that is learned, and otherwise `model`."""
        return self._known.model

    def draw_states(self, count: int, seed: int) -> list[BatteryState]:
        """Batteries that fit the samples so far. Raises PacktwinError for a count or a seed out of range."""
        seed = _whole("seed", seed, 2**63, 0)
        return present.draw_states(self._known, _whole("count", count, _MOST_DRAWS), seed)

    def situation(self) -> Situation:
        """Where a forecast starts."""
        return present.situation(self._known)

    def learning(self) -> dict[str, Any]:
        """How far the battery's own model has been learned, as fields of a `soc` message."""
        return {"learning": "off", "learned_share": 0.0, "learning_advice": None}

    def take_events(self) -> list[Event]:
        """The events since the last call: the newest thousand, if there are more."""
        return self._known.journal.take()

    def faults(self) -> list[StandingFault]:
        """What is wrong now, the most urgent first."""
        return present.standing_faults(self._known)

    def meter(self) -> dict[str, float]:
        """The energy that has gone in and out, as fields of a `soc` message."""
        return {name: self._known.outlook[name].item() for name in ("charged_wh", "discharged_wh")}

    def set_meter(self, charged_wh: float, discharged_wh: float) -> None:
        """Count the energy in `answer` on from these readings."""
        self._known.outlook["charged_wh"], self._known.outlook["discharged_wh"] = charged_wh, discharged_wh

    @property
    def event_counts(self) -> Counter[str]:
        """How often each kind of event has come about, even where it was too frequent to be told each time."""
        return self._known.journal.counts.copy()

    @property
    def model(self) -> Model:
        """The model that the filter runs on."""
        return self._known.model

    @property
    def correct_every(self) -> int:
        """Above 1, only one voltage in so many is used, charge is counted between, and the status is `degraded`."""
        return self._correct_every

    @correct_every.setter
    def correct_every(self, samples: int) -> None:
        self._correct_every = _whole("correct_every", samples, 1_000_000)

    @property
    def stops(self) -> Stops:
        """Where the owner's battery stops. It is no part of `state`. Setting impossible ones raises PacktwinError."""
        return self._known.stops

    @stops.setter
    def stops(self, stops: Stops) -> None:
        self._known.set_stops(stops)

    @property
    def particles(self) -> int:
        """The filter's number of particles: zero for one without any."""
        return self._known.filter.particles

    @property
    def fewest_particles(self) -> int:
        """The fewest particles with which the filter still works well."""
        return self._known.filter.fewest_particles

    def set_particles(self, particles: int) -> None:
        """Go on with another number of particles. A filter without any ignores this."""
        if self.particles and particles != self.particles:
            self._known.filter.set_particles(_whole("particles", particles, MAX_PARTICLES))

    def sync(self, soc: float) -> None:
        """Say that the usable SoC, from 0 to 1, is this now. The capacity and all else that was learned are kept."""
        known = self._known
        if not (isinstance(soc, Real) and 0.0 <= soc <= 1.0):
            raise PacktwinError(f"soc is {soc!r}, and must be a number from 0 to 1.")
        mean_soc = clip(float(np.interp(soc, (0.0, 1.0), known.window[0, : Usable.FULL + 1])))
        known.set_soc(mean_soc, SYNC_SD)
        outlook.set_soc(known.outlook, mean_soc, NORMAL_95 * SYNC_SD)
        known.latest[:] = self._reported_anew()

    @property
    def can_be_taught(self) -> bool:
        """Whether `pupil` and `learn_from` work with this filter."""
        return isinstance(self._known.filter, CircuitFilter)

    def pupil(self, back_s: float) -> "Pipeline":
        """An estimator for samples that begin so long ago. It knows what this one has learned, and not the SoC."""
        known = self._known
        assert isinstance(known.filter, CircuitFilter)
        pupil, taught = type(self)(known.model), known.filter.copy()
        taught.turn_back(back_s)
        pupil._known.filter = taught
        return pupil

    def learn_from(self, state: State, since_s: float) -> None:
        """Take what a `pupil` has learned from samples that ended so long ago. The SoC and all counts stay.

        Raises PacktwinError, and changes nothing, if its `state` is damaged, or would spoil a measured capacity.
        """
        known = self._known
        pupil = type(self)(known.model)
        pupil.restore(state)
        assert isinstance(known.filter, CircuitFilter)
        assert isinstance(pupil._known.filter, CircuitFilter)
        known.filter.learn_from(pupil._known.filter, since_s)
        block = self._at_last_sample()  # with a gap of no length, which has the filter say what it now believes
        block.rows[0], block.steps[0, _ROWS] = 0.0, 1
        block.rows[0, [Input.C_RATE, Input.VOLTAGE_V, Input.TEMPERATURE_C]] = math.nan
        block.steps[0, Step.ELAPSED_S] = known.elapsed_s
        self._filter_to(block, 0, 0)
        self._report(block, known.window)
        known.latest[:] = block.table

    def clock_began_s(self) -> float:
        """The time of the first sample on the battery's present clock. NaN before any."""
        return first_s(self._known.clock)

    def _at_last_sample(self) -> Block:
        block = Block(1)
        block.samples[0, _TIME_S], block.steps[0, Step.SAMPLES] = self._known.latest[0, [Field.TIME_S, Field.SAMPLES]]
        return block

    def _reported_anew(self) -> Floats:
        """The latest estimate, as the outlook would write it now."""
        block = self._at_last_sample()
        self._report(block, self._known.window)
        return block.table

    def adopt(self, model: Model) -> None:
        """Go on with another model of the same kind, keeping the state of charge. Raises PacktwinError if it is not."""
        self._known.adopt(model)

    def state(self) -> State:
        """The arrays that hold all that the estimator has learned. Some are live: copy them to keep them."""
        return self._known.state()

    def restore(self, state: State, *, other_model: bool = False) -> None:
        """Go on from the `state` of an estimator with this filter, and with its number of particles.

        Of a state from another model of the same battery, what still applies is kept. Raises PacktwinError, and
        changes nothing, if the state is damaged or of another number of stages.
        """
        known = self._known
        trial = Pipeline(known.model, filter=known.filter_name)
        tried = trial._known
        tried.load(state, other_model)
        if is_custom(known.filter_name):
            tried.filter = make_filter(STAND_IN_FILTER, known.model)
        _try_out(trial)
        if not (
            np.isfinite(tried.latest[0, Field.SOC : Field.TIME_TO_EMPTY_S]).all() and ahead.is_sound(tried.outlook)
        ):
            raise PacktwinError("the saved state is damaged.")
        known.load(state, other_model)
        if "deliverable_wh" not in (state["latest"].dtype.names or ()):
            ahead.forget(known.outlook, habits=False)
            known.latest[:, Field.DELIVERABLE_WH :] = self._reported_anew()[:, Field.DELIVERABLE_WH :]

    def tally(self) -> tuple[float, float]:
        """The time of the last sample taken, NaN before any, and the net charge counted so far, in Ah."""
        known = self._known
        return known.clock["now_s"].item(), known.intake["counted_soc"].item() * known.model.capacity_ah

    def catch_up(self, time_s: float, net_charge_ah: float, samples: int) -> None:
        """After `restore`, move on to a later `tally` and count of samples. An earlier one changes nothing."""
        known = self._known
        if not (self.tally()[0] < time_s <= intake.MAX_TIME_S and math.isfinite(net_charge_ah)):
            return
        one = scratch_block(1)
        one.samples[0, Sample.TIME_S] = time_s
        tally = float(time_s), net_charge_ah / known.model.capacity_ah, float(_whole("samples", samples, 2**53))
        intake.catch_up(known.intake, known.clock, known.sensors, *tally, one.rows, one.steps, one.notes)
        self._follow(one, False, None, _NO_CELLS)


def _try_out(estimator: Pipeline) -> None:
    """Take a few samples of a battery at rest, cell voltages and all."""
    model, time_s = estimator.model, np.nan_to_num(estimator.tally()[0])
    cell_v = sum(model.voltage_range_v) / 2
    for later_s in (10.0, 20.0):
        estimator.step(time_s + later_s, 0.0, model.series * cell_v, None, [cell_v] * model.series)


def _whole(name: str, value: int, most: int, least: int = 1) -> int:
    if not (isinstance(value, Integral) and least <= value <= most):
        raise PacktwinError(f"{name} is {value!r}, and must be a whole number from {least} to {most:,}.")
    return int(value)


def warm_up(model: Model, filter: str = "rbpf") -> None:
    """Compile, or load from the cache, all that an estimator with this model and one of our filters will run."""
    estimator = Pipeline(model.resized(series=2), filter=filter)
    _try_out(estimator)
    estimator.cells()
    estimator.catch_up(25.0, 0.0, 3)
    estimator.set_particles(estimator.particles + 1)
