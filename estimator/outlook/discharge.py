"""Where the usual load will stop the battery, and the time and the energy until then.

It stops at the SoC at which the circuit, polarised by the load's mean, falls to the cut-off under one of its peaks.
`hindsight` corrects that by how earlier discharges ended, and those also show the cut-off.
"""

import math

from estimator.filters.belief import clip
from estimator.filters.circuit.voltage import LOW_SOC
from estimator.outlook import cell as cells
from estimator.outlook import hindsight, load
from estimator.outlook.battery import Battery, View, stored_wh
from estimator.outlook.cell import Work
from estimator.records import Record
from twin.kernels import inline, kernel
from twin.models import equations
from twin.models.charge import soc_change
from twin.models.equations import Circuit

_PEAK_S = 5.0
_SPAN_SHARE, _SPAN_SOC = 0.2, 0.15  # the load is averaged over this share of the time that is left, with so much more
_KNEE_SHARE = 0.4  # of the model's range of voltage. A load that ends higher up was only switched off
_LOWEST_SOC, _LOWEST_V, _CUT_WITHIN_S = 0.02, 0.03, 30.0  # a cut-off follows so soon on the lowest voltage of late
_RISE = 0.25  # the share of the way that the cut-off moves up to a higher stop. It moves down at once
# Until a battery has been seen to stop, it is doubted by this share of the SoC's standard deviation beyond so much.
_CAUTION, _SURE_SD = 0.8, 0.01
_HALVINGS = 11
_GAUSS = (0.2113, 0.7887)

FIELDS = [
    ("discharges", "f8", hindsight.SHAPE),
    ("cutoff_v", "f8"),  # at which it has stopped, or zero
    ("deepest_v", "f8"),  # the same, or any lower voltage at which it has worked since
    ("lowest_v", "f8"),  # of late, or zero,
    ("lowest_count", "f8"),  # with the count of charge
    ("since_lowest_s", "f8"),  # and the time at work since
    ("to_empty_s", "f8"),
    ("withheld_wh", "f8"),  # what is stored in a cell of 1 Ah and will not be delivered
]


@inline
def follow(outlook: Record, dt_s: float, measured_v: float) -> None:
    """Keep track of the lowest voltage under load."""
    if outlook["idle_s"] or outlook["c_rate"] >= 0.0:
        return
    outlook["since_lowest_s"] += min(dt_s, _CUT_WITHIN_S)  # a slow logger's next sample has the last of the load
    if not math.isnan(measured_v):
        outlook["deepest_v"] = min(outlook["deepest_v"] or measured_v, measured_v)
        is_old = (
            outlook["since_lowest_s"] > _CUT_WITHIN_S and abs(outlook["count"] - outlook["lowest_count"]) > _LOWEST_SOC
        )
        is_old |= not outlook["lowest_v"]
        if is_old or measured_v < outlook["lowest_v"] + _LOWEST_V:
            outlook["lowest_v"] = measured_v if is_old else min(measured_v, outlook["lowest_v"])
            outlook["lowest_count"], outlook["since_lowest_s"] = outlook["count"], 0.0


@kernel
def conclude(circuit: Circuit, battery: Battery, outlook: Record, view: View, work: Work) -> None:
    """The load has ended. If the voltage ended it, learn from that."""
    lowest_v, outlook["lowest_v"] = outlook["lowest_v"], 0.0
    knee_v = max(battery.lowest_v + _KNEE_SHARE * (battery.highest_v - battery.lowest_v), battery.min_v + _LOWEST_V)
    if 0.0 < lowest_v <= knee_v and outlook["since_lowest_s"] <= _CUT_WITHIN_S:
        before = _end(circuit, outlook, view, battery.min_v or outlook["cutoff_v"] or battery.lowest_v, work)
        outlook["cutoff_v"] = outlook["deepest_v"] = outlook["deepest_v"] + _RISE * (lowest_v - outlook["deepest_v"])
        explained = _end(circuit, outlook, view, lowest_v if battery.min_v else outlook["cutoff_v"], work) - before
        hindsight.conclude(outlook["discharges"], explained - outlook["lowest_count"], outlook["capacity"])


