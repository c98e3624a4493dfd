"""The simulator from Python: run a scenario, or drive its battery with a given current, and get logs."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from simulator.fleet import Fleet
from simulator.plan import Plan, Source, make_plan
from simulator.rig import Incident, Rig
from simulator.scenario import MAX_DURATION_S, Sensors
from simulator.stepping import GOING
from simulator.trace import CAPACITY, CURRENT, SOC, TEMPERATURE, TIME, TRUE_CURRENT, VOLTAGE, SimulatedRows
from twin.arrays import Floats
from twin.errors import PacktwinError
from twin.logs.log import Log, Samples, as_floats
from twin.logs.writing import log_columns
from twin.models.model_file import ModelSource
from twin.progress import Progress, silent

MAX_VALUES = 1e9  # 8 GB
_TRUTH_DECIMALS = 6


@dataclass(frozen=True, eq=False)
class Recording:
    """One simulated battery: the log that its sensors made, and the truth at each of the log's samples.

    Attributes:
        log: What the sensors measured. Its `soc_ref` is the true usable state of charge.
        cell_soc: Each cell's true state of charge, from 0 to 1, with a column for each cell in series.
        true_current_a: The current in A without the sensor's errors.
        true_capacity_ah: The usable capacity in Ah: from the first cell empty to the first cell full.
        incidents: What the BMS did.
    """

    log: Log
    cell_soc: Floats
    true_current_a: Floats
    true_capacity_ah: Floats
    incidents: tuple[Incident, ...] = ()

    @classmethod
    def of(cls, trace: SimulatedRows, sensors: Sensors, name: str, incidents: tuple[Incident, ...] = ()) -> Self:
        seen = measured(trace, sensors)
        columns = (seen.time_s, seen.current_a, seen.voltage_v, seen.temperature_c, seen.cell_voltages_v)
        log = Log(*columns, trace.column(SOC), name=name)
        return cls(log, trace.stage_soc, trace.column(TRUE_CURRENT), trace.column(CAPACITY), incidents)

    def columns(self) -> dict[str, Floats]:
        """Everything, as `packtwin simulate` writes it."""
        truth = {f"cell_{number}_soc": soc for number, soc in enumerate(self.cell_soc.round(_TRUTH_DECIMALS).T, 1)}
        truth["true_current_a"] = self.true_current_a.round(_TRUTH_DECIMALS)
        truth["true_capacity_ah"] = self.true_capacity_ah.round(_TRUTH_DECIMALS)
        return log_columns(self.log) | truth


def measured(trace: SimulatedRows, sensors: Sensors) -> Samples:
    """The readings of the sensors that the vehicle has."""
    return Samples(
        trace.column(TIME),
        trace.column(CURRENT),
        trace.column(VOLTAGE),
        trace.column(TEMPERATURE) if sensors.temperature else None,
        trace.stage_voltages_v if sensors.cell_voltages and trace.series > 1 else None,
    )


def simulate(
    scenario: Source = "car",
    *,
    vehicles: int | None = None,
    duration_s: float | None = None,
    seed: int | None = None,
    model: ModelSource | None = None,
    series: int | None = None,
    capacity_ah: float | None = None,
    progress: Progress = silent,
) -> list[Recording]:
    """Run a scenario, and return a recording for each vehicle. Any other argument replaces what the scenario says.

    Args:
        scenario: A preset ("cell", "module", "pack" or "car"), the path of a TOML file, or that file's tables as a
            dictionary.
        vehicles: The number of vehicles.
        duration_s: How many seconds to simulate.
        seed: The same seed gives the same run.
        model: The cells: the family "lfp" or "nmc", a bundled model's name, a `Model`, or the path of a model file.
        series: The number of cells in series.
        capacity_ah: The whole battery's capacity in Ah. A family needs it.
        progress: Called now and then with the name of a stage, and the share of it that is done.

    Raises PacktwinError if the scenario is impossible.
    """
    plan = make_plan(
        scenario,
        model=model,
        series=series,
        capacity_ah=capacity_ah,
        vehicles=vehicles,
        duration_s=duration_s,
        seed=seed,
    )
    _check_size(plan)
    fleet = Fleet(plan)
    parts = [[SimulatedRows.empty(0, plan.model.series)] for _ in fleet.rigs]
    for index, samples in fleet.samples(progress):
        parts[index].append(samples)
    return [
        Recording.of(SimulatedRows.joined(parts.pop(0)), plan.scenario.sensors, name, tuple(rig.incidents))
        for rig, name in zip(fleet.rigs, plan.names, strict=True)
    ]


def simulate_current(
    time_s: ArrayLike,
    current_a: ArrayLike,
    scenario: Source = "car",
    *,
    temperature_c: ArrayLike | None = None,
    protected: bool = True,
    seed: int | None = None,
    model: ModelSource | None = None,
    series: int | None = None,
    capacity_ah: float | None = None,
) -> Recording:
    """Drive a scenario's first battery with a current, in place of its routine, and take a sample at each time.

    Args:
        time_s: The samples' times in seconds. The scenario's own times count from the first.
        current_a: The current in A, as one number or one for each time. It is positive on charge, and is the mean over
            the interval that ends at its time.
        scenario: A preset ("cell", "module", "pack" or "car"), the path of a TOML file, or that file's tables as a
            dictionary.
        temperature_c: A temperature in °C that is imposed on every cell, as one number or one for each time.
        protected: Whether a BMS holds the current within its limits. The recording then ends where it cuts a discharge
            off.
        seed: The same seed gives the same run.
        model: The cells: the family "lfp" or "nmc", a bundled model's name, a `Model`, or the path of a model file.
        series: The number of cells in series.
        capacity_ah: The whole battery's capacity in Ah. A family needs it.
    """
    plan = make_plan(scenario, model=model, series=series, capacity_ah=capacity_ah, seed=seed)
    times, currents, temperatures = _checked(time_s, current_a, temperature_c)
    elapsed_s = times - times[0]
    rig, parts, row = Rig(plan, 1, protected=protected), [], 0
    while row < len(times):
        rows = slice(row, int(np.searchsorted(elapsed_s, rig.apply_faults())) + 1)
        stretch = rig.pack.run(elapsed_s[rows], currents[rows], direction=-1, temperature_c=temperatures[rows])
        rig.note(stretch)
        parts.append(rig.log(stretch.trace, None))
        row = rows.stop if stretch.ending == GOING else len(times)
    rig.note_derating()
    trace = SimulatedRows.joined([*parts, rig.finish()])
    trace.table[:, TIME] += times[0]
    return Recording.of(trace, plan.scenario.sensors, plan.names[0], tuple(rig.incidents))


def _check_size(plan: Plan) -> None:
    scenario, sampling = plan.scenario, plan.scenario.sampling
    if scenario.repeat and not (sampling.on_change_a or sampling.on_change_v):
        samples = scenario.vehicles * plan.duration_s / max(sampling.period_s, sampling.parked_period_s or 0.0)
        if samples * SimulatedRows.empty(0, plan.model.series).table.shape[1] > MAX_VALUES:
            raise PacktwinError(f"{samples:,.0f} samples are too many to hold. Use `packtwin simulate --out-dir`.")


def _checked(time_s: ArrayLike, current_a: ArrayLike, temperature_c: ArrayLike | None) -> tuple[Floats, Floats, Floats]:
    times = as_floats("time_s", time_s)
    try:
        currents = np.broadcast_to(as_floats("current_a", current_a), times.shape)
        temperatures = np.broadcast_to(
            as_floats("temperature_c", np.nan if temperature_c is None else temperature_c), times.shape
        )
    except (TypeError, ValueError):
        raise PacktwinError("current_a and temperature_c must each be a number, or one for each of time_s.") from None
    if times.ndim != 1 or not len(times) or not (np.diff(times) >= 0).all() or not np.ptp(times) <= MAX_DURATION_S:
        raise PacktwinError(f"time_s must be a list of times that rise, over at most {MAX_DURATION_S:g} s.")
    if not (np.abs(currents) <= 1e9).all() or np.isinf(temperatures).any():
        raise PacktwinError("current_a must be finite, and temperature_c finite or NaN.")
    return times, currents, temperatures
