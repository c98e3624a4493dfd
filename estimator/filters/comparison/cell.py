"""A circuit model's voltage as the comparison filters predict it, from the current alone.

Nobody knows what the cell did before the first sample or in a gap. So two memories are kept: one of the likeliest
past, and one of a past with another load. The voltage between them is the uncertainty of the prediction, and it dies
away as the branches forget.
"""

import math
from typing import NamedTuple

import numpy as np

from estimator.filters.base import Input
from estimator.filters.belief import LONG_AGO_S, UNSEEN_C_RATE, pass_time
from twin.arrays import Floats
from twin.kernels import inline, kernel
from twin.models import equations
from twin.models.circuit import CircuitModel
from twin.models.equations import Circuit, Place
from twin.models.regimes import stationary

# How far into its usual use a battery is taken to be. The best of 0, 0.1, 0.25 and 0.5 for `ekf` in the field
# condition, on the Panasonic training logs.
_SHARE_OF_USE = 0.25
_SLOPE_REACH = 0.01  # of SoC, to either side


class Cell(NamedTuple):
    """A circuit with its two memories, and the `equations.terms` of each at the last sample."""

    circuit: Circuit
    memories: Floats
    terms: Floats
    decay: Floats
    gain: float  # the regimes' factors, averaged over the time spent in each
    noise: float


class Expected(NamedTuple):
    """The parts of the voltage at one SoC."""

    rest_v: float
    overpotential_v: float  # at a gain of one
    noise_v: float  # a standard deviation, before any regime's factor
    memory_error_v: float  # a standard deviation
    surface_soc: float  # where the tables were read


def make_cell(model: CircuitModel, *, in_use: bool = False) -> Cell:
    """A cell whose past is unknown, but was probably rest or, if it is `in_use`, the model's usual load."""
    circuit, shares = model.circuit, stationary(model.transition)
    cell = Cell(
        circuit,
        np.zeros((2, equations.memory_size(circuit))),
        np.zeros((2, circuit.tables.shape[-1])),
        np.zeros(len(model.time_constants_s)),
        float(shares @ model.regime_resistance),
        math.sqrt(shares @ model.regime_noise**2),
    )
    follow(cell, math.nan, LONG_AGO_S)
    if in_use:
        difference = cell.memories[1].copy()
        follow(cell, model.usage.c_rate, _SHARE_OF_USE * model.usage.duration_s)
        cell.memories[1] = cell.memories[0] - difference
    return cell


@kernel
def follow(cell: Cell, c_rate: float, dt_s: float) -> None:
    """Move both memories on by a step. A NaN current is a gap."""
    equations.decays(cell.circuit, dt_s, cell.decay)
    for past in range(2):
        current = -UNSEEN_C_RATE * past if math.isnan(c_rate) else c_rate
        drive = equations.kinetic_drive(cell.circuit, current)
        equations.advance(cell.circuit, cell.memories[past], cell.decay, current, drive, dt_s)
        equations.terms(cell.circuit, cell.memories[past], current, drive, cell.terms[past])


@inline
def begin_step(cell: Cell, clock: Floats, inputs: Floats, row: int) -> tuple[float, float, float, float]:
    """Move the clock and the cell on by a row.

    Returns the row's interval and C-rate, the change in SoC that was counted, and the variance that a gap adds.
    """
    dt_s, c_rate = inputs[row, Input.DT_S], inputs[row, Input.C_RATE]
    counted, gap_variance = pass_time(clock, c_rate, dt_s)
    follow(cell, c_rate, dt_s)
    return dt_s, c_rate, counted, gap_variance


@inline
def parts(circuit: Circuit, soc: float, temperature_c: float, terms: Floats) -> tuple[float, float, Place]:
    """The rest voltage and the overpotential for these terms, and where the tables were read."""
    place = equations.locate_surface(circuit, soc, temperature_c, terms)
    rest_v, overpotential_v = equations.combine(circuit, place, terms)
    return rest_v, overpotential_v, place


@kernel
def expect(cell: Cell, soc: float, temperature_c: float) -> Expected:
    """The voltage at the end of the last step, had the cell this SoC."""
    rest_v, overpotential_v, place = parts(cell.circuit, soc, temperature_c, cell.terms[0])
    other_rest_v, other_overpotential_v, _ = parts(cell.circuit, soc, temperature_c, cell.terms[1])
    memory_error_v = abs(other_rest_v - rest_v + cell.gain * (other_overpotential_v - overpotential_v))
    noise_v = equations.read(cell.circuit, place, equations.NOISE)
    return Expected(rest_v, overpotential_v, noise_v, memory_error_v, equations.soc_at(cell.circuit, place))


@kernel
def mean_and_variance(cell: Cell, expected: Expected) -> tuple[float, float]:
    """The voltage over all regimes together."""
    return (
        expected.rest_v + cell.gain * expected.overpotential_v,
        (cell.noise * expected.noise_v) ** 2 + expected.memory_error_v**2,
    )


@kernel
def slope(cell: Cell, soc: float, temperature_c: float) -> float:
    """The rise of the open-circuit voltage with the SoC, over two points so that a table's kinks do not show."""
    circuit, reach = cell.circuit, _SLOPE_REACH
    above = equations.read(circuit, equations.locate(circuit, soc + reach, temperature_c), equations.OCV)
    below = equations.read(circuit, equations.locate(circuit, soc - reach, temperature_c), equations.OCV)
    return (above - below) / (2.0 * reach)
