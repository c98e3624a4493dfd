"""The units of time and current, held against the file's counter, its power, and what a battery can do."""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from twin.arrays import Floats
from twin.logs.reading import evidence, units
from twin.logs.reading.choices import Doubt, Note, UnsettledError
from twin.logs.reading.cross_check import CrossCheck
from twin.logs.reading.evidence import FOLLOWS
from twin.logs.reading.gaps import pauses
from twin.logs.reading.measures import Measure, typical
from twin.logs.reading.quantities import CURRENT, POWER, TIME, LogQuantity
from twin.logs.reading.units import Unit

_TIMES = [units.TIME[name] for name in ("s", "ms", "us", "min", "h")]
_USUAL = {CURRENT: [units.CURRENT["a"], units.CURRENT["ma"]], POWER: [units.POWER[name] for name in ("w", "kw", "mw")]}
_RARE = {CURRENT: [Unit("0.1 A", 0.1), Unit("0.01 A", 0.01), units.CURRENT["ua"]], POWER: []}
_SAME = 0.2  # in the logarithm of a ratio: sensors and sampling differ by less, and units by far more
_WRONG_LABEL_COST = 0.05  # what it costs a column, in the same measure, if its label has to be wrong
_SOME_TICKS, _MANY_TICKS = 6, 24
_SAMPLING = 1.5  # a current that is read now and then may add up to this much more, or less
_FASTEST_FADE = 0.01
_MOST_STRINGS = 5  # a counter may be that of a few strings in parallel, or of one of them

_INTERVALS_S = (0.005, 7200.0)
_USUAL_INTERVALS_S = (0.05, 100.0)
_RARE_INTERVAL_S = 1000.0
_MOST_A = 2000.0
_PACK_V, _LEAST_PACK_W = 100.0, 100.0  # a battery above this voltage carries at least this power
_SMALL_BATTERY_V, _MOST_SMALL_BATTERY_A = 20.0, 300.0
# Resistance times capacity over voltage is a few hundredths of an hour for most cells, and 1.5 for a coin cell.
# It does not depend on the current's unit, so it tests the time's alone.
_MOST_SAG_H = 10.0
_MOST_C_RATE = 500.0
_LEAST_SAG_INTERVAL_S = 10.0
_MOST_FADE_SHARE = 0.1  # of a capacity, within one log


@dataclass(frozen=True)
class _UnitChoice:
    """Units for the time and the current, their factors on the values so far, and the flags that would give them."""

    time: Unit
    current: Unit
    time_factor: float
    current_factor: float
    denies_a_label: bool
    flags: list[str]

    def distance(self, scale: float) -> float:
        """How far this is from explaining a counter that moves `scale` times as much as the charge."""
        return abs(math.log(abs(scale) / (self.time_factor * self.current_factor)))


class _Plausibility:
    """What a battery and its logger can do, beside what these did as they have been read so far."""

    def __init__(self, cross_check: CrossCheck, voltage: Measure) -> None:
        self._cross_check, self._voltage = cross_check, voltage
        steps = np.diff(cross_check.time_s)
        self.interval_s = typical(steps[steps > 0])
        self.load_a = typical(cross_check.current_a[cross_check.current_a != 0])
        self.level_v = typical(voltage.values)
        self.most_a = _MOST_SMALL_BATTERY_A if self.level_v < _SMALL_BATTERY_V else _MOST_A

    def allow(self, reading: _UnitChoice) -> bool:
        return self.allow_time(reading.time_factor) and self.load_a * reading.current_factor <= self.most_a

    def allow_time(self, factor: float) -> bool:
        return _INTERVALS_S[0] <= self.interval_s * factor <= _INTERVALS_S[1] and self.sag_h * factor <= _MOST_SAG_H

    def is_usual_pace(self, reading: _UnitChoice) -> bool:
        return _USUAL_INTERVALS_S[0] <= self.interval_s * reading.time_factor < _USUAL_INTERVALS_S[1]

    @functools.cached_property
    def sag_h(self) -> float:
        """Resistance times the swing of charge, over the voltage. Zero if rows are close, or show no resistance."""
        cross_check = self._cross_check
        if self.interval_s < _LEAST_SAG_INTERVAL_S:
            return 0.0
        closest = cross_check.responses(self._voltage)[:1]
        if evidence.step_correlation(closest) < evidence.STRONG_CORRELATION:
            return 0.0
        dt_s = np.diff(cross_check.time_s).clip(0)
        paused = pauses(dt_s)
        # A sensor's offset, or a charge that was not logged, adds up without end: so take one stretch of one sign.
        charge_ah = cross_check.current_a[1:] * dt_s * ~paused / 3600
        turns = np.flatnonzero(np.diff(charge_ah > 0, prepend=True) | paused)
        swing_ah = np.abs(np.add.reduceat(charge_ah, np.union1d([0], turns))).max()
        return float(abs(closest[0].resistance_ohm) * swing_ah / self.level_v)


