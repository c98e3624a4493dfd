"""The quantities that the reader looks for, and how well a column's name fits each."""

import difflib
from collections.abc import Callable
from dataclasses import dataclass
from enum import IntEnum

from twin.errors import PacktwinError
from twin.logs.reading import units
from twin.logs.reading import vocabulary as words
from twin.logs.reading.choices import quoted
from twin.logs.reading.headings import Heading
from twin.logs.reading.units import Unit, Units, find_unit


class Fit(IntEnum):
    """How surely a name means a quantity, the surest first."""

    OWN = 0
    BEST = 1
    GOOD = 2
    FAIR = 3
    WEAK = 4
    LAST_RESORT = 5


@dataclass(frozen=True, eq=False)
class LogQuantity:
    """`name` is its key in --column and --unit, and `column` its name in a log.

    `judge` gets a heading's words without the unit, and whether the heading has one of this quantity's units.
    """

    name: str
    column: str
    units: Units
    judge: Callable[[frozenset[str], bool], Fit | None]

    @property
    def own_unit(self) -> Unit:
        return next(iter(self.units.values()))

    def unit_of(self, heading: Heading) -> Unit | None:
        """The unit that a heading states, if it is one of this quantity's."""
        return find_unit(heading.unit or self._unit_word(heading) or "", self.units)

    def fit(self, heading: Heading) -> Fit | None:
        """How well a heading fits, or None if it means something else."""
        number = "".join(word for word in heading.words if word.isdigit())
        if heading.name.lower() == self.column.replace("N", number):
            return Fit.OWN
        has_unit = self.unit_of(heading) is not None
        if heading.unit and not has_unit and units.is_unit(heading.unit):
            return None
        unit_word = self._unit_word(heading)
        kept = (word for word in heading.words if word != unit_word or word in words.CURRENT | words.VOLTAGE)
        name = frozenset("#" if word.isdigit() else word for word in kept) - words.NEUTRAL
        return self.judge(name - {"system", "dc"} if name & {"battery", "batt", "bat"} else name, has_unit)

    def _unit_word(self, heading: Heading) -> str | None:
        # Within a name, "min" is a minimum and a single letter is a channel.
        within = [word for word in heading.words[:-1] if len(word) > 1 and word not in ("min", "day")]
        return next((word for word in reversed([*within, *heading.words[-1:]]) if word in self.units), None)


def _time(name: frozenset[str], has_unit: bool) -> Fit | None:
    others = name - words.TIME - {"t", "ts", "#"}
    named = bool(name & words.TIME)
    implied = has_unit or name & {"t", "ts", "epoch", "stamp", "clock", "utc", "elapsed", "uptime"}
    if others <= words.WHOLE_TEST | words.CALENDAR | words.STEP and (named or implied):
        if name & words.STEP:
            return Fit.WEAK
        if name & words.CALENDAR:
            return Fit.FAIR
        if "#" in name and not (named or has_unit):
            return None  # T1 is a thermometer
        if others:
            return Fit.BEST if others != {"start"} else None
        return Fit.GOOD if named else Fit.FAIR
    return Fit.LAST_RESORT if named and not others & (words.NOT_A_MEASUREMENT | {"to", "remaining", "left"}) else None


def _whole_battery(names: frozenset[str], symbols: set[str]) -> Callable[[frozenset[str], bool], Fit | None]:
    """The judge of a quantity that other devices have too, and that has its limits and set points."""
    other_quantities = (words.TIME | words.CURRENT | words.VOLTAGE | words.TEMPERATURE | words.SOC) - names
    refused = words.NOT_A_MEASUREMENT | words.ANOTHER_DEVICE | other_quantities | units.OTHER_SPELLINGS

    def judge(name: frozenset[str], has_unit: bool) -> Fit | None:
        others = name - names - symbols - words.BATTERY - {"#", "a", "b"}
        if others & refused:
            return None
        if name & names:
            return Fit.WEAK if others else Fit.GOOD
        if name & symbols or has_unit:
            if not others:
                return Fit.FAIR
            return Fit.WEAK if name & symbols or name & (words.BATTERY | words.CELL) else None
        return None

    return judge


_any_current = _whole_battery(words.CURRENT, {"i"})
_any_power = _whole_battery(words.POWER, {"p"})
_any_voltage = _whole_battery(words.VOLTAGE, {"u", "v", "ewe"})


def _says_watts(name: frozenset[str]) -> bool:
    return bool(name & {*units.POWER} or (name & words.POWER and "supply" not in name))


def _current(name: frozenset[str], has_unit: bool) -> Fit | None:
    return None if _says_watts(name) and not has_unit else _any_current(name, has_unit)


def _power(name: frozenset[str], has_unit: bool) -> Fit | None:
    return _any_power(name - {"current"}, has_unit)  # as in "current power"


def _counter(name: frozenset[str], has_unit: bool) -> Fit | None:
    if name & (words.NOT_COUNTED | words.ANOTHER_DEVICE | words.TIME | words.VOLTAGE | {"v"}):
        return None
    return Fit.GOOD if has_unit else Fit.WEAK if name & words.COUNTER else None


