"""What lies ahead of a battery at each sample: its times, the energy that it can deliver, and its power limits.

Every row moves the `cell`, its `pulses` and its `load` on. The ends are looked for only every half minute or half point
of SoC, by `discharge` and `charge`, and the times count down in between.
"""

import math

import numpy as np

from estimator.filters.base import Input, Output
from estimator.filters.mixture import NORMAL_95
from estimator.intake.screening import Step
from estimator.outlook import cell, charge, discharge, hindsight, limits, load, pulses
from estimator.outlook.battery import Battery, Usable, View, span_of
from estimator.outlook.cell import Work
from estimator.outlook.limits import IN, OUT, Side
from estimator.records import Record, Records
from estimator.results import Field
from twin.arrays import Floats
from twin.kernels import inline, kernel
from twin.models import equations
from twin.models.charge import soc_change
from twin.models.equations import Circuit

_LOOK_S, _LOOK_SOC = 30.0, 0.005
_YOUNG = 0.25  # a load that has just begun is looked at again after this share of its age

_OF_THE_OWNER = load.FIELDS + discharge.FIELDS + charge.FIELDS
FIELDS = [
    ("count", "f8"),  # the mean stage's SoC that has flowed in
    ("since_look_s", "f8"),
    ("looked_count", "f8"),  # these are as they were at the last look
    ("looked_soc", "f8"),  # the usable one, or below zero to look again at once
    ("looked_sd", "f8"),
    ("looked_stops", "f8", 3),
    *cell.FIELDS,
    *pulses.FIELDS,
    *limits.FIELDS,
    *_OF_THE_OWNER,
]


def forget(records: Records, *, habits: bool) -> None:
    """Start afresh with a new model. The `habits` of the load and the charger go too if the battery's size is new."""
    cell.forget(records)
    pulses.forget(records)
    for name in [field[0] for field in _OF_THE_OWNER] if habits else ("charges", "discharges"):
        records[name] = 0.0
    records["looked_soc"] = -1.0


def is_sound(records: Records) -> bool:
    """Whether all these fields are numbers. One that is not would stay so."""
    return all(np.isfinite(records[str(field[0])]).all() for field in FIELDS)


@inline
def follow(
    circuit: Circuit, battery: Battery, outlook: Record, window: Floats, row: Floats, output: Floats, work: Work
) -> None:
    """Take one of the filter's rows, in a pack with this `Usable` window."""
    dt_s, measured_v, is_gap = row[Input.DT_S], row[Input.VOLTAGE_V], math.isnan(row[Input.C_RATE])
    cell.follow(circuit, outlook, row, output, work)
    pulses.follow(circuit, outlook, dt_s, measured_v, work.factors)
    if is_gap:
        outlook["voltage_v"] = outlook["residual_v"] = 0.0
    elif not math.isnan(output[Output.RESIDUAL_V]):
        outlook["residual_v"] = output[Output.RESIDUAL_V]
    outlook["count"] += soc_change(outlook["c_rate"], dt_s) / outlook["capacity"]
    outlook["since_look_s"] += dt_s
    before = load.direction(outlook)
    load.follow(outlook, dt_s, outlook["c_rate"], cell.present_v(circuit, outlook, work), is_gap)
    way = load.direction(outlook)
    if way != before:
        view = _view(outlook, window, max(outlook["looked_soc"], 0.0), outlook["looked_sd"])
        if before < 0:
            discharge.conclude(circuit, battery, outlook, view, work)
        elif before > 0:
            charge.conclude(battery, outlook, view)
        outlook["since_look_s"] = max(outlook["since_look_s"], _LOOK_S)
    if is_gap and dt_s > load.PAUSE_S:
        hindsight.drop(outlook["discharges"])
    discharge.follow(outlook, dt_s, measured_v)
    if way > 0 and outlook["c_rate"] > 0.0 and not outlook["idle_s"]:
        charge.follow(outlook, dt_s, measured_v)


@inline
def _view(outlook: Record, window: Floats, soc: float, soc_sd: float) -> View:
    span = span_of(window)
    counted = (outlook["count"] - outlook["looked_count"]) / span
    return View(soc, soc_sd, outlook["capacity_sd"], window[Usable.EMPTY], span, window[Usable.EXCESS], counted)


