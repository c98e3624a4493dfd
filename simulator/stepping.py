"""The compiled loop that moves every cell of a pack through time.

In a step each cell draws its regime and gives its response; `kirchhoff` finds the currents; then each cell's
charge, memory, temperature and age move on. The response is read at the state in which the step will end, so that
steps of a minute stay stable even where parallel cells sit on the steep ends of the open-circuit voltage.

The parts of a step are all `inline`. As kernels of their own they rounded differently in the process that compiled
them and in those that loaded the cache, so a seed did not fix the run.
"""

import math
from typing import NamedTuple

import numpy as np

from simulator.cells import Records
from simulator.kirchhoff import Limits, share_current
from simulator.trace import CAPACITY, CURRENT, SOC, STAGES, TEMPERATURE, TRUE_CURRENT, VOLTAGE
from twin.arrays import Floats, Words
from twin.kernels import inline, kernel
from twin.kernels.draws import normal, uniform
from twin.models.charge import soc_change
from twin.models.equations import OCV, Circuit, advance, decays, hysteresis_after, locate, moved, read, respond
from twin.models.linear import linear_voltage
from twin.models.regimes import pick, transition_over

GOING, EMPTY, FULL, ARRIVED = range(4)
"""Why a run of steps ended."""

DT, DEMAND, IMPOSED_C = range(3)
"""The columns of the steps. A NaN temperature leaves the cells to their own."""

CUT_OFF_C_RATE = 0.5  # a discharge that a limit holds below this is over
FULL_C_RATE = 0.05  # and so is a charge
BALANCING_WINDOW_V = 0.01
BALANCING_ABOVE_SOC = 0.8
BALANCING_BELOW_C_RATE = 0.1  # under more load, voltages differ by resistance rather than by charge
# Fits to the training logs left residuals that lost their correlation over 0.013 of SoC (Panasonic) to 0.1 (BMW).
ERROR_MEMORY_SOC = 0.05
MOST_ERROR_V = 0.02  # larger residuals come from heavy load near empty, and would not outlast that load
MOST_FADE = 0.9

_SOC_TOLERANCE = 2e-4  # between the SoC at which a response was read and the one in which the step ends
_SLOPE_SOC = 1e-3
_MOST_PASSES = 8
_BOLDEST_GUESS = 20.0  # C-rate


class Physics(NamedTuple):
    """The constants of a pack."""

    is_linear: bool
    regime_step_s: float
    model_error: float
    balancing: float  # the resistor's conductance
    warming: float  # kelvin a second, for a loss of one volt at 1C
    fade_per_s: float
    fade_per_cycle: float
    resistance_growth: float


class Order(NamedTuple):
    """What a run of steps is asked to do."""

    is_power: bool
    surroundings_c: float
    until_soc: float
    direction: int  # -1 ends when empty or down at until_soc, 1 when full or up at it, 0 never


