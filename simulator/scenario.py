"""What a scenario says: the battery, the vehicle and its routine, the sensors, the link and the faults.

These are the tables and keys of the TOML file. A `Range` is one number, or `[low, high]` for an even draw.

Between two samples of a steady load, a step may last five minutes or pass a quarter of a point of charge. With
`parked_period_s`, a stop lasts whole steps of up to a minute.
"""

import itertools
import os
import re
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    PlainValidator,
    field_validator,
    model_validator,
)

from simulator.protocols import LONGEST_PERIOD_S, SHORTEST_PERIOD_S, parse
from twin.models.model import MAX_SERIES, Model

MAX_VEHICLES = 10_000
MAX_CELLS = 2_000_000
MAX_STRINGS = 100
MAX_DURATION_S = 1e9
COLDEST_C, HOTTEST_C = -60, 90

Range = tuple[float, float]


def _within(lowest: float, highest: float) -> PlainValidator:
    def validate(value: Any) -> Range:
        ends = value if isinstance(value, list | tuple) else (value, value)
        if len(ends) != 2 or not all(isinstance(end, int | float) and not isinstance(end, bool) for end in ends):
            raise ValueError("must be a number, or [low, high]")
        if not lowest <= ends[0] <= ends[1] <= highest:
            raise ValueError(f"must be from {lowest:g} to {highest:g}, and a range gives its lower end first")
        return float(ends[0]), float(ends[1])

    return PlainValidator(validate)


def _model_source(value: Any) -> str | Model:
    if not isinstance(value, str | os.PathLike | Model):
        raise ValueError("must be a model's name, or the path of its file")
    return value if isinstance(value, Model) else str(value)


def draw(bounds: Range, random: np.random.Generator) -> float:
    """A number from a range."""
    return float(random.uniform(*bounds))


_Seconds = Annotated[Range, _within(0, MAX_DURATION_S)]
_Celsius = Annotated[Range, _within(COLDEST_C, HOTTEST_C)]
_Amperes = Annotated[Range, _within(-1e6, 1e6)]
_Volts = Annotated[Range, _within(-1e3, 1e3)]
_Gain = Annotated[Range, _within(-10, 10)]
_Fraction = Annotated[float, Field(ge=0, le=1)]
_Spread = Annotated[float, Field(ge=0, le=0.5)]
_Size = Annotated[float, Field(ge=0, le=1e6)]
_Positive = Annotated[float, Field(ge=1e-6, le=1e9)]
_Period = Annotated[float, Field(ge=SHORTEST_PERIOD_S, le=LONGEST_PERIOD_S)]
_Ohms = Annotated[float, Field(ge=0, le=1000)]
_Temperature = Annotated[float, Field(ge=COLDEST_C, le=HOTTEST_C)]
_Place = Annotated[int, Field(ge=1)]
_File = Annotated[str, BeforeValidator(lambda path: os.fspath(path) if isinstance(path, os.PathLike) else path)]
_Model = Annotated[str | Model, PlainValidator(_model_source)]
_Rates = Annotated[tuple[tuple[_Temperature, _Size], ...], Field(min_length=1, max_length=100)]


