"""The equations of the `circuit` model, for one cell. Simulation, filtering and learning all call these.

With C-rate c (positive on charge), k = asinh(c / kinetic_c_rate), and tables over SoC and temperature:

    voltage = ocv + hysteresis h + gain (R[0] c + K[0] k + Σ R[j] c[j] + K[j] k[j]) + noise

c[j] and k[j] follow c and k with the time constant of branch j, and h follows the sign of c as charge passes.
Together they are the cell's `memory`. The gain is the regime's factor times the cell's own resistance factor.
"""

import math
from typing import NamedTuple

import numpy as np

from twin.arrays import Floats
from twin.charge import soc_change
from twin.compiled import inline, kernel

OCV, HYSTERESIS, NOISE, RESISTANCE = range(4)


class Circuit(NamedTuple):
    """A circuit model as arrays. Get it from `CircuitModel.circuit`, and read it through the functions here."""

    tables: Floats  # [temperature, SoC, quantity]
    temperatures_c: Floats
    time_constants_s: Floats
    hysteresis_rate: float
    kinetic_c_rate: float


class Response(NamedTuple):
    """How the voltage at the end of a step depends on the step's current. See `voltage`."""

    rest_v: float  # open-circuit voltage and hysteresis
    held_v: float  # what is left in the branches from earlier current
    ohmic_ohm_ah: float
    kinetic_v: float
    noise_v: float  # standard deviation


@inline
def memory_size(circuit: Circuit) -> int:
    """The length of a cell's memory. All zeros is a rested cell, midway between its hysteresis limits."""
    return 1 + 2 * len(circuit.time_constants_s)


@inline
def decays(circuit: Circuit, dt_s: float, out: Floats) -> None:
    """Write the share of each branch's state that outlasts dt_s. Exact for any step, so gaps need no sub-steps."""
    for branch in range(len(circuit.time_constants_s)):
        out[branch] = math.exp(-dt_s / circuit.time_constants_s[branch])


@inline
def kinetic_drive(circuit: Circuit, c_rate: float) -> float:
    """The Butler-Volmer shape of the charge-transfer overpotential."""
    return math.asinh(c_rate / circuit.kinetic_c_rate)


@inline
def advance(circuit: Circuit, memory: Floats, decay: Floats, c_rate: float, drive: float, dt_s: float) -> None:
    """Move a cell's memory on by a step at constant current. `drive` is the `kinetic_drive` of that current."""
    branches = len(circuit.time_constants_s)
    limit = math.copysign(1.0, c_rate)
    memory[0] = limit + (memory[0] - limit) * math.exp(-circuit.hysteresis_rate * abs(soc_change(c_rate, dt_s)))
    for j in range(branches):
        memory[1 + j] = c_rate + (memory[1 + j] - c_rate) * decay[j]
        memory[1 + branches + j] = drive + (memory[1 + branches + j] - drive) * decay[j]


@inline
def locate_temperature(circuit: Circuit, temperature_c: float) -> tuple[int, int, float]:
    """The two rows around a temperature, and the weight of the upper. NaN reads as the middle of the tables."""
    knots = circuit.temperatures_c
    if math.isnan(temperature_c):
        temperature_c = 0.5 * (knots[0] + knots[-1])
    below = 0
    while below < len(knots) - 2 and temperature_c > knots[below + 1]:
        below += 1
    if len(knots) == 1:
        return 0, 0, 0.0
    return below, below + 1, min(max((temperature_c - knots[below]) / (knots[below + 1] - knots[below]), 0.0), 1.0)


@inline
def respond(circuit: Circuit, soc: float, temperature_c: float, memory: Floats, decay: Floats) -> Response:
    """A cell's response over the coming step, from its memory before it. A `decay` of ones is the present instant."""
    tables, branches = circuit.tables, len(circuit.time_constants_s)
    cold, warm, heat = locate_temperature(circuit, temperature_c)
    position = soc * (tables.shape[1] - 1)
    left = int(min(max(position, 0.0), tables.shape[1] - 2.0))
    beyond = position - left
    share = min(max(beyond, 0.0), 1.0)

    def read(quantity: int, right: float) -> float:
        low = tables[cold, left, quantity] + right * (tables[cold, left + 1, quantity] - tables[cold, left, quantity])
        high = tables[warm, left, quantity] + right * (tables[warm, left + 1, quantity] - tables[warm, left, quantity])
        return float(low + heat * (high - low))

    kinetics = RESISTANCE + branches + 1
    held_v, ohmic, kinetic_v = 0.0, read(RESISTANCE, share), read(kinetics, share)
    for j in range(branches):
        branch_ohmic, branch_kinetic = read(RESISTANCE + 1 + j, share), read(kinetics + 1 + j, share)
        held_v += decay[j] * (branch_ohmic * memory[1 + j] + branch_kinetic * memory[1 + branches + j])
        ohmic += (1.0 - decay[j]) * branch_ohmic
        kinetic_v += (1.0 - decay[j]) * branch_kinetic
    # Only the open-circuit voltage carries on past empty and full.
    return Response(
        read(OCV, beyond) + read(HYSTERESIS, share) * memory[0], held_v, ohmic, kinetic_v, read(NOISE, share)
    )


@inline
def overpotential(response: Response, c_rate: float, drive: float) -> float:
    """The voltage that current causes, at a gain of one."""
    return response.held_v + response.ohmic_ohm_ah * c_rate + response.kinetic_v * drive


@inline
def voltage(response: Response, gain: float, c_rate: float, drive: float) -> float:
    """The mean terminal voltage at the end of the step."""
    return response.rest_v + gain * overpotential(response, c_rate, drive)


@inline
def resistance(circuit: Circuit, response: Response, gain: float, c_rate: float) -> float:
    """The slope of `voltage` against the C-rate."""
    return gain * (response.ohmic_ohm_ah + response.kinetic_v / math.sqrt(circuit.kinetic_c_rate**2 + c_rate**2))


@kernel
def open_circuit_voltage(circuit: Circuit, soc: float, temperature_c: float) -> float:
    """The voltage of a rested cell."""
    rested = np.zeros(memory_size(circuit))
    return respond(circuit, soc, temperature_c, rested, rested).rest_v
