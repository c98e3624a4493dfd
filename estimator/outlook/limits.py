"""The powers that the battery can give and take for ten seconds, at every sample.

A forecast would cost a thousand times as much. So here the battery is the voltage that it would have after ten idle
seconds, behind one resistance for each direction. Those are solved for now and then, at the limit itself, with the
curve's knee, the furthest stage, and the upper end of what the resistance may be.
"""

import math
from typing import NamedTuple

from estimator.filters.mixture import NORMAL_95
from estimator.outlook import cell as cells
from estimator.outlook.cell import Work
from estimator.records import Record
from twin.kernels import inline, kernel
from twin.models import equations
from twin.models.charge import soc_change
from twin.models.equations import RESISTANCE, Circuit

GAIN_SD, BIAS_V = 0.06, 0.0084
"""The standard deviations of a circuit's passing errors: of the overpotential's logarithm, and in a cell's volts."""
OUT, IN = range(2)
_LEAST_C_RATE, _MOST_C_RATE, _HALVINGS = 0.01, 1000.0, 12
_MARGIN = 1.07  # on the resistance, for what a forecast allows for and this does not
_SOLVED_WITHIN = 0.15  # a headroom that differs by this share from the last one solved for is solved anew

FIELDS = [("headroom_v", "f8", 2), ("limit_ohm_ah", "f8", 2)]


class Side(NamedTuple):
    """One direction's limits, and the stage that meets them first."""

    limit_v: float
    room_soc: float
    """The charge that is surely left to take or to give."""
    ahead: float
    """Of the mean stage, in this direction: as far as that stage may be."""
    excess: float
    """The share by which it resists more."""


@inline
def idle_v(circuit: Circuit, cell: Record, work: Work) -> float:
    """A cell's voltage after ten idle seconds."""
    now_v = cells.present_v(circuit, cell, work)
    place, change, branches = cells.surface(circuit, cell), work.factors, len(circuit.time_constants_s)
    at, kinetics = equations.soc_at(circuit, place), RESISTANCE + branches + 1
    change[RESISTANCE], change[kinetics] = -cell["c_rate"], -cell["drive"]
    for j in range(branches):
        change[RESISTANCE + 1 + j] = (work.pulse_decay[j] - 1.0) * cell["memory"][1 + j]
        change[kinetics + 1 + j] = (work.pulse_decay[j] - 1.0) * cell["memory"][1 + branches + j]
    lead = cells.scale(circuit, cell, place, change)
    along_v = cells.rest_v(circuit, place, at + lead) - cells.rest_v(circuit, place, at)
    return float(now_v + cells.overpotential(circuit, place, change) + along_v)


@inline
def power(circuit: Circuit, cell: Record, direction: int, side: Side, open_v: float, work: Work) -> float:
    """A limit, as a C-rate times a cell's voltage, of a cell whose `idle_v` is `open_v`."""
    sign = 1.0 if direction == IN else -1.0
    # What the model does not explain may be gone in a moment, so it counts only where it lessens the limit.
    open_v += sign * (max(-sign * cell["residual_v"], 0.0) + 0.5 * BIAS_V)
    end_v = (
        side.limit_v if direction == IN else max(side.limit_v, 0.5 * open_v)
    )  # no load draws more than a matched one
    headroom_v = sign * (end_v - open_v)
    if not (headroom_v > 0.0 and side.room_soc > 0.0):
        return 0.0
    if not abs(headroom_v - cell["headroom_v"][direction]) <= _SOLVED_WITHIN * headroom_v:
        cell["headroom_v"][direction] = headroom_v
        cell["limit_ohm_ah"][direction] = headroom_v / _current(circuit, cell, sign, side, headroom_v, work)
    c_rate = min(headroom_v / cell["limit_ohm_ah"][direction], side.room_soc / soc_change(1.0, cells.PULSE_S))
    return float(c_rate * (end_v if direction == OUT else open_v + c_rate * cell["limit_ohm_ah"][direction]))


@kernel
def _current(circuit: Circuit, cell: Record, sign: float, side: Side, headroom_v: float, work: Work) -> float:
    """The C-rate that moves the voltage so far in ten seconds, by halving on a logarithmic scale."""
    place, branches = cells.surface(circuit, cell), len(circuit.time_constants_s)
    at, kinetics = equations.soc_at(circuit, place), RESISTANCE + branches + 1
    ohmic, kinetic = work.factors, work.others  # the terms for a C-rate of one, and for a drive of one
    for term in range(branches + 1):
        ohmic[RESISTANCE + term] = kinetic[kinetics + term] = 1.0 - work.pulse_decay[term - 1] if term else 1.0
        ohmic[kinetics + term] = kinetic[RESISTANCE + term] = 0.0
    per_c_rate = cells.scale(circuit, cell, place, ohmic) + soc_change(1.0, cells.PULSE_S) / cell["capacity"]
    cells.scale(circuit, cell, place, kinetic)
    ohm_ah, kinetic_v = cells.overpotential(circuit, place, ohmic), cells.overpotential(circuit, place, kinetic)
    gain = _MARGIN * (1.0 + side.excess) * math.exp(NORMAL_95 * math.hypot(GAIN_SD, cell["resistance_sd"]))
    now_v, now_ohm_ah = cells.rest_v(circuit, place, at), equations.read(circuit, place, RESISTANCE) + 1e-6
    safe, unsafe = _LEAST_C_RATE, _MOST_C_RATE
    for _ in range(_HALVINGS):
        c_rate = math.sqrt(safe * unsafe)
        end = equations.moved(circuit, place, at + sign * (side.ahead + per_c_rate * c_rate))
        moved_v = ohm_ah * c_rate + kinetic_v * equations.kinetic_drive(circuit, c_rate)
        moved_v *= gain * max(equations.read(circuit, end, RESISTANCE) / now_ohm_ah, 1.0)
        moved_v += sign * (equations.read(circuit, end, equations.OCV) - now_v)
        safe, unsafe = (c_rate, unsafe) if moved_v <= headroom_v else (safe, c_rate)
    return safe
