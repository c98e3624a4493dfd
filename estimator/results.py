"""What an estimator gives back: an `Estimate` for one sample, `Estimates` for many, `Event`s and faults."""

import math
from dataclasses import dataclass, field
from enum import IntEnum
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from twin.arrays import Floats, Integers
from twin.errors import PacktwinError
from twin.models.model import MAX_SERIES
from twin.pictures import PicturePath, draw_band, draw_line, name_panel, new_figure, saved, time_unit

if TYPE_CHECKING:
    from matplotlib.figure import Figure

STATUSES = ("converging", "ok", "degraded")
CONVERGING, OK, DEGRADED = range(3)
SOH_SOURCES = ("rated", "curve", "ends")
RATED, CURVE, ENDS = range(3)
OF_THE_SERIES = ("energy_wh", "deliverable_wh", "discharge_limit_w", "charge_limit_w")
"""The fields that are not known until the number of cells in series is."""


class Field(IntEnum):
    """The columns in which kernels write estimates, in the order of `Estimate`."""

    TIME_S = 0
    SOC = 1
    SOC_LOW = 2
    SOC_HIGH = 3
    CAPACITY_AH = 4
    SOH = 5
    ENERGY_WH = 6
    TIME_TO_EMPTY_S = 7
    TIME_TO_FULL_S = 8
    WEAKEST_CELL = 9
    REGIME = 10
    SAMPLES = 11
    STATUS = 12
    CAPACITY_LOW_AH = 13
    CAPACITY_HIGH_AH = 14
    SOH_LOW = 15
    SOH_HIGH = 16
    SOH_SOURCE = 17
    DELIVERABLE_WH = 18
    DISCHARGE_LIMIT_W = 19
    CHARGE_LIMIT_W = 20


class Estimate(NamedTuple):
    """A battery's state after a sample. What does not apply, or is not known, is None.

    Attributes:
        time_s: The sample's time in seconds.
        soc: The usable charge that is left over `capacity_ah`, from 0 to 1.
        soc_low: The lower end of its central 90 % interval, from 0 to 1.
        soc_high: The upper end, from 0 to 1.
        capacity_ah: The usable capacity now, in Ah.
        soh: The state of health: that capacity over the rated one.
        energy_wh: The energy down to empty in Wh, without the losses under load.
        time_to_empty_s: The seconds until the recent load would stop the battery, at its lowest voltage or its reserve.
        time_to_full_s: The seconds until this charge ends, with its taper.
        weakest_cell: The weakest cell in series, counted from 1, if there are cell voltages.
        regime: The model's likeliest regime, counted from 0.
        samples: How many samples have been taken.
        status: "converging", "ok" or "degraded".
        capacity_low_ah: The lower end of the capacity's central 90 % interval, in Ah.
        capacity_high_ah: The upper end, in Ah.
        soh_low: The lower end of the state of health's central 90 % interval.
        soh_high: The upper end.
        soh_source: What the health and the capacity rest on: "rated" for a guess from the rating alone, "curve" for a
            rough estimate from part of the voltage curve, or "ends" for a measurement between full and empty.
        deliverable_wh: The energy in Wh that the usual load would get before it stops the battery.
        discharge_limit_w: The power in W that the battery can give for 10 s, by its voltage and its charge alone.
        charge_limit_w: The power in W that it can take for 10 s.
    """

    time_s: float | None
    soc: float
    soc_low: float
    soc_high: float
    capacity_ah: float
    soh: float
    energy_wh: float
    time_to_empty_s: float | None
    time_to_full_s: float | None
    weakest_cell: int | None
    regime: int
    samples: int
    status: str
    capacity_low_ah: float
    capacity_high_ah: float
    soh_low: float = math.nan
    soh_high: float = math.nan
    soh_source: str = "rated"
    deliverable_wh: float = math.nan
    discharge_limit_w: float = math.nan
    charge_limit_w: float = math.nan


_SOURCE_OF = {float(number): source for number, source in enumerate(SOH_SOURCES)}


def as_fields(row: list[float]) -> dict[str, Any]:
    """A row of `Field`s as plain values, in the order and under the names of `Estimate`. NaN differs from itself."""
    time_s, soc, low, high, capacity_ah, soh, energy_wh, to_empty_s, to_full_s, weakest, regime, samples = row[:12]
    status, capacity_low_ah, capacity_high_ah, soh_low, soh_high, source, deliverable_wh, out_w, in_w = row[12:]
    return {
        "time_s": time_s if time_s == time_s else None,
        "soc": soc,
        "soc_low": low,
        "soc_high": high,
        "capacity_ah": capacity_ah,
        "soh": soh,
        "energy_wh": energy_wh,
        "time_to_empty_s": to_empty_s if to_empty_s == to_empty_s else None,
        "time_to_full_s": to_full_s if to_full_s == to_full_s else None,
        "weakest_cell": int(weakest) if 1 <= weakest <= MAX_SERIES else None,
        "regime": int(regime) if regime == regime else 0,
        "samples": int(samples),
        "status": STATUSES[int(status)],
        "capacity_low_ah": capacity_low_ah,
        "capacity_high_ah": capacity_high_ah,
        "soh_low": soh_low,
        "soh_high": soh_high,
        "soh_source": _SOURCE_OF.get(source, "rated"),
        "deliverable_wh": deliverable_wh,
        "discharge_limit_w": out_w,
        "charge_limit_w": in_w,
    }


