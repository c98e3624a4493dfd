"""The joint model of state and parameters (Roaldsnes 2018, section 5.3), for any number of RC branches.

A point of it, be that a sigma point or a particle, is a row of

    SoC, capacity, R0, and for each branch: its current, its resistance, its capacitance.

With two branches these are the thesis's nine. Parameters are factors on the model's own, so the tables still give
the trend with SoC and temperature. Each wanders as a random walk that is drawn slowly back to one, which keeps it
finite through weeks of rest.
"""

import math
from typing import NamedTuple

import numpy as np

from estimator.filters.base import Output
from estimator.filters.belief import UNKNOWN_VARIANCE, UNSEEN_C_RATE
from estimator.filters.comparison.cell import Cell, expect, mean_and_variance, parts
from estimator.filters.comparison.scalar_kalman import NOISE
from estimator.results import CURVE
from twin.arrays import Floats
from twin.kernels import inline, kernel
from twin.kernels.vector_math import exp
from twin.models import equations
from twin.models.equations import HYSTERESIS, RESISTANCE, relax

SOC, CAPACITY, SERIES, BRANCHES = range(4)
CURRENT, BRANCH_RESISTANCE, CAPACITANCE, PER_BRANCH = range(4)

_LEAST_FACTOR = 0.05  # a Gaussian reaches below zero, and a resistance or a capacity cannot


class Tuning(NamedTuple):
    """The process noise, and the weight of the voltage. A spread is a standard deviation in the long run."""

    soc_variance: float  # what a second adds
    correlation_s: float  # the voltages of so long a time are worth one independent measurement
    current_spread: float  # of a branch's current about the circuit's, as a C-rate
    circuit_spread: float  # of a resistance or a capacitance
    circuit_memory_s: float
    capacity_spread: float
    capacity_memory_s: float


# One tuning serves all four joint filters, so that they differ only in how they carry the belief. The spreads of the
# circuit were varied one at a time for `cdkf` on the Panasonic training logs: wider ones explain away a wrong SoC.
# Those logs are all of one age, so the capacity's are a judgement: three per cent in four months.
TUNING = Tuning(
    *NOISE,
    current_spread=0.02,
    circuit_spread=0.05,
    circuit_memory_s=3000.0,
    capacity_spread=0.03,
    capacity_memory_s=1e7,
)


def prior(branches: int, tuning: Tuning) -> tuple[Floats, Floats]:
    """The mean and the standard deviation of each state at the start. The SoC's are left to the filter."""
    circuit = tuning.circuit_spread
    mean = [0.0, 1.0, 1.0, *[0.0, 1.0, 1.0] * branches]
    spread = [0.0, tuning.capacity_spread, circuit, *[tuning.current_spread, circuit, circuit] * branches]
    return np.array(mean), np.array(spread)


def take_currents(cell: Cell, points: Floats) -> None:
    """Add the branch currents that the cell remembers to points drawn from the `prior`."""
    terms = np.zeros_like(cell.terms[0])
    equations.terms(cell.circuit, cell.memories[0], 0.0, 0.0, terms)
    points[:, BRANCHES + CURRENT :: PER_BRANCH] += terms[RESISTANCE + 1 : RESISTANCE + 1 + len(cell.decay)]


@kernel
def propagate(cell: Cell, tuning: Tuning, points: Floats, c_rate: float, counted: float, dt_s: float) -> None:
    """Move every point on by a step, without noise. `counted` is the change in SoC at the model's capacity."""
    c_rate = 0.0 if math.isnan(c_rate) else c_rate
    circuit_decay, capacity_decay = _parameter_decays(tuning, dt_s)
    for i in range(len(points)):
        points[i, SOC] += counted / max(points[i, CAPACITY], _LEAST_FACTOR)
        points[i, CAPACITY] = relax(points[i, CAPACITY], 1.0, capacity_decay)
        points[i, SERIES] = relax(points[i, SERIES], 1.0, circuit_decay)
    for j in range(len(cell.decay)):
        at, steps = BRANCHES + PER_BRANCH * j, dt_s / cell.circuit.time_constants_s[j]
        for i in range(len(points)):
            resistance, capacitance = points[i, at + BRANCH_RESISTANCE], points[i, at + CAPACITANCE]
            decay = exp(-steps / (max(resistance, _LEAST_FACTOR) * max(capacitance, _LEAST_FACTOR)))
            points[i, at + CURRENT] = relax(points[i, at + CURRENT], c_rate, decay)
            points[i, at + BRANCH_RESISTANCE] = relax(resistance, 1.0, circuit_decay)
            points[i, at + CAPACITANCE] = relax(capacitance, 1.0, circuit_decay)


