"""What a logger has reported, and how long each value may be believed."""

import math
from collections.abc import Iterable
from enum import StrEnum
from statistics import fmean
from typing import NamedTuple

from twin.bus.telemetry_columns import LEAST_DIVISOR_V, MAX_MAGNITUDE

PLAUSIBLE_C = (-60.0, 150.0)  # a BMS reports an unplugged probe as a temperature far outside this
SLOW_TIMEOUT_S = 3600.0  # for temperatures and the like, which many loggers report far less often than the current


class Quantity(StrEnum):
    """What a logger can report, under the names that telemetry and mappings use."""

    CURRENT = "current_a"
    VOLTAGE = "voltage_v"
    TEMPERATURE = "temperature_c"
    BMS_SOC = "bms_soc"
    CELLS = "cell_voltages_v"


class Reading(NamedTuple):
    """One report, in the units and sign of telemetry. It has no values if the logger says that there are none."""

    quantity: Quantity
    values: tuple[float, ...]
    number: int | None = None
    """Which cell or probe, where each is reported by itself."""
    out_of: int | None = None
    """How many of those there are, if that is known."""


class JoinedSample(NamedTuple):
    """Readings joined into one row of telemetry. The voltage is NaN if there is none."""

    time_s: float
    current_a: float
    voltage_v: float
    temperature_c: float | None = None
    bms_soc: float | None = None
    cell_voltages_v: tuple[float, ...] | None = None


class ReportingRules(NamedTuple):
    """What sets a logger apart, beside its timing."""

    in_watts: bool = False
    """Its readings of the current are of the power."""
    frozen_s: float | None = None
    """A current other than zero is believed for so long after the last change in current, voltage or SoC."""
    keeps_state: bool = False
    """It reports every change, so its last values hold again as soon as it is heard after a silence."""


PLAIN = ReportingRules()
_MOVING = (Quantity.CURRENT, Quantity.VOLTAGE, Quantity.BMS_SOC)


def _is_plausible(temperature_c: float) -> bool:
    return PLAUSIBLE_C[0] < temperature_c < PLAUSIBLE_C[1]