class _ScenarioTable(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    def _allow(self, what: str, keys: tuple[str, ...], always: tuple[str, ...]) -> None:
        if strays := sorted(self.model_fields_set - {*keys, *always}):
            raise ValueError(f"{strays[0]} does not apply to {what}, which takes {', '.join(keys)}")


class BatterySettings(_ScenarioTable):
    """The pack, and how its cells differ. A size or limit that is left out is the model's."""

    model: _Model = "bmw-i3-pack"
    series: int | None = Field(default=None, ge=1, le=MAX_SERIES)
    parallel: int = Field(default=1, ge=1, le=1000)
    strings: int = Field(default=1, ge=1, le=MAX_STRINGS)
    capacity_ah: float | None = Field(default=None, ge=1e-6, le=1e7)
    busbar_ohm: _Ohms = 0.0
    contact_ohm: _Ohms = 0.0
    cable_ohm: Annotated[tuple[_Ohms, ...], BeforeValidator(lambda v: v if isinstance(v, list | tuple) else [v])] = (0,)
    voltage_range_v: tuple[_Size, _Size] | None = None
    initial_soc: Annotated[Range, _within(0, 1)] | None = None
    # These three are those of a real car's cells, from scripts/measure_spreads.py.
    capacity_spread: _Spread = 0.0058
    resistance_spread: _Spread = 0.033
    soc_spread: _Spread = 0.0017
    self_discharge_per_month: _Fraction = 0.01
    balancing_c_rate: _Fraction = 0.001
    model_error: float = Field(default=1.0, ge=0, le=10)
    switching: bool = True

    @model_validator(mode="after")
    def _check_limits(self) -> Self:
        if self.voltage_range_v and self.voltage_range_v[0] >= self.voltage_range_v[1]:
            raise ValueError("voltage_range_v must give its lower limit first")
        if len(self.cable_ohm) not in (1, self.strings):
            raise ValueError(f"cable_ohm must be one number, or one for each of the {self.strings} strings")
        return self


class OddCells(_ScenarioTable):
    """Cells that differ from the rest. A place that is left out stands for all; they count from 1."""

    string: _Place | None = None
    stage: _Place | None = None
    cell: _Place | None = None
    model: _Model | None = None
    capacity_ah: float | None = Field(default=None, ge=1e-6, le=1e7)
    capacity: float = Field(default=1.0, ge=0.01, le=10)
    resistance: float = Field(default=1.0, ge=0.01, le=1000)
    contact_ohm: _Ohms | None = None
    cooling: float = Field(default=1.0, ge=0, le=1000)
    initial_soc: _Fraction | None = None
    initial_years: _Size | None = None
    initial_cycles: _Size | None = None


class Thermal(_ScenarioTable):
    """Each cell is a thermal mass that its losses heat. It trades heat with the air, a coolant and its neighbours."""

    ambient_c: _Celsius = (15.0, 25.0)
    weather: _File | None = None
    initial_c: _Celsius | None = None
    heat_capacity_j_per_k_ah: float | None = Field(default=None, ge=1)
    cooling_s: _Positive | None = None
    neighbour_s: float = Field(default=3000.0, ge=1e-6, allow_inf_nan=True)
    spread: _Spread = 0.1
    coolant_c: _Temperature | None = None
    coolant_s: _Positive | None = None
    coolant_l_per_min: _Positive | None = None
    coolant_stages: _Place | None = None
    derating: bool = True
    # Plausible limits, not one maker's. They stop short of zero, so that every routine comes to its end.
    charge_c_rates: _Rates = (
        (-20, 0.1),
        (0, 0.5),
        (10, 3),
        (15, 10),
        (20, 100),
        (40, 100),
        (45, 5),
        (50, 1),
        (55, 0.1),
    )
    discharge_c_rates: _Rates = ((-40, 0.5), (-20, 5), (0, 20), (10, 100), (50, 100), (55, 5), (60, 0.1))

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.weather is not None and "ambient_c" in self.model_fields_set:
            raise ValueError("give only one of ambient_c and weather")
        for name in ("charge_c_rates", "discharge_c_rates"):
            if any(warmer[0] <= colder[0] for colder, warmer in itertools.pairwise(getattr(self, name))):
                raise ValueError(f"{name} must be pairs of [temperature, C-rate], from cold to hot")
        return self


class Ageing(_ScenarioTable):
    """Capacity fades with time and with cycles, at each cell's own pace, and resistance grows with it."""

    law: Literal["lfp", "nmc"] | None = None
    speed: _Size = 1.0
    fade_per_year: _Size | None = None
    fade_per_cycle: _Fraction | None = None
    resistance_growth: float = Field(default=2.0, ge=0, le=100)
    spread: _Spread = 0.026  # from scripts/measure_spreads.py
    initial_years: _Size = 0.0
    initial_cycles: _Size = 0.0


class House(_ScenarioTable):
    """Solar panels and a household, behind an inverter."""

    solar_peak_w: _Size = 5000.0
    daily_use_wh: float = Field(default=10_000.0, ge=0, le=1e9)
    inverter_w: _Positive = 5000.0
    latitude: float = Field(default=48.0, ge=-90, le=90)
    first_day: int = Field(default=110, ge=1, le=366)


class Vehicle(_ScenarioTable):
    """The road load. The defaults are those of a small electric car."""

    mass_kg: _Positive = 1350.0
    drag_area_m2: _Size = 0.7
    rolling_resistance: _Fraction = 0.01
    efficiency: float = Field(default=0.85, ge=0.01, le=1)
    max_regeneration_w: float = Field(default=50_000.0, ge=0)
    auxiliary_w: _Size = 500.0
    load_share: float | None = Field(default=None, gt=0, le=1000)


HOUSE_CYCLE = "house"
_USUAL_CYCLES = {"drive": "mixed", "follow": HOUSE_CYCLE}
_ACTIVITY_KEYS = {
    "drive": ("cycle", "current_a", "power_w", "scale", "duration_s", "until_soc"),
    "park": ("duration_s", "current_a"),
    "charge": ("c_rate", "power_w", "below_soc", "until_soc", "duration_s"),
    "follow": ("cycle", "current_a", "power_w", "scale", "duration_s", "reserve_soc"),
    "protocol": ("steps", "times"),
}


def _understood(sentence: str) -> str:
    parse(sentence)
    return sentence


class Activity(_ScenarioTable):
    """One step of the routine."""

    do: Literal["drive", "park", "charge", "follow", "protocol"]
    cycle: _File | None = None
    current_a: float | None = Field(default=None, ge=-1e9, le=1e9)
    power_w: float | None = Field(default=None, ge=-1e12, le=1e12)
    scale: float = Field(default=1.0, ge=-1e6, le=1e6)
    c_rate: float = Field(default=0.5, ge=0.001, le=20)
    duration_s: _Seconds | None = None
    until_soc: _Fraction | None = None
    below_soc: _Fraction = 1.0
    reserve_soc: _Fraction = 0.0
    steps: tuple[Annotated[str, AfterValidator(_understood)], ...] = Field(default=(), max_length=10_000)
    times: int = Field(default=1, ge=1, le=1_000_000)

    @field_validator("steps", mode="before")
    @classmethod
    def _flatten(cls, steps: Any) -> Any:
        """One sentence needs no list, and PyBaMM groups the steps of a cycle in a tuple."""
        groups = steps if isinstance(steps, list | tuple) else [steps]
        return [step for group in groups for step in (group if isinstance(group, list | tuple) else [group])]

    @property
    def cycle_name(self) -> str | None:
        """The cycle that it drives or follows, if it is not at a constant current or power."""
        if self.do not in _USUAL_CYCLES or self.current_a is not None or self.power_w is not None:
            return None
        return self.cycle or _USUAL_CYCLES[self.do]

    @model_validator(mode="after")
    def _check_keys(self) -> Self:
        self._allow(f'do = "{self.do}"', _ACTIVITY_KEYS[self.do], ("do",))
        if len(loads := self.model_fields_set & {"cycle", "current_a", "power_w", "c_rate"}) > 1:
            raise ValueError(f"give only one of {' and '.join(sorted(loads))}")
        if self.do == "park" and self.duration_s is None:
            raise ValueError("parking needs a duration_s")
        if self.do == "drive" and self.cycle == HOUSE_CYCLE:
            raise ValueError('a house does not stop at an empty battery. Give it do = "follow"')
        if self.do == "protocol" and not self.steps:
            raise ValueError('a protocol needs steps, such as ["Discharge at 1C until 3 V", "Rest for 1 hour"]')
        if self.do == "charge" and self.power_w is not None and self.power_w < 1e-3:
            raise ValueError("a charger's power_w must be positive")
        return self


class Sensors(_ScenarioTable):
    """Each vehicle draws its own offsets, gains and drift. Errors in amperes, if left out, scale with the capacity."""

    ideal: bool = False
    cell_voltages: bool = True
    temperature: bool = True
    current_offset_a: _Amperes | None = None
    current_gain: _Gain = (0.995, 1.005)
    current_noise_a: _Size | None = None
    current_resolution_a: _Size = 0.0
    current_dead_band_a: _Size = 0.0
    voltage_offset_v: _Volts = (0.0, 0.0)
    voltage_gain: _Gain = (0.9995, 1.0005)
    voltage_noise_v: _Size | None = None
    voltage_resolution_v: _Size = 0.0
    cell_offset_v: _Volts = (-0.001, 0.001)
    cell_noise_v: _Size = 0.001
    cell_resolution_v: _Size = 0.001
    temperature_offset_c: Annotated[Range, _within(-100, 100)] = (-0.5, 0.5)
    temperature_noise_c: _Size = 0.1
    temperature_resolution_c: _Size = 0.1
    clock_drift_ppm: Annotated[Range, _within(-1e5, 1e5)] = (0.0, 0.0)


class Sampling(_ScenarioTable):
    """A sample each period or, with a threshold, only when a reading has changed by that much."""

    period_s: _Period = 1.0
    parked_period_s: _Period | None = None
    step_s: float = Field(default=1.0, ge=SHORTEST_PERIOD_S, le=60)
    on_change_v: _Positive | None = None
    on_change_a: _Positive | None = None
    max_interval_s: _Period = 60.0


class Link(_ScenarioTable):
    """The way from the logger to the broker. `lost`, `late` and `repeated` are chances for each message."""

    batch: int = Field(default=1, ge=1, le=1000)
    lost: _Fraction = 0.0
    late: _Fraction = 0.0
    delay_s: _Seconds = (1.0, 10.0)
    repeated: _Fraction = 0.0
    offline_per_day: float = Field(default=0.0, ge=0, le=10_000)
    offline_s: _Seconds = (60.0, 600.0)


_FAULT_KEYS = {
    "weak_cell": ("string", "stage", "cell", "capacity", "resistance"),
    "soft_short": ("string", "stage", "resistance_ohm"),
    "open_string": ("string", "duration_s"),
    "stuck_sensor": ("sensor", "string", "stage", "duration_s"),
    "offline": ("duration_s",),
}


class Fault(_ScenarioTable):
    """Something that goes wrong at a set time, in one vehicle or in all. Vehicles and places count from 1."""

    kind: Literal["weak_cell", "soft_short", "open_string", "stuck_sensor", "offline"]
    at_s: float = Field(default=0.0, ge=0)
    vehicle: int | None = Field(default=None, ge=1)
    string: int = Field(default=1, ge=1)
    stage: int = Field(default=1, ge=1)
    cell: int | None = Field(default=None, ge=1)
    capacity: float = Field(default=0.9, ge=0.01, le=10)
    resistance: float = Field(default=1.0, ge=0.01, le=1000)
    resistance_ohm: float = Field(default=10.0, ge=0.01)
    sensor: Literal["current", "voltage", "temperature", "cell"] = "current"
    duration_s: _Positive = MAX_DURATION_S

    @model_validator(mode="after")
    def _check_keys(self) -> Self:
        self._allow(f'kind = "{self.kind}"', _FAULT_KEYS[self.kind], ("kind", "at_s", "vehicle"))
        return self


class Scenario(_ScenarioTable):
    """A fleet of like vehicles. What is left out comes from the preset."""

    preset: Literal["cell", "module", "pack", "car", "house"] = "car"
    name: str | None = None
    vehicles: int = Field(default=1, ge=1, le=MAX_VEHICLES)
    chargers: int | None = Field(default=None, ge=1)
    duration_s: float | None = Field(default=None, ge=SHORTEST_PERIOD_S, le=MAX_DURATION_S)
    seed: int = Field(default=0, ge=0)
    repeat: bool = True
    battery: BatterySettings = BatterySettings()
    cells: tuple[OddCells, ...] = Field(default=(), max_length=100_000)
    thermal: Thermal = Thermal()
    ageing: Ageing = Ageing()
    vehicle: Vehicle = Vehicle()
    house: House = House()
    routine: tuple[Activity, ...] = ()
    sensors: Sensors = Sensors()
    sampling: Sampling = Sampling()
    link: Link = Link()
    faults: tuple[Fault, ...] = ()

    @field_validator("name")
    @classmethod
    def _check_name(cls, name: str | None) -> str | None:
        if name is not None and not re.fullmatch(r"\w[\w-]{0,39}", name):
            raise ValueError("it names files and topics, so use up to 40 letters, digits, - and _")
        return name
