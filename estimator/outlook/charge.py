"""When this charge will end.

A taper is the time that the current dwells in each half octave on its way down, at a held voltage. That needs no shape,
so it serves for an exponential, for steps and for a timer, and the bands without any time are where the charger stops.
Each charge that ends at the top teaches it. Until then it is the exponential that the circuit gives.
"""

import math

from estimator.outlook import cell as cells
from estimator.outlook import hindsight
from estimator.outlook.battery import Battery, View
from estimator.outlook.cell import Work
from estimator.outlook.load import IDLE_C_RATE
from estimator.records import Record
from twin.kernels import inline, kernel
from twin.models import equations
from twin.models.charge import soc_change
from twin.models.equations import RATED_C, Circuit

_BANDS, _BAND = 20, 0.5 * math.log(2.0)  # from IDLE_C_RATE up, in the current's logarithm
_USUAL_END_C_RATE = 0.04
_UNFALLEN = 0.85  # a current above this share of its peak has not begun to taper
_ABOVE_V, _BELOW_V = 0.015, 0.05  # how far a held voltage creeps up, and falls at a charger's step
_TOP_SHARE = 0.8  # of the model's range of voltage. No charger holds a lower one
_TAPERED, _LEAST_PEAK = 0.5, 0.03  # a charge was finished if its current fell to this share of so much,
_NEARLY_FULL, _FULL = 0.85, 0.96  # above the first SoC. Above the second it needs no taper
_LEAST_CHARGE = 0.05  # less is braking, or a float
_SLOWER_PER_K = 0.03  # of a taper, in the cold
_DOUBT_SOC = 0.03  # beyond the SoC's interval, how far a taper's current may overrule it
_SPAN_SHARE, _LEAST_SPAN_S = 0.05, 60.0  # the current is averaged over this share of the time that is left
_TOP_SOC, _LEAST_SLOPE_V = 0.02, 0.3  # the curve's slope at full is taken over so much

FIELDS = [
    ("charges", "f8", hindsight.SHAPE),
    ("charged", "f8"),  # the SoC that this charge has brought,
    ("charged_count", "f8"),  # and the count of charge at its last sample
    ("charge_c_rate", "f8"),  # its fading mean,
    ("charge_s", "f8"),  # over this time
    ("held_v", "f8"),
    ("peak_c_rate", "f8"),  # the most at that voltage,
    ("taper_c_rate", "f8"),  # and the last
    ("dwell_s", "f8", _BANDS),  # of this taper, as it would be at RATED_C,
    ("usual_dwell_s", "f8", _BANDS),  # and of those before,
    ("known_bands", "f8"),  # which have been seen up to this band
    ("to_full_s", "f8"),
]


@inline
def _band(c_rate: float) -> float:
    position = math.log(c_rate / IDLE_C_RATE) / _BAND if c_rate > IDLE_C_RATE else 0.0
    return min(position, _BANDS - 1e-6)


@inline
def _slowness(outlook: Record) -> float:
    return math.exp(_SLOWER_PER_K * (RATED_C - outlook["temperature_c"]))


@inline
def _top_v(battery: Battery) -> float:
    return min(
        battery.lowest_v + _TOP_SHARE * (battery.highest_v - battery.lowest_v), (battery.max_v or math.inf) - _BELOW_V
    )


@inline
def follow(outlook: Record, dt_s: float, measured_v: float) -> None:
    """Take a row at which the battery is charging."""
    c_rate, dt_s = outlook["c_rate"], max(dt_s, 1e-3)
    span_s = max(_SPAN_SHARE * outlook["to_full_s"], _LEAST_SPAN_S)
    outlook["charge_s"] = outlook["charge_s"] / (1.0 + dt_s / span_s) + dt_s
    outlook["charge_c_rate"] += (c_rate - outlook["charge_c_rate"]) * dt_s / outlook["charge_s"]
    outlook["charged"] += soc_change(c_rate, dt_s)
    outlook["charged_count"], outlook["taper_c_rate"] = outlook["count"], c_rate
    is_left = measured_v > outlook["held_v"] + _ABOVE_V or measured_v < outlook["held_v"] - _BELOW_V
    outlook["peak_c_rate"] = c_rate if is_left else max(outlook["peak_c_rate"], c_rate)
    if c_rate < _UNFALLEN * outlook["peak_c_rate"]:
        outlook["dwell_s"][int(_band(c_rate))] += dt_s / _slowness(outlook)
    elif not math.isnan(measured_v):
        outlook["held_v"] = measured_v
        for band in range(_BANDS):
            outlook["dwell_s"][band] = 0.0


@inline
def conclude(battery: Battery, outlook: Record, view: View) -> None:
    """The charge has ended. If that was at the top, learn from it."""
    peak, dwell_s, usual_s = outlook["peak_c_rate"], outlook["dwell_s"], outlook["usual_dwell_s"]
    has_tapered = peak >= _LEAST_PEAK and outlook["taper_c_rate"] <= _TAPERED * peak
    is_near = view.soc + 2.0 * view.soc_sd >= _NEARLY_FULL or battery.max_v > 0.0
    if outlook["charged"] >= _LEAST_CHARGE:
        if outlook["held_v"] >= _top_v(battery) and (view.soc >= _FULL or (has_tapered and is_near)):
            bands = int(_band(_UNFALLEN * peak))
            for band in range(bands):
                usual_s[band] += (dwell_s[band] - usual_s[band]) * (0.5 if band < outlook["known_bands"] else 1.0)
            outlook["known_bands"] = max(outlook["known_bands"], bands)
            hindsight.conclude(outlook["charges"], outlook["charged_count"], outlook["capacity"])
        hindsight.drop(outlook["discharges"])
    hindsight.drop(outlook["charges"])
    outlook["charged"] = outlook["charge_s"] = outlook["held_v"] = outlook["peak_c_rate"] = 0.0