def _voltage(name: frozenset[str], has_unit: bool) -> Fit | None:
    fit = _any_voltage(name, has_unit)
    if fit is None or "#" not in name:
        return fit
    if name & words.CELL:
        return None
    return max(fit, Fit.FAIR if name & words.BATTERY else Fit.WEAK)


def _cell(name: frozenset[str], has_unit: bool) -> Fit | None:
    voltage = words.VOLTAGE | {"u", "v"}
    others = name - voltage - words.CELL - words.BATTERY - {"#", "aux", "ch", "mv"}
    if "#" not in name or any(len(word) > 1 or word in "tir" for word in others):
        return None
    if name & words.CELL:
        return Fit.GOOD
    return Fit.WEAK if name & voltage or has_unit else None


def _temperature(name: frozenset[str], has_unit: bool) -> Fit | None:
    if not (name & words.TEMPERATURE or "t" in name or (has_unit and name & words.AROUND_THE_BATTERY)):
        return None
    battery = words.BATTERY | words.CELL | {"surface", "skin"}
    others = {word for word in name - words.TEMPERATURE - battery - words.ON_THE_BATTERY if len(word) > 1}
    if not others:
        if name & words.TEMPERATURE or has_unit:
            return Fit.BEST if name & (battery - {"bms"}) else Fit.GOOD
        return Fit.FAIR
    if others <= words.EXTREME:
        return Fit.WEAK
    return Fit.LAST_RESORT if others <= words.AROUND_THE_BATTERY else None


def _air(name: frozenset[str], has_unit: bool) -> Fit | None:
    if not (name & words.TEMPERATURE or has_unit):
        return None
    others = {word for word in name - words.TEMPERATURE - {"#"} if len(word) > 1 and word != "2m"}
    return None if others - words.AIR else Fit.BEST if others else Fit.GOOD


def _soc(name: frozenset[str], has_unit: bool) -> Fit | None:
    if not name & words.SOC or name - words.SOC - words.BATTERY - words.REFERENCE:
        return None
    return Fit.BEST if name & words.REFERENCE else Fit.GOOD


def _speed(name: frozenset[str], has_unit: bool) -> Fit | None:
    others = name - words.SPEED - {"vehicle", "target", "cyc", "v"}
    return Fit.GOOD if not others and (has_unit or name & words.SPEED) else None


def _mode(name: frozenset[str], has_unit: bool) -> Fit | None:
    return Fit.GOOD if name & words.MODE and name <= words.MODE | words.STEP | words.BATTERY else None


TIME = LogQuantity("time", "time_s", units.TIME, _time)
CURRENT = LogQuantity("current", "current_a", units.CURRENT, _current)
VOLTAGE = LogQuantity("voltage", "voltage_v", units.VOLTAGE, _voltage)
TEMPERATURE = LogQuantity("temperature", "temperature_c", units.TEMPERATURE, _temperature)
AIR = LogQuantity("air", "ambient_c", units.TEMPERATURE, _air)
"""The temperature in a file of weather."""
SOC = LogQuantity("soc", "soc_ref", units.SHARE, _soc)
CELLS = LogQuantity("cells", "cell_N_v", units.VOLTAGE, _cell)
SPEED = LogQuantity("speed", "speed_kmh", units.SPEED, _speed)
POWER = LogQuantity("power", "power_w", units.POWER, _power)
COUNTER = LogQuantity("counter", "counter_ah", units.CHARGE, _counter)
"""A running count of charge. It is not kept, but bears the current out."""
MODE = LogQuantity("mode", "mode", {}, _mode)
"""A cycler's word for what it is doing, which gives an unsigned current its sign."""

OF_A_LOG = (TIME, CURRENT, VOLTAGE, TEMPERATURE, SOC, CELLS, POWER, COUNTER)


def is_power(heading: Heading) -> bool:
    """Whether a heading says that its column holds watts, whoever's they are."""
    in_watts = POWER.unit_of(heading) is not None or _says_watts(frozenset(heading.words))
    return in_watts and CURRENT.unit_of(heading) is None


def unit_named(quantity: LogQuantity, text: str) -> Unit:
    """The unit of a quantity that a user or a layout names."""
    if (unit := find_unit(text, quantity.units)) is None:
        known = {unit: spelling for spelling, unit in reversed(quantity.units.items())}
        symbols = [unit.symbol if find_unit(unit.symbol, quantity.units) else known[unit] for unit in reversed(known)]
        raise PacktwinError(f"{quoted(text)} is not a unit of {quantity.name}. The units are {', '.join(symbols)}.")
    return unit


def quantity_named(name: str, among: tuple[LogQuantity, ...] = OF_A_LOG) -> LogQuantity:
    """The quantity with this name, or with this name for its column."""
    for quantity in among:
        if name.strip().lower() in (quantity.name, quantity.column):
            return quantity
    names = [quantity.name for quantity in among]
    nearest = difflib.get_close_matches(name.lower(), names, n=1)
    advice = f'Did you mean "{nearest[0]}"?' if nearest else f"The quantities are {', '.join(names)}."
    raise PacktwinError(f"{name!r} is not a quantity that packtwin reads. {advice}")