class LatestReadings:
    """The last word on each quantity.

    A logger that `repeats` unchanged values has to confirm the current and the voltage within `timeout_s`.
    For one that does not, any message within that time confirms both.
    """

    def __init__(self, timeout_s: float, repeats: bool, rules: ReportingRules = PLAIN) -> None:
        self._timeout_s, self._repeats, self._rules = timeout_s, repeats, rules
        self._values: dict[Quantity, dict[int | None, tuple[float, ...]]] = {quantity: {} for quantity in Quantity}
        self._confirmed_s = dict.fromkeys(Quantity, -math.inf)
        self._last: dict[Quantity, tuple[float, ...]] = {}  # of the _MOVING quantities, even once they have expired
        self._now_s = self._moved_s = self._divisor_s = -math.inf
        self._divisor_v = math.nan
        self._outlasted = self._cells_are_new = False
        self._cell_count: int | None = None
        self._live_probes: set[tuple[int | None, int]] = set()  # those that have read anything but 0 °C

    @property
    def has_heard_both(self) -> bool:
        """Whether the current and the voltage have been reported."""
        return Quantity.CURRENT in self._last and Quantity.VOLTAGE in self._last

    @property
    def voltage_v(self) -> float:
        """NaN if there is none. A BMS that is starting reports 0 V, which is no voltage."""
        return next((volts for volts in self._all(Quantity.VOLTAGE) if volts > 0.0), math.nan)

    @property
    def electrical(self) -> tuple[float, float] | None:
        """The current and the voltage, if the current is known."""
        flow, voltage_v = self._all(Quantity.CURRENT), self.voltage_v
        if not flow or self._now_s > self.expires_s:
            return None
        # Neither the zeros of a BMS that is starting, nor a rest that is only assumed, is a measurement.
        if flow == [0.0] and math.isnan(voltage_v) and (self._outlasted or self._all(Quantity.VOLTAGE)):
            return None
        if not self._rules.in_watts:
            return flow[0], voltage_v
        is_known = self._now_s - self._divisor_s <= SLOW_TIMEOUT_S
        return (flow[0] / self._divisor_v, voltage_v) if is_known else None

    @property
    def expires_s(self) -> float:
        """When the current runs out, unless it is confirmed first."""
        confirmed_s, rules = self._confirmed_s[Quantity.CURRENT], self._rules
        if self._all(Quantity.CURRENT) == [0.0]:
            return confirmed_s + max(self._timeout_s, SLOW_TIMEOUT_S if rules.keeps_state else 0.0)
        return min(confirmed_s + self._timeout_s, self._moved_s + rules.frozen_s if rules.frozen_s else math.inf)

    def take(self, now_s: float, readings: Iterable[Reading]) -> None:
        """Note one message of the logger. With no readings it is a sign of life."""
        if now_s - self._now_s > (self._rules.frozen_s or math.inf):
            self._last.clear()  # the logger itself was away, so what it reports now is news
        self._now_s = now_s
        if not self._rules.keeps_state:
            self._forget_expired(now_s)
        for quantity, values, number, out_of in readings:
            self._values[quantity][number] = values if all(abs(value) <= MAX_MAGNITUDE for value in values) else ()
            self._confirmed_s[quantity] = now_s
            self._outlasted &= quantity is not Quantity.CURRENT
            if quantity in _MOVING and values != self._last.get(quantity):
                self._last[quantity], self._moved_s = values, now_s
            if quantity is Quantity.TEMPERATURE:
                self._live_probes.update(
                    (number, place) for place, value in enumerate(values) if value and _is_plausible(value)
                )
            if quantity is Quantity.CELLS:
                self._cells_are_new, self._cell_count = True, len(values) if number is None else out_of
        if not self._repeats:
            self._confirmed_s = dict.fromkeys(Quantity, now_s)
        if (voltage_v := self.voltage_v) >= LEAST_DIVISOR_V:
            self._divisor_v, self._divisor_s = voltage_v, now_s

    def sample(self, time_s: float, current_a: float, voltage_v: float) -> JoinedSample:
        """A sample with the slower quantities filled in. Cell voltages follow the load, so each set is used once."""
        recent = {quantity for quantity in Quantity if time_s - self._confirmed_s[quantity] <= SLOW_TIMEOUT_S}
        probes = self._probes()
        socs = [soc for soc in self._all(Quantity.BMS_SOC) if 0.0 <= soc <= 1.0]
        cells = self._cells(voltage_v) if self._cells_are_new else None
        self._cells_are_new = False
        return JoinedSample(
            time_s,
            current_a,
            voltage_v,
            fmean(probes) if probes and Quantity.TEMPERATURE in recent else None,
            socs[0] if socs and Quantity.BMS_SOC in recent else None,
            cells,
        )

    def _forget_expired(self, now_s: float) -> None:
        for quantity in (Quantity.VOLTAGE, Quantity.CURRENT):
            if now_s - self._confirmed_s[quantity] > self._timeout_s:
                # A logger that never repeats itself has nothing to say about a battery that goes on resting.
                if quantity is Quantity.CURRENT and not self._repeats and self._all(quantity) == [0.0]:
                    self._outlasted = True
                else:
                    self._values[quantity].clear()

    def _all(self, quantity: Quantity) -> list[float]:
        reports = self._values[quantity]
        return [value for number in sorted(reports, key=lambda number: number or 0) for value in reports[number]]

    def _probes(self) -> list[float]:
        """An input without a probe may read exactly 0 °C, so one that has read nothing else counts only if all do."""
        plausible = {
            (number, place): value
            for number, values in self._values[Quantity.TEMPERATURE].items()
            for place, value in enumerate(values)
            if _is_plausible(value)
        }
        live = [value for probe, value in plausible.items() if probe in self._live_probes]
        return live if live or self._live_probes else list(plausible.values())

    def _cells(self, voltage_v: float) -> tuple[float, ...] | None:
        cells = self._all(Quantity.CELLS)
        while not self._cell_count and cells and cells[-1] == 0.0:  # places for more cells than the battery has
            cells.pop()
        if not cells or min(cells) <= 0.0:  # a BMS fills the list with zeros until it has measured them
            return None
        # Where nothing says how many cells there are, all have come when they add up to the battery.
        complete = (
            len(cells) == self._cell_count if self._cell_count else abs(sum(cells) - voltage_v) < fmean(cells) / 2
        )
        return tuple(cells) if complete else None
