"""From the filter's belief about the mean stage to what the owner wants: usable charge, energy, time and status.

The pack works inside a window of the mean stage's SoC: it is empty when its weakest stage is, and full when its
fullest is. The usable SoC is the place in that window, so it has no jump when the current changes sign.
"""

import math

import numpy as np

from estimator.derived.curves import Derived
from estimator.events import NOTES
from estimator.filters.base import Input, Output
from estimator.filters.belief import clip, gap_variance
from estimator.filters.mixture import NORMAL_95
from estimator.intake.screening import Sample, Step
from estimator.outlook import ahead, alarms, cell, drift, faults
from estimator.outlook.battery import Battery, Usable, span_of, stored_wh
from estimator.records import Record, Records
from estimator.results import CONVERGING, DEGRADED, OK, Field
from twin.arrays import Floats
from twin.kernels import direct, inline, kernel
from twin.models.charge import soc_change
from twin.models.circuit import CircuitModel
from twin.models.model import Model

# `ok` promises an error under 5 points. It begins and ends where the 90 % interval reaches this far to either side.
SETTLED_REACH, UNSETTLED_REACH = 0.03, 0.035
POSSIBLE_HEALTH = (0.3, 1.25)  # outside this, the rated capacity or the current is more likely wrong
UNESTIMATED_CAPACITY_SD = 0.1  # for the filters that take the capacity as given


OUTLOOK = np.dtype(
    [
        (name, "f8")
        for name in (
            "capacity_ah",
            "series",
            "soc",  # the filter's latest
            "soc_low",
            "soc_high",
            "regime",
            "capacity",
            "capacity_sd",
            "outside",
            "settled",
            "capacity_source",
            "capacity_below",  # how far the logarithm's interval reaches. Zero if the filter gives none
            "capacity_above",
            "energy",
            "charged_wh",
            "discharged_wh",
            "metered_v",  # a cell's last voltage
        )
    ]
    + drift.FIELDS
    + faults.FIELDS
    + alarms.FIELDS
    + ahead.FIELDS
)


def new_outlook(initial_soc: float | None) -> Records:
    """The outlook before the first sample, at a SoC from 0 to 1 if one is known. It needs a `set_battery`."""
    outlook = np.zeros(1, OUTLOOK)
    belief = (0.5, 0.05, 0.95) if initial_soc is None else (initial_soc,) * 3
    outlook["soc"], outlook["soc_low"], outlook["soc_high"] = belief
    outlook["capacity"], outlook["capacity_sd"], outlook["energy"] = 1.0, UNESTIMATED_CAPACITY_SD, 1.0
    ahead.forget(outlook, habits=True)
    return outlook


def set_battery(outlook: Records, model: Model) -> None:
    """Give the outlook the battery's size."""
    outlook["capacity_ah"], outlook["series"] = model.capacity_ah, model.series
    outlook["fitted"] = not (isinstance(model, CircuitModel) and model.spread)


def set_soc(outlook: Records, soc: float, reach: float) -> None:
    """Report this SoC until the filter's next row.

    Args:
        outlook: The one record.
        soc: The mean stage's, from 0 to 1.
        reach: How far its interval reaches to either side, on the same scale.
    """
    outlook["place"] += soc - outlook["soc"]
    outlook["soc"], outlook["soc_low"], outlook["soc_high"] = soc, soc - reach, soc + reach


