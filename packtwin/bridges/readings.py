"""What a logger has reported, and how long each value may be believed."""

import math
from collections.abc import Iterable
from enum import StrEnum
from statistics import fmean
from typing import NamedTuple

from twin.telemetry_columns import MAX_MAGNITUDE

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


class Sample(NamedTuple):
    """Readings joined into one row of telemetry."""

    time_s: float
    current_a: float
    voltage_v: float
    temperature_c: float | None = None
    bms_soc: float | None = None
    cell_voltages_v: tuple[float, ...] | None = None


class LatestReadings:
    """The last word on each quantity.

    A logger that `repeats` unchanged values has to confirm the current and the voltage within `timeout_s`.
    For one that does not, any message within that time confirms both.
    """

    def __init__(self, timeout_s: float, repeats: bool) -> None:
        self._timeout_s = timeout_s
        self._repeats = repeats
        self._values: dict[Quantity, dict[int | None, tuple[float, ...]]] = {quantity: {} for quantity in Quantity}
        self._confirmed_s = dict.fromkeys(Quantity, -math.inf)
        self._cells_are_new = False
        self._cell_count: int | None = None

    @property
    def electrical(self) -> tuple[float, float] | None:
        """The current and the voltage, if both are known. A BMS that is starting reports 0 V, which is no voltage."""
        current, voltage = self._all(Quantity.CURRENT), self._all(Quantity.VOLTAGE)
        return (current[0], voltage[0]) if current and voltage and voltage[0] > 0.0 else None

    @property
    def expires_s(self) -> float:
        """When the current or the voltage runs out, unless it is confirmed first."""
        return min(self._confirmed_s[Quantity.CURRENT], self._confirmed_s[Quantity.VOLTAGE]) + self._timeout_s

    def take(self, now_s: float, readings: Iterable[Reading]) -> None:
        """Note one message of the logger. With no readings it is a sign of life."""
        if now_s > self.expires_s:
            self._forget_expired(now_s)
        for quantity, values, number, out_of in readings:
            self._values[quantity][number] = values if all(abs(value) <= MAX_MAGNITUDE for value in values) else ()
            self._confirmed_s[quantity] = now_s
            if quantity is Quantity.CELLS:
                self._cells_are_new, self._cell_count = True, len(values) if number is None else out_of
        if not self._repeats:
            self._confirmed_s = dict.fromkeys(Quantity, now_s)

    def sample(self, time_s: float, current_a: float, voltage_v: float) -> Sample:
        """A sample with the slower quantities filled in. Cell voltages follow the load, so each set is used once."""
        recent = {quantity for quantity in Quantity if time_s - self._confirmed_s[quantity] <= SLOW_TIMEOUT_S}
        probes = [probe for probe in self._all(Quantity.TEMPERATURE) if PLAUSIBLE_C[0] < probe < PLAUSIBLE_C[1]]
        socs = [soc for soc in self._all(Quantity.BMS_SOC) if 0.0 <= soc <= 1.0]
        cells = self._cells(voltage_v) if self._cells_are_new else None
        self._cells_are_new = False
        return Sample(
            time_s,
            current_a,
            voltage_v,
            fmean(probes) if probes and Quantity.TEMPERATURE in recent else None,
            socs[0] if socs and Quantity.BMS_SOC in recent else None,
            cells,
        )

    def _forget_expired(self, now_s: float) -> None:
        # A logger that never repeats itself has nothing to say about a battery that goes on resting.
        resting = not self._repeats and self._all(Quantity.CURRENT) == [0.0]
        for quantity in [Quantity.VOLTAGE] if resting else [Quantity.VOLTAGE, Quantity.CURRENT]:
            if now_s - self._confirmed_s[quantity] > self._timeout_s:
                self._values[quantity].clear()

    def _all(self, quantity: Quantity) -> list[float]:
        reports = self._values[quantity]
        return [value for number in sorted(reports, key=lambda number: number or 0) for value in reports[number]]

    def _cells(self, voltage_v: float) -> tuple[float, ...] | None:
        cells = self._all(Quantity.CELLS)
        if not cells or min(cells) <= 0.0:  # a BMS fills the list with zeros until it has measured them
            return None
        # Where nothing says how many cells there are, all have come when they add up to the battery.
        complete = (
            len(cells) == self._cell_count if self._cell_count else abs(sum(cells) - voltage_v) < fmean(cells) / 2
        )
        return tuple(cells) if complete else None