def scale_error(quantity: LogQuantity, time: Measure, cross_check: CrossCheck, counter: Measure) -> float:
    """How far a counter is from a current in shape, and in size under the units that bring them nearest."""
    found = cross_check.counters[counter]
    if counter.assumed or not math.isfinite(found.misfit):
        return found.misfit
    readings = _readings(quantity, time, cross_check.current)
    return found.misfit + min(each.distance(found.scale) + _WRONG_LABEL_COST * each.denies_a_label for each in readings)


def in_true_units(
    quantity: LogQuantity,
    time: Measure,
    cross_check: CrossCheck,
    voltage: Measure,
    powers: Sequence[Measure],
    warn: Note,
) -> tuple[Measure, Measure]:
    """The time and the current. Raises UnsettledError if the file contradicts a unit, or leaves it in doubt."""
    current, limits = cross_check.current, _Plausibility(cross_check, voltage)
    readings = _readings(quantity, time, current)
    if by_power := _factor_by_power(cross_check, voltage, powers):
        factor, power = by_power
        if current.assumed or factor.is_own:
            readings = [each for each in readings if each.current_factor == factor.scale]
            current = current.read_as(factor, f"as {power.name} shows")
        else:
            warn(Doubt(f"by {power.name}, {current.name} is a thousand times too large. Check --unit current=mA."))
    if by_counter := _reading_by_counter(quantity, time, cross_check, readings, limits, warn):
        reading, reason = by_counter
        return time.read_as(reading.time, reason), current.read_as(reading.current, reason)
    if current.assumed:
        _check_size(quantity, cross_check, voltage, limits)
    return _possible_time(time, cross_check, limits, warn), current


def _readings(quantity: LogQuantity, time: Measure, current: Measure) -> list[_UnitChoice]:
    """Every pair of units that the two could be in, the present one first."""
    # Odd units of current would explain almost any ratio if the time's were open as well.
    rare = [] if time.assumed else _RARE[quantity]
    now_t, now_i = time.columns[0].unit or TIME.own_unit, current.columns[0].unit or quantity.own_unit
    times = [now_t, *_TIMES] if time.assumed or time.columns[0].unit else [now_t]  # dates and clocks have no other
    return [
        _UnitChoice(
            t,
            i,
            t.scale / now_t.scale,
            i.scale / now_i.scale,
            (t != now_t and not time.assumed) or (i != now_i and not current.assumed),
            [
                _flag(each, unit)
                for each, unit, now, found in ((TIME, t, now_t, time), (quantity, i, now_i, current))
                if unit != now or found.assumed
            ],
        )
        for t in dict.fromkeys(times)
        for i in dict.fromkeys([now_i, *_USUAL[quantity], *(rare if t == now_t else [])])
    ]


def _flag(quantity: LogQuantity, unit: Unit) -> str:
    return f"--unit {quantity.name}={unit.symbol.replace(' ', '').replace('µ', 'u')}"


def _factor_by_power(
    cross_check: CrossCheck, voltage: Measure, powers: Sequence[Measure]
) -> tuple[Unit, Measure] | None:
    for power in powers:
        ratio = evidence.power_ratio(cross_check.beside(power), cross_check.current_a, cross_check.beside(voltage))
        for unit in _USUAL[CURRENT]:
            if not power.assumed and abs(np.log(ratio / unit.scale)) < _SAME:
                return unit, power
    return None