@kernel
def process_variances(cell: Cell, tuning: Tuning, dt_s: float, gap_variance: float, out: Floats) -> None:
    """Write the variance that the step which the cell has just followed adds to each state."""
    circuit_decay, capacity_decay = _parameter_decays(tuning, dt_s)
    circuit_variance = tuning.circuit_spread**2 * (1.0 - circuit_decay**2)
    out[SOC] = min(tuning.soc_variance * dt_s + gap_variance, UNKNOWN_VARIANCE)
    out[CAPACITY] = tuning.capacity_spread**2 * (1.0 - capacity_decay**2)
    out[SERIES] = circuit_variance
    for j in range(len(cell.decay)):
        at = BRANCHES + PER_BRANCH * j
        out[at + CURRENT] = tuning.current_spread**2 * (1.0 - cell.decay[j] ** 2)
        out[at + BRANCH_RESISTANCE] = out[at + CAPACITANCE] = circuit_variance


@kernel
def observe(cell: Cell, points: Floats, temperature_c: float, terms: Floats, out: Floats) -> None:
    """Write each point's voltage at the end of the step that the cell has just followed. `terms` is scratch."""
    circuit, nominal, branches = cell.circuit, cell.terms[0], len(cell.decay)
    kinetics = RESISTANCE + branches + 1
    # A branch's kinetic memory strays with its current, in the ratio that they have at a typical load.
    drive_ratio = equations.kinetic_drive(circuit, UNSEEN_C_RATE) / UNSEEN_C_RATE
    terms[HYSTERESIS] = nominal[HYSTERESIS]
    for i in range(len(points)):
        terms[RESISTANCE] = points[i, SERIES] * nominal[RESISTANCE]
        terms[kinetics] = points[i, SERIES] * nominal[kinetics]
        for j in range(branches):
            at = BRANCHES + PER_BRANCH * j
            current, resistance = points[i, at + CURRENT], points[i, at + BRANCH_RESISTANCE]
            stray = current - nominal[RESISTANCE + 1 + j]
            terms[RESISTANCE + 1 + j] = resistance * current
            terms[kinetics + 1 + j] = resistance * (nominal[kinetics + 1 + j] + drive_ratio * stray)
        rest_v, overpotential_v, _ = parts(circuit, points[i, SOC], temperature_c, terms)
        out[i] = rest_v + cell.gain * overpotential_v


@kernel
def voltage_noise(cell: Cell, soc: float, temperature_c: float) -> float:
    """The standard deviation of a voltage about a point's."""
    return math.sqrt(mean_and_variance(cell, expect(cell, soc, temperature_c))[1])


@inline
def report_parameters(outputs: Floats, row: int, capacity: float, series: float) -> None:
    """Write the estimates of the capacity and the series resistance."""
    outputs[row, Output.CAPACITY] = max(capacity, _LEAST_FACTOR)
    outputs[row, Output.CAPACITY_SOURCE] = CURVE
    outputs[row, Output.RESISTANCE] = max(series, _LEAST_FACTOR)


@inline
def _parameter_decays(tuning: Tuning, dt_s: float) -> tuple[float, float]:
    return math.exp(-dt_s / tuning.circuit_memory_s), math.exp(-dt_s / tuning.capacity_memory_s)
