"""The load: whether the battery is at work, in which direction, and what its discharge usually is."""

import math
from enum import IntEnum

from estimator.records import Record
from twin.kernels import inline

IDLE_C_RATE = 0.005  # below this the current may be an offset
PAUSE_S = 120.0  # a battery that has been idle for longer has stopped. Also the memory of the direction
_IDLE_SHARE = 0.03  # of the recent current. Below this too the battery is idle, as a sensor's noise may be all there is
_NOVEL = 4.0  # a load that is so many times the usual peak owes nothing to those before
_RATED_C_RATE = 0.2  # the usual load before any was seen: the one at which data sheets rate a cell


class Usual(IntEnum):
    """Fading means over the time spent discharging, with its pauses and its braking. A discharge is positive."""

    C_RATE = 0
    POWER = 1
    SQUARE = 2
    CUBE = 3  # these two of the discharge alone
    FOURTH = 4


FIELDS = [
    ("load", "f8"),  # the C-rate's mean over `PAUSE_S`, times load_weight
    ("load_weight", "f8"),
    ("idle_s", "f8"),
    ("usual", "f8", len(Usual)),
    ("paused", "f8", int(Usual.CUBE)),  # their sums over a pause, which count only if the work goes on,
    ("paused_s", "f8"),  # and its length
    ("usual_s", "f8"),  # the time that those cover,
    ("span_s", "f8"),  # and over which they fade
    ("steady_current", "f8"),  # 1 for a load that keeps its current as the voltage falls, and 0 if it keeps its power
]


def usual_power(load: Record) -> float:
    """A cell's voltage times the C-rate behind the time to empty or to full, and zero if it has neither."""
    if load["idle_s"] > PAUSE_S or abs(load["load"]) <= IDLE_C_RATE * load["load_weight"]:
        return 0.0
    return float(load["charge_c_rate"] * load["voltage_v"] if load["load"] > 0.0 else -load["usual"][Usual.POWER])


@inline
def direction(load: Record) -> int:
    """-1 while it discharges on the whole, 1 while it charges, and otherwise 0."""
    if load["idle_s"] > PAUSE_S or abs(load["load"]) <= IDLE_C_RATE * load["load_weight"]:
        return 0
    return 1 if load["load"] > 0.0 else -1


@inline
def follow(load: Record, dt_s: float, c_rate: float, voltage_v: float, is_gap: bool) -> None:
    """Take a row's true C-rate, and a cell's voltage."""
    share = max(1.0 - math.exp(-dt_s / PAUSE_S), 1e-9)
    load["load"] += share * (c_rate - load["load"])
    load["load_weight"] += share * ((not is_gap) - load["load_weight"])
    is_idle = abs(c_rate) <= max(IDLE_C_RATE, _IDLE_SHARE * abs(load["load"]))
    load["idle_s"] = load["idle_s"] + dt_s if is_idle else 0.0
    if load["idle_s"] > PAUSE_S:
        load["load"] = 0.0
    load["usual_s"] /= 1.0 + dt_s / max(load["span_s"], PAUSE_S)
    usual, paused, out, dt_s = load["usual"], load["paused"], max(-c_rate, 0.0), max(dt_s, 1e-3)
    values = -c_rate, -c_rate * voltage_v, c_rate * c_rate, out**3, out**4
    if is_idle or not out or direction(load) >= 0:
        for i in range(len(paused)):
            paused[i] = paused[i] * (load["paused_s"] > 0.0) + dt_s * values[i]
        load["paused_s"] += dt_s
        return
    if out * usual[Usual.CUBE] > _NOVEL * usual[Usual.FOURTH] or load["usual_s"] < 1e-3:
        load["usual_s"], load["steady_current"] = 0.0, 1.0
    paused_s = load["paused_s"] if load["paused_s"] <= PAUSE_S and load["usual_s"] else 0.0
    load["paused_s"] = 0.0
    load["usual_s"] += paused_s + dt_s
    for i in range(len(values)):
        total = dt_s * values[i] + (paused[i] if paused_s and i < len(paused) else 0.0)
        usual[i] += (total - (paused_s + dt_s) * usual[i]) / load["usual_s"]


@inline
def note_kind(load: Record, elapsed_s: float, c_rate: float, voltage_v: float) -> None:
    """Weigh whether the current has kept nearer to its mean than the power has to its own."""
    usual = load["usual"]
    if load["paused_s"] or not (voltage_v and usual[Usual.C_RATE] > 0.0 and usual[Usual.POWER] > 0.0):
        return
    of_current, of_power = abs(c_rate / usual[Usual.C_RATE] + 1.0), abs(c_rate * voltage_v / usual[Usual.POWER] + 1.0)
    share = min(2.0 * elapsed_s / max(load["usual_s"], 1e-3), 1.0)
    load["steady_current"] += share * ((of_current <= 0.5 * of_power + 1e-6) - load["steady_current"])


@inline
def usual_discharge(load: Record, voltage_v: float) -> tuple[float, float, float, float]:
    """Its mean C-rate, that of its mean ampere-hour, and that of its peaks; and the voltage at which it was drawn."""
    usual = load["usual"]
    mean = usual[Usual.C_RATE]
    if not (mean > 0.5 * IDLE_C_RATE and usual[Usual.POWER] > 0.0 and usual[Usual.CUBE] > 0.0):
        return _RATED_C_RATE, _RATED_C_RATE, _RATED_C_RATE, voltage_v
    peak = max(usual[Usual.FOURTH] / usual[Usual.CUBE], mean)
    return mean, min(usual[Usual.SQUARE] / mean, 2.0 * peak), peak, usual[Usual.POWER] / mean