@direct
@kernel
def report(
    outlooks: Records,
    curves: Derived,
    limits_v: tuple[float, float],
    stops: tuple[float, ...],
    limits: Floats,
    samples: Floats,
    cells_v: Floats,
    steps: Floats,
    rows: Floats,
    outputs: Floats,
    windows: Floats,
    notes: Floats,
    table: Floats,
) -> bool:
    """Write a row of `Field`s for each sample. True if any has notes.

    Args:
        outlooks: The one record.
        curves: The model's.
        limits_v: Its range of voltage.
        stops: From `stops_for`.
        limits: From `alarms.limits_for`.
        samples: A row of `Sample` for each.
        cells_v: Their sound cell voltages in V, [sample, stage]. It may have no rows.
        steps: The intake's `Step` for each sample.
        rows: The filter's rows of `Input` for those samples.
        outputs: What the filter made of each row.
        windows: A row of `Usable` for each sample, or one for all.
        notes: A row of `Note`s for each sample.
        table: Room for the result.
    """
    circuit, battery = curves.circuit, Battery(curves.energy_wh, limits_v[0], limits_v[1], stops[0], stops[1], stops[2])
    outlook, row, noted, work = outlooks[0], 0, False, cell.new_work(circuit)
    for n in range(len(samples)):
        window = windows[min(n, len(windows) - 1)]
        while row < steps[n, Step.ROWS]:
            faults.watch(outlook, steps[n], rows[row], outputs[row], notes[n])
            if not (steps[n, Step.FAULTY] or faults.any_lasts(outlook)):
                drift.watch(outlook, rows[row], outputs[row], notes[n])
            _follow(outlook, outputs[row])
            ahead.follow(circuit, battery, outlook, window, rows[row], outputs[row], work)
            _meter(outlook, battery, faults.sign_of(outlook, steps[n]), rows[row])
            row += 1
        table[n, Field.TIME_S] = samples[n, Sample.TIME_S] if math.isfinite(samples[n, Sample.TIME_S]) else math.nan
        _write(outlook, battery, steps[n], window, table[n])
        steps[n, Step.CHARGED_WH], steps[n, Step.DISCHARGED_WH] = outlook["charged_wh"], outlook["discharged_wh"]
        if steps[n, Step.TAKEN]:
            last, socs = rows[row - 1], (table[n, Field.SOC], table[n, Field.SOC_HIGH])
            c_rate = faults.sign_of(outlook, steps[n]) * last[Input.C_RATE]
            reading = c_rate, last[Input.VOLTAGE_V] - steps[n, Step.SKEW_V], last[Input.TEMPERATURE_C]
            alarms.watch(outlook, limits, reading, cells_v[n] if len(cells_v) else limits[:0], socs, steps[n], notes[n])
        # A sample that is held may yet prove to have a wild time, and must then have left no trace.
        shown = outlooks if steps[n, Step.TAKEN] else outlooks.copy()
        if steps[n, Step.WOKE]:
            ahead.wake(circuit, shown[0], steps[n])
        ahead.write(circuit, battery, shown[0], window, work, table[n])
        for note in range(NOTES):
            noted |= notes[n, note] != 0.0
    return noted


@inline
def _follow(outlook: Record, output: Floats) -> None:
    outlook["soc"], outlook["regime"] = output[Output.SOC], output[Output.REGIME]
    outlook["soc_low"], outlook["soc_high"] = output[Output.SOC_LOW], output[Output.SOC_HIGH]
    outlook["capacity"], outlook["outside"] = output[Output.CAPACITY], output[Output.OUTSIDE]
    if not math.isnan(output[Output.CAPACITY_SD]):
        outlook["capacity_sd"] = output[Output.CAPACITY_SD]
    outlook["capacity_source"], outlook["energy"] = output[Output.CAPACITY_SOURCE], output[Output.ENERGY]
    outlook["capacity_below"] = outlook["capacity_above"] = 0.0
    if 0.0 < output[Output.CAPACITY_LOW] <= output[Output.CAPACITY_HIGH]:
        outlook["capacity_below"] = max(math.log(outlook["capacity"] / output[Output.CAPACITY_LOW]), 1e-9)
        outlook["capacity_above"] = max(math.log(output[Output.CAPACITY_HIGH] / outlook["capacity"]), 1e-9)


