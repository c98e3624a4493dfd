"""The units that measurements come in, under the spellings that files use for them."""

import re
import unicodedata
from dataclasses import dataclass, field, replace
from typing import TypeVar

from twin.arrays import Floats

_Values = TypeVar("_Values", float, Floats)


@dataclass(frozen=True)
class Unit:
    """A value in this unit is `(value - zero) * scale` in packtwin's own."""

    symbol: str = field(compare=False)
    scale: float = 1.0
    zero: float = 0.0

    @property
    def is_own(self) -> bool:
        return self.scale == 1.0 and self.zero == 0.0

    def to_own(self, values: _Values) -> _Values:
        return values if self.is_own else (values - self.zero) * self.scale

    def from_own(self, value: float) -> float:
        return value / self.scale + self.zero


Units = dict[str, Unit]


def _spelt(*units: tuple[Unit, str]) -> Units:
    return {spelling: unit for unit, spellings in units for spelling in spellings.split()}


TIME = _spelt(
    (Unit("s"), "s sec secs second seconds sek ss ss.xxx"),
    (Unit("ms", 1e-3), "ms msec millis millisecond milliseconds"),
    (Unit("µs", 1e-6), "us usec micros microsecond microseconds"),
    (Unit("ns", 1e-9), "ns nanos nanosecond nanoseconds"),
    (Unit("min", 60.0), "min mins minute minutes"),
    (Unit("h", 3600.0), "h hr hrs hour hours"),
    (Unit("days", 86400.0), "d day days"),
)
CURRENT = _spelt(
    (Unit("A"), "a amp amps ampere amperes"),
    (Unit("mA", 1e-3), "ma mamp mamps milliamp milliamps milliampere milliamperes"),
    (Unit("µA", 1e-6), "ua uamps microampere"),
    (Unit("kA", 1e3), "ka"),
)
VOLTAGE = _spelt(
    (Unit("V"), "v volt volts vdc"),
    (Unit("mV", 1e-3), "mv mvolt mvolts millivolt millivolts"),
    (Unit("µV", 1e-6), "uv microvolt"),
    (Unit("kV", 1e3), "kv"),
)
TEMPERATURE = _spelt(
    (Unit("°C"), "c degc oc celsius degreesc degreec degreecelsius degreescelsius gradc"),
    (Unit("K", zero=273.15), "k degk kelvin"),
    (Unit("°F", 5 / 9, 32.0), "f degf fahrenheit degreesf"),
)
SHARE = _spelt((Unit("0 to 1"), "fraction"), (Unit("%", 0.01), "percent pct percentage"))
SPEED = _spelt(
    (Unit("km/h"), "kmh kph kmph"),
    (Unit("m/s", 3.6), "mps ms"),
    (Unit("mph", 1.609344), "mph"),
)
POWER = _spelt((Unit("W"), "w watt watts"), (Unit("kW", 1e3), "kw"), (Unit("mW", 1e-3), "mw"))

CHARGE = _spelt((Unit("Ah"), "ah"), (Unit("mAh", 1e-3), "mah"))

OTHER_SPELLINGS = frozenset(["ah", "mah", "wh", "mwh", "kwh", "ohm", "ohms", "mohm", "hz", "rpm", "nm"])
"""Units of what a log does not hold. A column in one of them is no current or voltage, whatever its name."""

SPELLINGS = OTHER_SPELLINGS.union(TIME, CURRENT, VOLTAGE, TEMPERATURE, SHARE, SPEED, POWER)

_MULTIPLE = re.compile(r"(\d{1,6}(?:\.\d{1,9})?)?(.*)")


def simplified(text: str) -> str:
    """Text with the signs that units use spelt out in letters."""
    text = unicodedata.normalize("NFKC", text).replace("%", " percent ")
    text = re.sub("Â?[μµ]", "u", text)
    text = re.sub(r"(?i)(?<![a-z])km[/_ ]hr?\b", "kmh", text)
    return re.sub(r"(?i)(?<![a-z])m[/_]s\b", "mps", text)


def spelling(text: str) -> str:
    """A unit as the tables above spell it. Degree signs go, as every wrong code page turns them into something else."""
    return re.sub(r"[^!-~]|[\[\](){}?_]", "", simplified(text)).lower().rstrip(".")


def is_unit(text: str) -> bool:
    """Whether this is a unit of anything known."""
    return _split(text)[1] in SPELLINGS


def find_unit(text: str, units: Units) -> Unit | None:
    """The unit that `text` names. It may be a multiple, such as a CAN signal's 0.1 A."""
    multiple, name = _split(text)
    unit = units.get(name)
    if unit is None or multiple == 1.0:
        return unit
    if multiple == 0.0:
        return None
    return replace(unit, symbol=f"{multiple:g} {unit.symbol}", scale=unit.scale * multiple, zero=unit.zero / multiple)


def _split(text: str) -> tuple[float, str]:
    match = _MULTIPLE.fullmatch(spelling(text))
    assert match is not None
    return float(match[1] or 1), match[2]