@inline
def look(circuit: Circuit, battery: Battery, outlook: Record, view: View, work: Work) -> None:
    """Set the time to empty, and the energy that will be withheld."""
    soc, sums = view.soc, outlook["discharges"]
    cutoff_v = battery.min_v or outlook["cutoff_v"] or battery.lowest_v
    left = soc - _end(circuit, outlook, view, cutoff_v, work)
    if load.direction(outlook) < 0:
        deviation = math.hypot(view.soc_sd, soc * view.capacity_sd)
        hindsight.note(
            sums, max(-view.counted, 0.0), max(left, 0.0), left - outlook["count"], deviation, outlook["capacity"]
        )
    left += hindsight.further(sums, max(left, 0.0))
    left -= 0.0 if outlook["cutoff_v"] else _CAUTION * max(view.soc_sd - _SURE_SD, 0.0)
    left = max(min(left, soc - (battery.reserve_soc or -math.inf)), 0.0)

    mean, weighted, _, drawn_v = load.usual_discharge(outlook, battery.highest_v)
    place, loss_v = cells.surface(circuit, outlook), 0.0
    lead = _terms(circuit, outlook, place, (mean, weighted), 0.5 * _seconds(outlook, left, mean), work)
    for share in _GAUSS:
        at = _place(outlook, view, soc - share * left)
        surface = equations.moved(circuit, place, at + lead)
        loss_v += cells.rest_v(circuit, place, at) - equations.read(circuit, surface, equations.OCV)
        loss_v -= cells.overpotential(circuit, surface, work.factors)
    stored = stored_wh(battery, outlook, view.empty + soc * view.span)
    given = stored - stored_wh(battery, outlook, view.empty + (soc - left) * view.span)
    mean_v = max(given / max(left * view.span, 1e-9) - max(loss_v, 0.0) / len(_GAUSS), min(cutoff_v, drawn_v))
    outlook["withheld_wh"] = max(stored - stored_wh(battery, outlook, view.empty) - left * view.span * mean_v, 0.0)
    faster = outlook["steady_current"] + (1.0 - outlook["steady_current"]) * min(mean_v / drawn_v, 1.0)
    outlook["to_empty_s"] = _seconds(outlook, left * view.span, mean) * faster
    outlook["span_s"] = _SPAN_SHARE * _seconds(outlook, left + _SPAN_SOC, mean)


@inline
def _seconds(outlook: Record, soc: float, c_rate: float) -> float:
    return float(soc * outlook["capacity"] / soc_change(c_rate, 1.0))


@inline
def _place(outlook: Record, view: View, soc: float) -> float:
    """Where the weakest stage will be on the model's curve, at a usable SoC."""
    shift = outlook["place"] - outlook["soc"] - outlook["empty_place"]
    return float(soc + outlook["empty_place"] + shift * clip(soc / max(view.soc, 0.05)))


@kernel
def _terms(
    circuit: Circuit, outlook: Record, place: equations.Place, c_rates: tuple[float, float], after_s: float, work: Work
) -> float:
    """Write the battery's `terms` after so long at one C-rate of discharge and a moment at another. Gives the lead."""
    for i in range(len(work.memory)):
        work.memory[i] = outlook["memory"][i]
    drive = 0.0
    for c_rate, dt_s in ((-c_rates[0], after_s), (-c_rates[1], _PEAK_S)):
        drive = equations.kinetic_drive(circuit, c_rate)
        equations.decays(circuit, dt_s, work.decay)
        equations.advance(circuit, work.memory, work.decay, c_rate, drive, dt_s)
    equations.terms(circuit, work.memory, -c_rates[1], drive, work.factors)
    return cells.scale(circuit, outlook, place, work.factors)


@kernel
def _end(circuit: Circuit, outlook: Record, view: View, cutoff_v: float, work: Work) -> float:
    """The usable SoC at which the usual load meets a voltage."""
    mean, _, peak, drawn_v = load.usual_discharge(outlook, cutoff_v)
    peak *= outlook["steady_current"] + (1.0 - outlook["steady_current"]) * max(drawn_v / cutoff_v, 1.0)
    place = cells.surface(circuit, outlook)
    lead = _terms(circuit, outlook, place, (mean, peak), _seconds(outlook, view.soc + 0.1, mean), work)
    near = math.exp(-view.soc / LOW_SOC)
    below, above = 0.0, 1.0
    for _ in range(_HALVINGS):
        soc = 0.5 * (below + above)
        rest_v, over_v = equations.combine(
            circuit, equations.moved(circuit, place, _place(outlook, view, soc) + lead), work.factors
        )
        low = 1.0 + (outlook["low"] - 1.0) * clip((math.exp(-soc / LOW_SOC) - near) / (1.0 - near + 1e-9))
        below, above = (below, soc) if rest_v + (1.0 + view.excess) * low * over_v > cutoff_v else (soc, above)
    return below