@kernel
def look(circuit: Circuit, battery: Battery, outlook: Record, view: View, work: Work) -> None:
    """Set the time to full."""
    left, place = 1.0 - view.soc, cells.surface(circuit, outlook)
    if battery.max_v:
        left = min(left, _up_to(circuit, outlook, place, battery.max_v) / view.span)
    deviation = math.hypot(view.soc_sd, left * view.capacity_sd)
    hindsight.note(
        outlook["charges"], max(view.counted, 0.0), left, outlook["count"] + left, deviation, outlook["capacity"]
    )
    capacity = outlook["capacity"] * view.span
    left = capacity * max(left + hindsight.further(outlook["charges"], left), 0.0)

    first_s = _BAND * _time_constant_s(circuit, outlook, place, work) / _slowness(outlook)
    c_rate, slowness, lag_s = outlook["charge_c_rate"], _slowness(outlook), 0.0
    if c_rate < _UNFALLEN * outlook["peak_c_rate"] and outlook["held_v"] >= _top_v(battery):
        lag_s, taken_s, usual_s = outlook["charge_s"], first_s, first_s  # the mean current is that of so long ago
        for band in range(int(_band(c_rate)) + 1, int(_band(_UNFALLEN * outlook["peak_c_rate"]))):
            taken_s, usual_s = taken_s + outlook["dwell_s"][band], usual_s + _dwell_s(outlook, band, first_s)
        slowness *= taken_s / usual_s
        doubt = capacity * (_DOUBT_SOC + 3.0 * deviation)
        left = min(max(_taper(outlook, c_rate, first_s, slowness, math.inf)[1], left - doubt), left + doubt)
    seconds, tapered = _taper(outlook, c_rate, first_s, slowness, left)
    seconds += (left - tapered) / soc_change(max(c_rate, IDLE_C_RATE), 1.0)
    outlook["to_full_s"] = max(seconds - lag_s, 0.5 * seconds)


@inline
def _dwell_s(outlook: Record, band: int, first_s: float) -> float:
    """The usual time in a band. Above those that are known, it is that of the highest two."""
    known, usual_s = (
        int(min(outlook["known_bands"], _BANDS)) if outlook["known_bands"] > 0.0 else 0,
        outlook["usual_dwell_s"],
    )
    if not known:
        return first_s * min(max(band + 1.0 - _band(_USUAL_END_C_RATE), 0.0), 1.0)
    return float(usual_s[band] if band < known else 0.5 * (usual_s[known - 1] + usual_s[max(known - 2, 0)]))


@inline
def _taper(outlook: Record, c_rate: float, first_s: float, slowness: float, most: float) -> tuple[float, float]:
    """The time and the charge of a taper from this C-rate, or of as much of its end as brings the `most` charge."""
    seconds, charge, top = 0.0, 0.0, _band(c_rate)
    for band in range(int(top) + 1):
        share = min(top - band, 1.0)
        per_s = soc_change(IDLE_C_RATE * math.exp(_BAND * (band + 0.5 * share)), 1.0)
        dwell_s = min(share * slowness * _dwell_s(outlook, band, first_s), (most - charge) / per_s)
        seconds, charge = seconds + dwell_s, charge + dwell_s * per_s
    return seconds, charge


@inline
def _time_constant_s(circuit: Circuit, outlook: Record, place: equations.Place, work: Work) -> float:
    """Of the current at a held voltage: the settled resistance over the curve's slope at full, and diffusion's lead."""
    branches, top = len(circuit.time_constants_s), equations.moved(circuit, place, 1.0 - _TOP_SOC)
    drive = equations.kinetic_slope(circuit, 0.0)
    for j in range(branches):
        work.memory[1 + j], work.memory[1 + branches + j] = 1.0, drive
    equations.terms(circuit, work.memory, 1.0, drive, work.factors)
    lead = cells.scale(circuit, outlook, top, work.factors)
    slope_v = (cells.rest_v(circuit, top, 1.0) - equations.read(circuit, top, equations.OCV)) / _TOP_SOC
    hours = cells.overpotential(circuit, top, work.factors) * outlook["capacity"] / max(slope_v, _LEAST_SLOPE_V) + lead
    return max(3600.0 * float(hours), 1.0)


@inline
def _up_to(circuit: Circuit, outlook: Record, place: equations.Place, voltage_v: float) -> float:
    """The SoC that the mean stage takes until it rests at a voltage."""
    below, above = 0.0, 1.0
    for _ in range(12):
        soc = 0.5 * (below + above)
        below, above = (
            (soc, above) if cells.rest_v(circuit, place, outlook["place"] + soc) < voltage_v else (below, soc)
        )
    return below