def _reading_by_counter(
    quantity: LogQuantity,
    time: Measure,
    cross_check: CrossCheck,
    readings: Sequence[_UnitChoice],
    limits: _Plausibility,
    warn: Note,
) -> tuple[_UnitChoice, str] | None:
    """The one reading that a counter bears out, and words that say so. None if no counter tells."""
    current = cross_check.current
    counters = {counter: found for counter, found in cross_check.counters.items() if not counter.assumed}
    following = [counter for counter, found in counters.items() if found.misfit < FOLLOWS]
    if not following:
        if moving := [counter for counter, found in counters.items() if found.ticks >= _MANY_TICKS]:
            warn(Doubt(f"{moving[0].name} does not follow {current.name}. Check --column {quantity.name}=NAME."))
        return None
    counter = min(following, key=lambda counter: scale_error(quantity, time, cross_check, counter))
    found, reason = counters[counter], f"as {counter.name} shows"
    fitting = [each for each in readings if each.distance(found.scale) < _SAME]
    if unchanged := [each for each in fitting if each.time_factor == each.current_factor == 1]:
        return unchanged[0], reason
    possible = [each for each in fitting if limits.allow(each)]
    # A label is believed, unless that makes for an odd pace and denying it would not.
    likely = [each for each in possible if not each.denies_a_label]
    likely = [each for each in likely if limits.interval_s * each.time_factor < _RARE_INTERVAL_S] or likely
    if not any(map(limits.is_usual_pace, likely)):
        likely += [each for each in possible if each.denies_a_label and limits.is_usual_pace(each)]
    if len(likely) == 1 and not likely[0].denies_a_label:
        return likely[0], reason
    off_by = max(abs(found.scale), 1 / abs(found.scale))
    if (found.ticks < _SOME_TICKS and not likely) or off_by < _SAMPLING:
        return None
    if (
        not fitting
        and abs(found.scale) < _FASTEST_FADE
        and np.ptp(cross_check.beside(counter)) < _MOST_FADE_SHARE * typical(counter.values)
    ):
        return None  # the battery's capacity, and no count

    cause = (
        f"{counter.name} counts {abs(found.scale):.3g} times the charge that {current.name} and {time.name} add up to."
    )
    way_out = "If the counter is wrong, give --unit counter=UNIT or --column counter=none."
    if off_by > _MOST_STRINGS and (flags := [" ".join(each.flags) for each in likely or possible]):
        raise UnsettledError(cause, f"It would fit {', or '.join(flags)}. {way_out}")
    if off_by > _MOST_STRINGS and (fitting or found.ticks >= _MANY_TICKS):
        flags = [f"--column {quantity.name}=NAME", f"--unit {quantity.name}=UNIT", "--unit time=UNIT"]
        raise UnsettledError(cause, f"Put it right with {' or '.join(flags)}. {way_out}")
    warn(Doubt(f"{cause} Check --column {quantity.name}=NAME. {way_out}"))
    return None


def _check_size(quantity: LogQuantity, cross_check: CrossCheck, voltage: Measure, limits: _Plausibility) -> None:
    """Refuse to assume amperes or watts where nothing confirms them and the file gives reason for doubt."""
    if quantity is POWER:
        doubtful = limits.load_a > _MOST_A or (
            limits.level_v > _PACK_V and limits.load_a * limits.level_v < _LEAST_PACK_W
        )
    else:
        column = voltage.columns[0]
        in_millivolts = column.unit is None and typical(column.values) > 10 * limits.level_v
        doubtful = in_millivolts or limits.load_a > (limits.most_a if _is_whole(cross_check.current_a) else _MOST_A)
    if doubtful:
        symbols = " or in ".join(unit.symbol for unit in _USUAL[quantity])
        flags = " or ".join(_flag(quantity, unit) for unit in _USUAL[quantity])
        raise UnsettledError(
            f"{cross_check.current.name} has no unit, and could be in {symbols}.", f"Say which with {flags}."
        )


def _possible_time(time: Measure, cross_check: CrossCheck, limits: _Plausibility, warn: Note) -> Measure:
    """The time as it was read, unless it has no unit and no battery could have been logged so."""
    for soc, found in cross_check.socs.items() if time.assumed else ():
        if found.misfit < FOLLOWS and abs(found.scale) * limits.load_a > _MOST_C_RATE:
            cause = f"{time.name} has no unit, and in seconds {soc.name} would change faster than any battery's."
            raise UnsettledError(cause, "Give its unit, as --unit time=h or --unit time=min.")
    if limits.interval_s <= _INTERVALS_S[1] and limits.sag_h <= _MOST_SAG_H:
        if time.assumed and limits.interval_s >= _USUAL_INTERVALS_S[1] and _is_whole(cross_check.time_s):
            minutes = limits.interval_s / 60
            warn(f"in seconds, {time.name} puts the rows {minutes:.3g} min apart. If not so: --unit time=ms.")
        return time
    why = "hold more charge than a battery of this resistance" if limits.sag_h > _MOST_SAG_H else "lie hours apart"
    if not time.assumed:
        if time.columns[0].unit:
            warn(f"in {time.columns[0].unit.symbol}, as {time.name} was read, the rows {why}. Check --unit time=UNIT.")
        return time
    possible = [unit for unit in _TIMES[1:3] if limits.allow_time(unit.scale)]
    if len(possible) == 1 and _is_whole(cross_check.time_s):
        warn(f"took {time.name} for {possible[0].symbol}: in seconds, the rows would {why}. If not so: --unit time=s.")
        return time.read_as(possible[0], "by its size")
    flags = " or ".join(_flag(TIME, unit) for unit in possible or _TIMES[:3])
    cause = f"{time.name} has no unit, and in seconds the rows would {why}."
    raise UnsettledError(cause, f"Give its unit, as {flags}.")


def _is_whole(values: Floats) -> bool:
    return bool((values == np.round(values)).all())