@dataclass(frozen=True, eq=False)
class Estimates:
    """Estimates as columns, with a row for each sample. NaN, or cell 0, stands for None.

    Attributes:
        cell_soc: With cell voltages, the state of charge from 0 to 1, with a column for each cell in series.

    The other attributes are those of `Estimate`.
    """

    time_s: Floats
    soc: Floats
    soc_low: Floats
    soc_high: Floats
    capacity_ah: Floats
    soh: Floats
    energy_wh: Floats
    time_to_empty_s: Floats
    time_to_full_s: Floats
    weakest_cell: Integers
    regime: Integers
    samples: Integers
    status: NDArray[np.object_]
    cell_soc: Floats | None = None
    capacity_low_ah: Floats = field(default_factory=lambda: np.empty(0))
    capacity_high_ah: Floats = field(default_factory=lambda: np.empty(0))
    soh_low: Floats = field(default_factory=lambda: np.empty(0))
    soh_high: Floats = field(default_factory=lambda: np.empty(0))
    soh_source: NDArray[np.object_] = field(default_factory=lambda: np.empty(0, dtype=object))
    deliverable_wh: Floats = field(default_factory=lambda: np.empty(0))
    discharge_limit_w: Floats = field(default_factory=lambda: np.empty(0))
    charge_limit_w: Floats = field(default_factory=lambda: np.empty(0))

    def __len__(self) -> int:
        return len(self.time_s)

    def columns(self) -> dict[str, NDArray[Any]]:
        """The columns under the names that they have in a CSV file."""
        columns = {name: getattr(self, name) for name in Estimate._fields[: Field.SOH_LOW]}
        if self.cell_soc is None:
            del columns["weakest_cell"]
        else:
            columns |= {f"cell_{number}_soc": soc for number, soc in enumerate(self.cell_soc.T, start=1)}
        # After the cells' columns, which programs may find by their place.
        return columns | {name: getattr(self, name) for name in Estimate._fields[Field.SOH_LOW :]}

    def plot(self, path: PicturePath = None, *, reference: Floats | None = None) -> "Figure":
        """Draw the SoC and the health with their 90 % intervals, and return the matplotlib figure.

        Args:
            path: A .png, .svg or .pdf file in which to save it.
            reference: A true SoC from 0 to 1 for each row, such as a log's `soc_ref`, to draw beside the estimate.
        """
        if reference is not None and np.shape(reference) != self.soc.shape:
            raise PacktwinError(f"reference needs a SoC for each of the {len(self.soc):,} estimates.")
        if not (dated := np.isfinite(self.time_s)).any():
            raise PacktwinError("there are no estimates to draw.")
        time_s = self.time_s - self.time_s[dated][0]
        figure, (unit, unit_s) = new_figure(path, 9, 5.5), time_unit(np.ptp(time_s[dated]))
        charge, health = figure.subplots(2, sharex=True, height_ratios=(2, 1))
        time, guessed = time_s / unit_s, self.soh_source == "rated"
        draw_band(charge, time, 100 * self.soc_low, 100 * self.soc_high)
        draw_line(charge, time, 100 * self.soc, label="estimate")
        if reference is not None:
            draw_line(charge, time, 100 * np.asarray(reference), color="black", linewidth=0.8, label="reference")
            charge.legend()
        draw_band(health, time, 100 * self.soh_low, 100 * self.soh_high)
        for rows, style in ((~guessed, "solid"), (guessed, "dotted")):
            draw_line(health, time, np.where(rows, 100 * self.soh, math.nan), color="C0", linestyle=style)
        name_panel(charge, "state of charge, %, and its 90 % interval")
        name_panel(health, "state of health, %, dotted while it is only a guess")
        health.set_xlabel(unit)
        return saved(figure, path)


_STATUS_WORDS, _SOURCE_WORDS = np.array(STATUSES, dtype=object), np.array(SOH_SOURCES, dtype=object)


def as_estimates(table: Floats, cell_soc: Floats | None) -> Estimates:
    """Rows of `Field`s as named columns."""
    columns: list[Any] = list(table.T[: Field.WEAKEST_CELL])
    weakest, regime, samples, status = table.T[Field.WEAKEST_CELL : Field.STATUS + 1].astype(np.int64)
    columns += [
        weakest,
        regime,
        samples,
        _STATUS_WORDS[status],
        cell_soc,
        *table.T[Field.STATUS + 1 : Field.SOH_SOURCE],
    ]
    columns.append(_SOURCE_WORDS.take(table[:, Field.SOH_SOURCE].astype(np.int64), mode="clip"))
    return Estimates(*columns, *table.T[Field.DELIVERABLE_WH :])


@dataclass(frozen=True)
class Event:
    """Something that the battery's owner should know.

    Attributes:
        kind: What happened, as a name that programs can rely on, such as "late_sample".
        message: What happened, in words.
        time_s: The battery's time in seconds, if the event has one.
        details: Figures, such as the `cell` concerned.
    """

    kind: str
    message: str
    time_s: float | None = None
    details: dict[str, Any] = field(default_factory=dict)

    def fields(self) -> dict[str, Any]:
        """The event as the flat JSON object that goes on the bus."""
        when = {} if self.time_s is None else {"time_s": self.time_s}
        return {"kind": self.kind, "message": self.message} | when | self.details


@dataclass(frozen=True)
class StandingFault:
    """Something that is wrong with a battery now, or with its sensors or settings.

    Attributes:
        kind: What is wrong, as a name that programs can rely on, such as "weak_cell".
        severity: "critical" if the battery is at risk, "warning" if it or its estimate needs attention, or "notice".
        since_s: The battery's time in seconds at which it was found, if that is known.
        message: What is wrong, in words and with the latest figures.
        remedy: What to do.
        details: Those figures, and the `cell` or `sensor` concerned.
    """

    kind: str
    severity: str
    since_s: float | None
    message: str
    remedy: str
    details: dict[str, Any] = field(default_factory=dict)

    def fields(self) -> dict[str, Any]:
        """The fault as the flat JSON object that goes on the bus."""
        return {name: value for name, value in vars(self).items() if name != "details"} | self.details