@kernel
def run_steps(
    circuit: Circuit,
    transition: Floats,
    regimes: Records,
    physics: Physics,
    limits: Limits,
    order: Order,
    cells: Records,
    stages: Records,
    memory: Floats,
    error_v: Floats,
    random: Words,
    steps: Floats,
    table: Floats,
) -> tuple[int, int, float, int]:
    """Fill a row of a trace for each step, with currents as C-rates and the capacity as a share of the nominal.

    Returns the steps taken, why they ended, for how long a discharge fell short, and the last limiting stage.
    """
    chances, decay = np.empty_like(transition), np.empty(len(circuit.time_constants_s))
    last_dt_s, derated_s, last_limiting = -1.0, 0.0, -1
    for step in range(len(steps)):
        dt_s, demand = steps[step, DT], steps[step, DEMAND]
        if dt_s != last_dt_s:
            last_dt_s = dt_s
            decays(circuit, dt_s, decay)
            transition_over(transition, dt_s / physics.regime_step_s, chances)
        pack_v = _begin(regimes, physics, cells, stages, chances, random, steps[step, IMPOSED_C])
        guess = demand / max(pack_v, 1e-3) if order.is_power else demand
        if limits.enforced:
            guess = min(max(guess, -_BOLDEST_GUESS), _BOLDEST_GUESS)
        _switch_shunts(physics, stages, guess)
        for _ in range(_MOST_PASSES):
            noise_v = _respond(circuit, regimes, physics, cells, memory, decay, guess, dt_s)
            if math.isnan(error_v[0]) or physics.is_linear:
                error_v[0] = physics.model_error * noise_v * normal(random)
            for s in range(cells.shape[0]):
                for p in range(cells.shape[1]):
                    cells[s, p].rest_v += error_v[0]
            c_rate, limiting = share_current(circuit, cells, stages, limits, demand, order.is_power, guess, dt_s)
            if abs(soc_change(c_rate - guess, dt_s)) < _SOC_TOLERANCE:
                break
            guess = c_rate
        temperature_c = _advance(
            circuit, regimes, physics, cells, stages, memory, decay, random, order.surroundings_c, dt_s
        )
        # The model's error follows the charge passed, not the clock: a parked battery's voltage does not wander.
        kept = math.exp(-abs(soc_change(c_rate, dt_s)) / ERROR_MEMORY_SOC)
        error_v[0] = kept * error_v[0] + physics.model_error * noise_v * math.sqrt(1.0 - kept * kept) * normal(random)

        soc = _record(stages, table, step)
        table[step, CURRENT] = table[step, TRUE_CURRENT] = c_rate
        table[step, TEMPERATURE] = temperature_c if math.isnan(steps[step, IMPOSED_C]) else steps[step, IMPOSED_C]
        if limiting >= 0:
            last_limiting = limiting
            if order.direction < 0 and demand < 0.0 and c_rate > -CUT_OFF_C_RATE:
                return step + 1, EMPTY, derated_s, limiting
            if order.direction > 0 and demand > 0.0 and c_rate < FULL_C_RATE:
                return step + 1, FULL, derated_s, limiting
            derated_s += dt_s * (demand < 0.0)
        if order.direction * (soc - order.until_soc) > 0.0:
            return step + 1, ARRIVED, derated_s, last_limiting
    return len(steps), GOING, derated_s, last_limiting


@inline
def _begin(
    regimes: Records,
    physics: Physics,
    cells: Records,
    stages: Records,
    chances: Floats,
    random: Words,
    imposed_c: float,
) -> float:
    """Draw each cell's regime, and bring what follows from its age up to date. Returns the pack's last voltage."""
    series, parallel = cells.shape
    pack_v = 0.0
    for s in range(series):
        charge = capacity = 0.0
        for p in range(parallel):
            cell = cells[s, p]
            if len(regimes) > 1:
                cell.regime = pick(chances[cell.regime], uniform(random))
            if not math.isnan(imposed_c):
                cell.temperature_c = imposed_c
            fade = min(cell.fade, MOST_FADE)
            cell.capacity = cell.new_capacity * (1.0 - fade)
            cell.gain = cell.new_resistance * (1.0 + physics.resistance_growth * fade) * regimes[cell.regime].resistance
            charge += cell.soc * cell.capacity
            capacity += cell.capacity
        stages[s].charge, stages[s].capacity = charge / parallel, capacity / parallel
        pack_v += stages[s].voltage_v
    return pack_v


@inline
def _switch_shunts(physics: Physics, stages: Records, c_rate: float) -> None:
    """Passive balancing: near full and near rest, bleed each stage that stands clearly above the lowest."""
    lowest_v = math.inf
    for s in range(len(stages)):
        lowest_v = min(lowest_v, stages[s].voltage_v)
    for s in range(len(stages)):
        stage = stages[s]
        bleeding = (
            abs(c_rate) < BALANCING_BELOW_C_RATE
            and stage.charge > BALANCING_ABOVE_SOC * stage.capacity
            and stage.voltage_v > lowest_v + BALANCING_WINDOW_V
        )
        stage.shunt = physics.balancing * bleeding + stage.short * (stage.charge > 0.0)


