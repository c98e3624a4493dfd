"""A scenario made ready to run: laid over its preset, with its model and cycle files read and the whole checked."""

import os
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from simulator.cycles import CYCLES
from simulator.loads import Load, road_power_w
from simulator.scenario import MAX_CELLS, MAX_DURATION_S, Activity, BatterySettings, Scenario
from twin.arguments import check_type
from twin.arrays import Floats
from twin.errors import PacktwinError
from twin.logs.reading.reader import read_table
from twin.models.model import Model
from twin.models.model_file import ModelSource, as_model, bundled_names, load_family, load_model, names_family
from twin.models.tailoring import Nameplate, family_of, tailor
from twin.text.user_text import check_table, read_toml

Source = str | os.PathLike[str] | Mapping[str, Any]
"""A preset's name, the path of a TOML file, or that file's tables as a mapping."""

PRESETS: dict[str, dict[str, Any]] = {
    "cell": {"model": "panasonic-18650pf"},
    "module": {"model": "a123-lfp", "series": 12, "parallel": 5},
    "pack": {"model": "a123-lfp", "series": 120, "parallel": 5},
    "car": {"model": "bmw-i3-pack"},
}
DEFAULT_ROUTINE = (
    {"do": "drive", "duration_s": [1500, 3000], "until_soc": 0.2},
    {"do": "park", "duration_s": [300, 3600]},
    {"do": "charge", "below_soc": 0.45},
)
DEFAULT_DURATION_S = 3600.0
_DEFAULT_CAR_WH = 20_000.0
_FASTEST_KMH = 1000.0


@dataclass(frozen=True, eq=False)
class Plan:
    """All that a run needs. `model` has the size of the whole pack, and `files` holds each cycle file by its key."""

    scenario: Scenario
    model: Model
    model_name: str | None
    """The name by which every node knows the model, if it is a family or a bundled one."""
    files: Mapping[str, Mapping[str, Floats]]

    @property
    def names(self) -> list[str]:
        """Each vehicle's id on the bus, and the name of its log."""
        vehicles = self.scenario.vehicles
        stem = self.scenario.name or self.scenario.preset
        return [f"{stem}-{number:0{len(str(vehicles))}}" for number in range(1, vehicles + 1)]

    @property
    def duration_s(self) -> float:
        """The latest time at which the run ends. A routine that does not repeat may end it sooner."""
        return self.scenario.duration_s or (DEFAULT_DURATION_S if self.scenario.repeat else MAX_DURATION_S)

    def load(self, drive: Activity, random: np.random.Generator) -> Load:
        """What a drive asks of the battery. A generated cycle is drawn afresh each time."""
        if drive.current_a is not None:
            return Load.constant(drive.scale * drive.current_a, MAX_DURATION_S, is_power=False)
        if drive.power_w is not None:
            return Load.constant(drive.scale * drive.power_w, MAX_DURATION_S, is_power=True)
        cycle = drive.cycle or "mixed"
        if cycle in CYCLES:
            speed_kmh = CYCLES[cycle](random)
            table: Mapping[str, Floats] = {"time_s": np.arange(float(len(speed_kmh))), "speed_kmh": speed_kmh}
        else:
            table = self.files[cycle]
        if "speed_kmh" in table:
            power_w = self._load_share * road_power_w(table["time_s"], table["speed_kmh"], self.scenario.vehicle)
            return Load.of(table["time_s"], drive.scale * power_w, is_power=True)
        is_power = "current_a" not in table
        return Load.of(table["time_s"], drive.scale * table["power_w" if is_power else "current_a"], is_power=is_power)

    @property
    def _load_share(self) -> float:
        """A battery too small for the default car takes its share of that car's load, and so sees a car's C-rates."""
        vehicle, model = self.scenario.vehicle, self.model
        if vehicle.load_share is not None or "mass_kg" in vehicle.model_fields_set:
            return vehicle.load_share or 1.0
        energy_wh = model.capacity_ah * model.series * 0.5 * sum(model.voltage_range_v)
        return min(1.0, energy_wh / _DEFAULT_CAR_WH)


