"""What a scenario says: the battery, the vehicle and its routine, the sensors, the link and the faults.

These are the tables and keys of the TOML file. A `Range` is one number, or `[low, high]` for an even draw.
"""

import re
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, PlainValidator, field_validator, model_validator

from twin.models.model import MAX_SERIES

MAX_VEHICLES = 10_000
MAX_CELLS = 2_000_000
MAX_DURATION_S = 1e9
SHORTEST_PERIOD_S = 0.001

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


def draw(bounds: Range, random: np.random.Generator) -> float:
    """A number from a range."""
    return float(random.uniform(*bounds))


_Seconds = Annotated[Range, _within(0, MAX_DURATION_S)]
_Celsius = Annotated[Range, _within(-60, 90)]
_Amperes = Annotated[Range, _within(-1e6, 1e6)]
_Volts = Annotated[Range, _within(-1e3, 1e3)]
_Gain = Annotated[Range, _within(-10, 10)]
_Fraction = Annotated[float, Field(ge=0, le=1)]
_Spread = Annotated[float, Field(ge=0, le=0.5)]
_Size = Annotated[float, Field(ge=0, le=1e6)]
_Positive = Annotated[float, Field(ge=1e-6, le=1e9)]
_Period = Annotated[float, Field(ge=SHORTEST_PERIOD_S, le=86_400)]


class _ScenarioTable(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    def _allow(self, what: str, keys: tuple[str, ...], always: tuple[str, ...]) -> None:
        if strays := sorted(self.model_fields_set - {*keys, *always}):
            raise ValueError(f"{strays[0]} does not apply to {what}, which takes {', '.join(keys)}")


class BatterySettings(_ScenarioTable):
    """The pack, and how its cells differ. A size or limit that is left out is the model's."""

    model: str = "bmw-i3-pack"
    series: int | None = Field(default=None, ge=1, le=MAX_SERIES)
    parallel: int = Field(default=1, ge=1, le=1000)
    capacity_ah: float | None = Field(default=None, ge=1e-6, le=1e7)
    voltage_range_v: tuple[_Size, _Size] | None = None
    initial_soc: Annotated[Range, _within(0, 1)] | None = None
    capacity_spread: _Spread = 0.005
    resistance_spread: _Spread = 0.03
    soc_spread: _Spread = 0.003
    self_discharge_per_month: _Fraction = 0.01
    balancing_c_rate: _Fraction = 0.001
    model_error: float = Field(default=1.0, ge=0, le=10)
    switching: bool = True

    @model_validator(mode="after")
    def _check_limits(self) -> Self:
        if self.voltage_range_v and self.voltage_range_v[0] >= self.voltage_range_v[1]:
            raise ValueError("voltage_range_v must give its lower limit first")
        return self


class Thermal(_ScenarioTable):
    """Each cell is one thermal mass, heated by its losses and cooled by its surroundings."""

    ambient_c: _Celsius = (15.0, 25.0)
    coolant_c: float | None = Field(default=None, ge=-60, le=90)
    heat_capacity_j_per_k_ah: float = Field(default=25.0, ge=1)
    cooling_s: _Positive = 3000.0
    spread: _Spread = 0.1


class Ageing(_ScenarioTable):
    """Capacity fades with time and with charge passed, at each cell's own pace, and resistance grows with it."""

    fade_per_year: _Size = 0.02
    fade_per_cycle: _Fraction = 0.0001
    resistance_growth: float = Field(default=2.0, ge=0, le=100)
    spread: _Spread = 0.15
    initial_years: _Size = 0.0
    initial_cycles: _Size = 0.0


class Vehicle(_ScenarioTable):
    """The road load. The defaults are those of a small electric car."""

    mass_kg: _Positive = 1350.0
    drag_area_m2: _Size = 0.7
    rolling_resistance: _Fraction = 0.01
    efficiency: float = Field(default=0.85, ge=0.01, le=1)
    max_regeneration_w: float = Field(default=50_000.0, ge=0)
    auxiliary_w: _Size = 500.0
    load_share: float | None = Field(default=None, gt=0, le=1000)


_ACTIVITY_KEYS = {
    "drive": ("cycle", "current_a", "power_w", "scale", "duration_s", "until_soc"),
    "park": ("duration_s", "current_a"),
    "charge": ("c_rate", "power_w", "below_soc", "until_soc", "duration_s"),
}


class Activity(_ScenarioTable):
    """One step of the routine."""

    do: Literal["drive", "park", "charge"]
    cycle: str | None = None
    current_a: float | None = Field(default=None, ge=-1e9, le=1e9)
    power_w: float | None = Field(default=None, ge=-1e12, le=1e12)
    scale: float = Field(default=1.0, ge=-1e6, le=1e6)
    c_rate: float = Field(default=0.5, ge=0.001, le=20)
    duration_s: _Seconds | None = None
    until_soc: _Fraction | None = None
    below_soc: _Fraction = 1.0

    @model_validator(mode="after")
    def _check_keys(self) -> Self:
        self._allow(f'do = "{self.do}"', _ACTIVITY_KEYS[self.do], ("do",))
        if len(loads := self.model_fields_set & {"cycle", "current_a", "power_w", "c_rate"}) > 1:
            raise ValueError(f"give only one of {' and '.join(sorted(loads))}")
        if self.do == "park" and self.duration_s is None:
            raise ValueError("parking needs a duration_s")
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
    "weak_cell": ("stage", "cell", "capacity", "resistance"),
    "soft_short": ("stage", "resistance_ohm"),
    "stuck_sensor": ("sensor", "stage", "duration_s"),
    "offline": ("duration_s",),
}


class Fault(_ScenarioTable):
    """Something that goes wrong at a set time, in one vehicle or in all. Vehicles, stages and cells count from 1."""

    kind: Literal["weak_cell", "soft_short", "stuck_sensor", "offline"]
    at_s: float = Field(default=0.0, ge=0)
    vehicle: int | None = Field(default=None, ge=1)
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

    preset: Literal["cell", "module", "pack", "car"] = "car"
    name: str | None = None
    vehicles: int = Field(default=1, ge=1, le=MAX_VEHICLES)
    chargers: int | None = Field(default=None, ge=1)
    duration_s: float | None = Field(default=None, ge=SHORTEST_PERIOD_S, le=MAX_DURATION_S)
    seed: int = Field(default=0, ge=0)
    repeat: bool = True
    battery: BatterySettings = BatterySettings()
    thermal: Thermal = Thermal()
    ageing: Ageing = Ageing()
    vehicle: Vehicle = Vehicle()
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