@inline
def _respond(
    circuit: Circuit,
    regimes: Records,
    physics: Physics,
    cells: Records,
    memory: Floats,
    decay: Floats,
    guess: float,
    dt_s: float,
) -> float:
    """Give each cell its response to a current near `guess`. Returns the model's mean noise."""
    series, parallel = cells.shape
    noise_v = 0.0
    for s in range(series):
        for p in range(parallel):
            cell = cells[s, p]
            regime = regimes[cell.regime]
            soc_per_c_rate = regime.charge_gain * soc_change(1.0, dt_s) / cell.capacity
            soc = cell.soc + soc_per_c_rate * guess
            if physics.is_linear:
                cell.rest_v = linear_voltage(regime.slope_v, regime.resistance_ohm_ah, regime.intercept_v, soc, 0.0)
                cell.held_v, cell.ohmic_ohm_ah, cell.kinetic_v = 0.0, regime.resistance_ohm_ah, 0.0
                slope_v = regime.slope_v
                noise_v += regime.noise_v
            else:
                # Like the SoC, hysteresis is read where the step will leave it.
                own = memory[s * parallel + p]
                hysteresis = own[0]
                own[0] = hysteresis_after(circuit, hysteresis, soc_change(guess, dt_s))
                response = respond(circuit, soc, cell.temperature_c, own, decay)
                own[0] = hysteresis
                cell.rest_v, cell.held_v = response.rest_v, response.held_v
                cell.ohmic_ohm_ah, cell.kinetic_v = response.ohmic_ohm_ah, response.kinetic_v
                here = locate(circuit, soc, cell.temperature_c)
                fuller = moved(circuit, here, soc + _SLOPE_SOC)
                slope_v = (read(circuit, fuller, OCV) - read(circuit, here, OCV)) / _SLOPE_SOC
                noise_v += min(response.noise_v * regime.noise, MOST_ERROR_V)
            # Current beyond the guess also moves the open-circuit voltage, which acts as one more resistance.
            storage = max(slope_v * soc_per_c_rate, 0.0) / cell.gain
            cell.ohmic_ohm_ah += storage
            cell.held_v -= storage * guess
    return float(noise_v / cells.size)


@inline
def _advance(
    circuit: Circuit,
    regimes: Records,
    physics: Physics,
    cells: Records,
    stages: Records,
    memory: Floats,
    decay: Floats,
    random: Words,
    surroundings_c: float,
    dt_s: float,
) -> float:
    """Move each cell to the end of the step. Returns their mean temperature."""
    series, parallel = cells.shape
    total_c = 0.0
    for s in range(series):
        stage = stages[s]
        short_loss = stage.short * stage.voltage_v**2 / parallel if stage.shunt > 0.0 else 0.0
        charge = 0.0
        for p in range(parallel):
            cell = cells[s, p]
            regime = regimes[cell.regime]
            leak = cell.self_discharge if cell.soc > 0.0 else 0.0
            cell.soc += soc_change(regime.charge_gain * cell.c_rate - leak, dt_s) / cell.capacity
            if physics.is_linear:
                cell.soc += physics.model_error * regime.soc_deviation * math.sqrt(dt_s) * normal(random)
            else:
                advance(circuit, memory[s * parallel + p], decay, cell.c_rate, cell.drive, dt_s)
            charge += cell.soc * cell.capacity

            loss = max(cell.c_rate * (stage.voltage_v - cell.rest_v), 0.0) + short_loss
            gained = physics.warming * loss + cell.cooling_rate * surroundings_c
            cell.temperature_c = (cell.temperature_c + dt_s * gained) / (1.0 + dt_s * cell.cooling_rate)
            total_c += cell.temperature_c

            cycles = 0.5 * abs(soc_change(cell.c_rate, dt_s))
            cell.fade += cell.ageing_pace * (physics.fade_per_s * dt_s + physics.fade_per_cycle * cycles)
        stage.charge = charge / parallel
    return float(total_c / cells.size)


@inline
def _record(stages: Records, table: Floats, row: int) -> float:
    """Write the voltages and charges. Returns the usable SoC: 0 with any stage empty, and 1 with any full."""
    series = len(stages)
    pack_v, left, room = 0.0, math.inf, math.inf
    for s in range(series):
        stage = stages[s]
        charge = min(max(stage.charge, 0.0), stage.capacity)
        table[row, STAGES + s] = stage.voltage_v
        table[row, STAGES + series + s] = charge / stage.capacity
        pack_v += stage.voltage_v
        left, room = min(left, charge), min(room, stage.capacity - charge)
    soc = min(left / (left + room), 1.0) if left > 0.0 else 0.0
    table[row, VOLTAGE], table[row, SOC], table[row, CAPACITY] = pack_v, soc, left + room
    return soc
