"""The currents in a pack over one step: what the load asks, what the limits allow, and each cell's share.

Newton's method, over the whole pack at once. Each cell is a straight line about its present current; the cells of
a stage add up as conductances, the stages as resistances, and the pack's current then has a closed form. Currents
add up exactly at every iteration, which ends when the cells of each stage agree on its voltage.
"""

import math
from typing import NamedTuple

from simulator.cells import Records
from twin.kernels import inline
from twin.models.charge import soc_change
from twin.models.equations import Circuit, Response, kinetic_drive, resistance, voltage

TOLERANCE_V = 2e-5
LEAST_OHM_AH = 1e-4  # ideal sources in parallel have no solution
_NEWTON_ITERATIONS = 4
_MOST_ITERATIONS = 100


class Limits(NamedTuple):
    """What the BMS allows any stage."""

    enforced: bool
    lowest_v: float
    highest_v: float


@inline
def share_current(
    circuit: Circuit,
    cells: Records,
    stages: Records,
    limits: Limits,
    demand: float,
    is_power: bool,
    guess: float,
    dt_s: float,
) -> tuple[float, int]:
    """Set each cell's current and each stage's voltage. `demand` is a C-rate, or a C-rate times the pack's voltage.

    Returns the pack's C-rate, and the stage that held it short of the demand or else -1.
    """
    series, parallel = cells.shape
    c_rate, limiting = guess, -1
    last, drive = guess, kinetic_drive(circuit, guess)
    for s in range(series):
        for p in range(parallel):
            cells[s, p].c_rate, cells[s, p].drive = guess, drive
    for iteration in range(_MOST_ITERATIONS):
        mismatch_v = _linearise(circuit, cells, stages, iteration >= _NEWTON_ITERATIONS)
        if iteration > 0 and mismatch_v < TOLERANCE_V:
            break
        c_rate, limiting = _pack_current(stages, limits, demand, is_power, dt_s)
        for s in range(series):
            stage = stages[s]
            stage.voltage_v = stage.open_v + stage.ohm_ah * c_rate
            for p in range(parallel):
                cell = cells[s, p]
                cell.c_rate = cell.source + cell.conductance * stage.voltage_v
                if abs(cell.c_rate - last) > 1e-9:  # cells in a plain string share one asinh
                    last, drive = cell.c_rate, kinetic_drive(circuit, cell.c_rate)
                cell.drive = drive
    return c_rate, limiting


@inline
def _linearise(circuit: Circuit, cells: Records, stages: Records, careful: bool) -> float:
    """Reduce each stage to a source and a resistance. Returns how far any cell's voltage is from its stage's."""
    series, parallel = cells.shape
    mismatch_v = 0.0
    for s in range(series):
        stage = stages[s]
        conductance, source = stage.shunt, 0.0
        for p in range(parallel):
            cell = cells[s, p]
            response = Response(cell.rest_v, cell.held_v, cell.ohmic_ohm_ah, cell.kinetic_v, 0.0)
            cell_v = voltage(response, cell.gain, cell.c_rate, cell.drive)
            slope = resistance(circuit, response, cell.gain, cell.c_rate)
            if careful and abs(cell.c_rate) > 1e-6:
                # The tangent to asinh can overshoot for ever. The chord from zero current is slower, but cannot.
                slope = (cell_v - voltage(response, cell.gain, 0.0, 0.0)) / cell.c_rate
            cell.conductance = 1.0 / max(slope, LEAST_OHM_AH)
            cell.source = cell.c_rate - cell.conductance * cell_v
            conductance += cell.conductance
            source += cell.source
            mismatch_v = max(mismatch_v, abs(cell_v - stage.voltage_v))
        stage.open_v, stage.ohm_ah = -source / conductance, parallel / conductance
    return mismatch_v


@inline
def _pack_current(stages: Records, limits: Limits, demand: float, is_power: bool, dt_s: float) -> tuple[float, int]:
    open_v = ohm_ah = 0.0
    for s in range(len(stages)):
        open_v += stages[s].open_v
        ohm_ah += stages[s].ohm_ah
    c_rate, limiting = demand, -1
    if is_power:
        discriminant = open_v * open_v + 4.0 * ohm_ah * demand
        if discriminant > 0.0 and open_v > 0.0:
            c_rate = 2.0 * demand / (open_v + math.sqrt(discriminant))
        else:  # past the most power that any load could draw
            c_rate, limiting = -0.5 * max(open_v, 0.0) / ohm_ah, 0
    if not limits.enforced or dt_s == 0.0:
        return c_rate, limiting
    filling = 1.0 / soc_change(1.0, dt_s)
    for s in range(len(stages)):
        stage = stages[s]
        least = min(0.0, max((limits.lowest_v - stage.open_v) / stage.ohm_ah, -stage.charge * filling))
        room = stage.capacity - stage.charge
        most = max(0.0, min((limits.highest_v - stage.open_v) / stage.ohm_ah, room * filling))
        if not least <= c_rate <= most:
            c_rate, limiting = min(max(c_rate, least), most), s
    return c_rate, limiting