@kernel
def wake(circuit: Circuit, outlook: Record, step: Floats) -> None:
    """Move a copy of the outlook on to the first sample after a gap, which the filter itself has not yet taken."""
    for i in range(len(outlook["memory"])):
        outlook["memory"][i] = 0.0
    outlook["place"] += step[Step.WOKE_SOC] - outlook["soc"]
    outlook["soc"], outlook["looked_soc"] = step[Step.WOKE_SOC], -1.0
    outlook["idle_s"], outlook["since_look_s"], outlook["residual_v"] = math.inf, step[Step.COMING_GAP_S], 0.0
    is_read = math.isfinite(step[Step.WOKE_C_RATE] + step[Step.WOKE_V])
    outlook["c_rate"] = step[Step.WOKE_C_RATE] if is_read else 0.0
    outlook["drive"] = equations.kinetic_drive(circuit, outlook["c_rate"])
    outlook["voltage_v"] = step[Step.WOKE_V] + step[Step.SKEW_V] if is_read else 0.0
    if not math.isnan(step[Step.WOKE_TEMPERATURE_C]):
        outlook["temperature_c"] = step[Step.WOKE_TEMPERATURE_C]


@inline
def write(circuit: Circuit, battery: Battery, outlook: Record, window: Floats, work: Work, out: Floats) -> None:
    """Complete a row of `Field`s that has its SoC, its health and its energy."""
    way, stops = load.direction(outlook), (battery.reserve_soc, battery.min_v, battery.max_v)
    age_s = outlook["usual_s"] if way < 0 else outlook["charge_s"] if way > 0 else math.inf
    is_due = outlook["since_look_s"] >= max(min(_LOOK_S, _YOUNG * age_s), 1e-9)
    for i in range(len(stops)):
        is_due |= stops[i] != outlook["looked_stops"][i]
        outlook["looked_stops"][i] = stops[i]
    if is_due or not abs(out[Field.SOC] - outlook["looked_soc"]) < _LOOK_SOC:
        soc_sd = (out[Field.SOC_HIGH] - out[Field.SOC_LOW]) / (2.0 * NORMAL_95)
        _look(circuit, battery, outlook, _view(outlook, window, out[Field.SOC], soc_sd), work)
    elapsed_s, size = outlook["since_look_s"], outlook["series"] * outlook["capacity_ah"]
    out[Field.TIME_TO_EMPTY_S] = max(outlook["to_empty_s"] - elapsed_s, 0.0) if way < 0 else math.nan
    out[Field.TIME_TO_FULL_S] = max(outlook["to_full_s"] - elapsed_s, 0.0) if way > 0 else math.nan
    out[Field.DELIVERABLE_WH] = max(out[Field.ENERGY_WH] - outlook["withheld_wh"] * size * outlook["capacity"], 0.0)

    open_v, soh, excess = limits.idle_v(circuit, outlook, work), out[Field.SOH], window[Usable.EXCESS]
    room = soh * (out[Field.SOC_LOW] - battery.reserve_soc)
    side = Side(battery.min_v or battery.lowest_v, room, window[Usable.EMPTY], excess)
    out[Field.DISCHARGE_LIMIT_W] = size * limits.power(circuit, outlook, OUT, side, open_v, work)
    room = soh * (1.0 - out[Field.SOC_HIGH])
    side = Side(battery.max_v or battery.highest_v, room, 1.0 - window[Usable.FULL], excess)
    out[Field.CHARGE_LIMIT_W] = size * limits.power(circuit, outlook, IN, side, open_v, work)


@kernel
def _look(circuit: Circuit, battery: Battery, outlook: Record, view: View, work: Work) -> None:
    pulses.solve(outlook, outlook["since_look_s"], abs(view.soc - max(outlook["looked_soc"], 0.0)))
    load.note_kind(outlook, outlook["since_look_s"], outlook["c_rate"], outlook["voltage_v"])
    discharge.look(circuit, battery, outlook, view, work)
    if load.direction(outlook) > 0:
        charge.look(circuit, battery, outlook, view, work)
    outlook["looked_count"], outlook["looked_soc"], outlook["looked_sd"] = outlook["count"], view.soc, view.soc_sd
    outlook["since_look_s"] = outlook["headroom_v"][OUT] = outlook["headroom_v"][IN] = 0.0
