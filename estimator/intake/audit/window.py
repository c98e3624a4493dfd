"""Gathering the intake's rows into the windows on which the bank is stepped."""

import math

from estimator.intake.audit.state import Cause
from estimator.records import Record
from twin.kernels import inline
from twin.models.charge import soc_change

WINDOW_S = 120.0
"""Long enough for the quick branches, which the gauge lacks, to settle."""
_WINDOW_SOC, _SHORTEST_WINDOW_S = 0.01, 20.0  # this much charge closes one early, as the curve bends under it
_BLIND_C_RATE = 0.003  # a reading this small may be that of a sensor through which nothing flows
_STILL_S = 1200.0  # and one that has not changed for this long may be stuck
_USUAL_S = 86_400.0  # the memory of the usual current: one day's cycle


@inline
def gather(audit: Record, dt_s: float, c_rate: float, voltage_v: float, temperature_c: float) -> bool:
    """Add a row that is not a gap. Returns whether the window is complete.

    Args:
        audit: Holds the open window.
        dt_s: The time since the last row.
        c_rate: The current as it was read. Positive on charge.
        voltage_v: A cell's, or NaN.
        temperature_c: NaN if it is not measured.
    """
    charge = soc_change(c_rate, dt_s)
    audit["seconds"] += dt_s
    audit["charge"] += charge
    audit["passed"] += abs(charge)
    audit["samples"] += 1.0
    audit["zero_s"] += dt_s * (c_rate == 0.0)
    audit["swing"] += (c_rate - audit["last_c_rate"]) ** 2 * max(dt_s - 1.0, 0.0) / max(dt_s, 1.0)
    audit["still_s"] = audit["still_s"] + dt_s if c_rate == audit["last_c_rate"] else 0.0
    audit["last_c_rate"] = c_rate
    stuck = audit["still_s"] > (0.0 if audit["flagged"] == Cause.BLIND.value else _STILL_S)
    audit["blind"] = stuck or abs(c_rate) < _BLIND_C_RATE
    if audit["blind"]:
        audit["stuck_c_rate"] = c_rate * (abs(c_rate) >= _BLIND_C_RATE)
        audit["blind_s"] += dt_s
        audit["blind_charge"] += charge
    else:
        share = min(dt_s / min(audit["elapsed_s"] + 1.0, _USUAL_S), 1.0)
        audit["usual_square"] += share * (c_rate**2 - audit["usual_square"])
        audit["charging_s"] += dt_s * (c_rate > 0.0)
        audit["discharging_s"] += dt_s * (c_rate < 0.0)
    if not math.isnan(voltage_v):
        audit["readings"] += 1.0
        audit["voltage_v"] += voltage_v
    if not math.isnan(temperature_c):
        audit["temperature_c"] = temperature_c
    seconds = audit["seconds"]
    return bool(seconds >= WINDOW_S or (seconds >= _SHORTEST_WINDOW_S and audit["passed"] >= _WINDOW_SOC))


@inline
def clear(audit: Record) -> None:
    """Open the next window."""
    audit["seconds"] = audit["charge"] = audit["passed"] = audit["blind_s"] = audit["blind_charge"] = 0.0
    audit["zero_s"] = audit["swing"] = audit["samples"] = audit["readings"] = audit["voltage_v"] = 0.0