def make_plan(
    source: Source = "car",
    *,
    model: ModelSource | None = None,
    series: int | None = None,
    capacity_ah: float | None = None,
    **overrides: Any,
) -> Plan:
    """`overrides` that are not None replace top-level keys, and the others the battery's. Raises PacktwinError."""
    check_type("the scenario", source, str | os.PathLike | Mapping, "a preset's name, a path or a dictionary")
    place, folder = "scenario", Path()
    if isinstance(source, Mapping):
        given = check_table(source, Scenario, place)
    elif source in PRESETS:
        given = check_table({"preset": source}, Scenario, place)
    else:
        place, folder = str(source), Path(source).parent
        if not Path(source).exists():
            raise PacktwinError(f"{place}: no such scenario file. The presets are {', '.join(PRESETS)}.")
        given = read_toml(Path(source), Scenario)
        if not given.model_fields_set:
            raise PacktwinError(f"{place}: the scenario is empty. To run a preset as it is, name that instead.")
    tables = given.model_dump(exclude_unset=True) | {k: v for k, v in overrides.items() if v is not None}
    tables["battery"] = PRESETS.get(tables.get("preset", given.preset), {}) | tables.get("battery", {})
    tables["battery"] |= {k: v for k, v in (("series", series), ("capacity_ah", capacity_ah)) if v is not None}
    tables["routine"] = tables.get("routine") or DEFAULT_ROUTINE
    scenario = check_table(tables, Scenario, place)
    try:
        return _resolve(scenario, model, folder)
    except PacktwinError as error:
        raise PacktwinError(f"{place}: {error}") from error


def _named_model(source: ModelSource, folder: Path) -> tuple[Model, str | None]:
    if not isinstance(source, str):
        return as_model(source), None
    if names_family(source, folder):
        return load_family(source), load_family(source).name
    return (load_model(source), source) if source in bundled_names() else (load_model(folder / source), None)


def _sized(model: Model, battery: BatterySettings) -> Model:
    if family_of(model) == "other":
        raise PacktwinError("the family other knows no curve, so it cannot be simulated. Choose lfp, nmc or a model.")
    own_ah = None if "capacity_ah" in (model.needs or ()) else model.capacity_ah * battery.parallel
    return tailor(model, Nameplate(battery.series or model.series, battery.capacity_ah or own_ah, learn=False)).model


def _resolve(scenario: Scenario, source: ModelSource | None, folder: Path) -> Plan:
    battery = scenario.battery
    model, name = _named_model(battery.model, folder) if source is None else _named_model(source, Path())
    model = _sized(model, battery)
    if (cells := scenario.vehicles * model.series * battery.parallel) > MAX_CELLS:
        raise PacktwinError(f"the fleet has {cells:,} cells, and the limit is {MAX_CELLS:,}. Simulate fewer vehicles.")
    limits_v, (lowest_v, highest_v) = battery.voltage_range_v, model.voltage_range_v
    if limits_v and (limits_v[0] >= highest_v or limits_v[1] <= lowest_v):
        raise PacktwinError(
            f"battery.voltage_range_v is one cell's, and this one works at {lowest_v} to {highest_v} V."
        )
    sizes = {"vehicle": scenario.vehicles, "stage": model.series, "cell": battery.parallel}
    for number, fault in enumerate(scenario.faults, start=1):
        for key, size in sizes.items():
            if (getattr(fault, key) or 1) > size:
                raise PacktwinError(f"faults[{number}].{key} = {getattr(fault, key)}: the last {key} is {size}.")
    cycles = {activity.cycle for activity in scenario.routine if activity.cycle} - CYCLES.keys()
    plan = Plan(scenario, model, name, {cycle: _read_cycle(folder / cycle) for cycle in sorted(cycles)})
    if plan.duration_s == MAX_DURATION_S:
        _check_that_drives_end(plan)
    return plan


def _check_that_drives_end(plan: Plan) -> None:
    for number, activity in enumerate(plan.scenario.routine, start=1):
        if activity.do == "drive" and activity.duration_s is None:
            load = plan.load(activity, np.random.default_rng(0))
            if load.integral[-1] >= 0 and (activity.until_soc is not None or load.duration_s == MAX_DURATION_S):
                raise PacktwinError(
                    f"routine[{number}] never ends, as it does not discharge. Make it negative, or give a duration_s."
                )


def _read_cycle(path: Path) -> dict[str, Floats]:
    if not path.exists():
        raise PacktwinError(f"{path}: no such cycle file. The built-in cycles are {', '.join(CYCLES)}.")
    table = read_table(path, ("current_a", "power_w", "speed_kmh"))
    # A measured current or power is nearer to the battery than a speed in the same file.
    quantity = next((name for name in ("current_a", "power_w", "speed_kmh") if name in table), None)
    if quantity is None:
        raise PacktwinError(f"{path}: a cycle needs a column speed_kmh, current_a or power_w.")
    time_s, values = table["time_s"], table[quantity]
    if len(time_s) < 2 or not (np.diff(time_s) > 0).all():
        raise PacktwinError(f"{path}: a cycle needs at least two rows, and times that rise.")
    lowest, highest = (0.0, _FASTEST_KMH) if quantity == "speed_kmh" else (-1e12, 1e12)
    if not (inside := (lowest <= values) & (values <= highest)).all():
        row = np.argmin(inside)
        raise PacktwinError(
            f"{path}: {quantity} is {values[row]:g} at {time_s[row]:g} s, and must be from {lowest:g} to {highest:g}."
        )
    return {"time_s": time_s, quantity: values}