@inline
def _meter(outlook: Record, battery: Battery, sign: float, row: Floats) -> None:
    """Count the energy at the terminals, as the sensors read it."""
    if not math.isnan(row[Input.VOLTAGE_V]):
        outlook["metered_v"] = row[Input.VOLTAGE_V]
    volts = outlook["series"] * (outlook["metered_v"] or 0.5 * (battery.lowest_v + battery.highest_v))
    energy_wh = sign * soc_change(row[Input.C_RATE], row[Input.DT_S]) * outlook["capacity_ah"] * volts
    if energy_wh > 0.0:
        outlook["charged_wh"] += energy_wh
    elif energy_wh < 0.0:
        outlook["discharged_wh"] -= energy_wh


@inline
def _write(outlook: Record, battery: Battery, step: Floats, window: Floats, out: Floats) -> None:
    empty, span = window[Usable.EMPTY], span_of(window)
    mean_soc, low, high, unseen = (
        outlook["soc"],
        outlook["soc_low"],
        outlook["soc_high"],
        gap_variance(step[Step.COMING_GAP_S]),
    )
    if step[Step.WOKE]:
        mean_soc, low, high, unseen = step[Step.WOKE_SOC], step[Step.WOKE_LOW], step[Step.WOKE_HIGH], 0.0
    soc = clip((mean_soc + step[Step.HELD_SOC] / outlook["capacity"] - empty) / span)
    variance = ((1.0 - soc) * window[Usable.EMPTY_SD]) ** 2 + (soc * window[Usable.FULL_SD]) ** 2
    added = NORMAL_95**2 * (variance + unseen) + step[Step.SKIPPED_SOC] ** 2
    below = math.sqrt((mean_soc - low) ** 2 + added) / span
    above = math.sqrt((high - mean_soc) ** 2 + added) / span
    out[Field.SOC], out[Field.SOC_LOW], out[Field.SOC_HIGH] = soc, clip(soc - below), clip(soc + above)

    soh = outlook["capacity"] * span
    out[Field.SOH], out[Field.CAPACITY_AH] = soh, soh * outlook["capacity_ah"]
    ends_variance = (window[Usable.EMPTY_SD] ** 2 + window[Usable.FULL_SD] ** 2) / span**2
    by_ends, by_sd = NORMAL_95 * math.sqrt(ends_variance), NORMAL_95 * outlook["capacity_sd"]
    out[Field.SOH_LOW] = soh / math.exp(math.hypot(outlook["capacity_below"] or by_sd, by_ends))
    out[Field.SOH_HIGH] = soh * math.exp(math.hypot(outlook["capacity_above"] or by_sd, by_ends))
    out[Field.SOH_SOURCE] = outlook["capacity_source"]
    out[Field.CAPACITY_LOW_AH] = out[Field.SOH_LOW] * outlook["capacity_ah"]
    out[Field.CAPACITY_HIGH_AH] = out[Field.SOH_HIGH] * outlook["capacity_ah"]
    cell_wh = stored_wh(battery, outlook, empty + soc * span) - stored_wh(battery, outlook, empty)
    out[Field.ENERGY_WH] = cell_wh * outlook["series"] * outlook["capacity"] * outlook["capacity_ah"]

    out[Field.WEAKEST_CELL], out[Field.REGIME] = window[Usable.WEAKEST_CELL], outlook["regime"]
    out[Field.SAMPLES] = step[Step.SAMPLES]
    reach = max(soc - out[Field.SOC_LOW], out[Field.SOC_HIGH] - soc)
    settled = reach <= (UNSETTLED_REACH if outlook["settled"] else SETTLED_REACH) and step[Step.SAMPLES] > 0.0
    if not (step[Step.COMING_GAP_S] or step[Step.SKIPPED_SOC]):  # a gap that is only suspected leaves no trace
        outlook["settled"] = settled
    possible = POSSIBLE_HEALTH[0] <= soh <= POSSIBLE_HEALTH[1]
    faulty = step[Step.FAULTY] or step[Step.SKIPPED_SOC] or faults.any_lasts(outlook)
    if faulty or outlook["outside"] or drift.misfits(outlook) or not possible:
        out[Field.STATUS] = DEGRADED
    else:
        out[Field.STATUS] = OK if settled else CONVERGING
