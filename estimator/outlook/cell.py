"""The battery's mean stage, as the model's circuit with the factors that the filter and `pulses` have found.

The outlook keeps the circuit's memory itself, so that it can look ahead for every filter alike.
"""

import math
from typing import NamedTuple

import numpy as np

from estimator.filters.base import Input, Output
from estimator.filters.circuit.voltage import QUICK_BRANCHES_S, lead_of
from estimator.records import Record, Records
from twin.arrays import Floats
from twin.kernels import inline, kernel
from twin.models import equations
from twin.models.circuit import MAX_BRANCHES
from twin.models.equations import RESISTANCE, ROOM_C, Circuit, Place

PULSE_S = 10.0
"""For which the power limits hold."""
OHMIC, BRANCHES, CURVED = range(3)
"""The `quick` factors: on the series term, on the quick branches, and on the series resistance's turn to kinetic."""

FIELDS = [
    ("place", "f8"),  # on the model's curve
    *((name, "f8") for name in ("empty_place", "resistance", "resistance_sd", "slow", "lag", "low")),  # as `Output`
    ("quick", "f8", 3),
    ("temperature_c", "f8"),
    ("c_rate", "f8"),  # of the last row, without the sensor's errors
    ("drive", "f8"),
    ("voltage_v", "f8"),  # the last that was measured, moved on by the model since. Zero before any, and after a gap
    ("residual_v", "f8"),
    ("memory", "f8", 1 + 2 * MAX_BRANCHES),
]


class Work(NamedTuple):
    """Room that the outlook's kernels share within one call."""

    step_s: Floats
    step_decay: Floats
    """The circuit's `decays` over that step,"""
    pulse_decay: Floats
    """and over `PULSE_S`. The rest keep nothing."""
    decay: Floats
    memory: Floats
    factors: Floats
    others: Floats


def forget(records: Records) -> None:
    """Start afresh, as with a new model."""
    records["resistance"] = records["slow"] = records["lag"] = records["low"] = 1.0
    records["quick"], records["resistance_sd"], records["place"] = (1.0, 1.0, 0.0), 0.5, records["soc"]
    records["memory"] = records["empty_place"] = records["voltage_v"] = 0.0
    records["temperature_c"] = ROOM_C


def with_quick(circuit: Circuit, quick: Floats) -> Circuit:
    """The circuit with these factors in its tables, as `scale` puts them into its terms."""
    tables, kinetics = circuit.tables.copy(), RESISTANCE + len(circuit.time_constants_s) + 1
    gains = np.r_[quick[OHMIC], np.where(circuit.time_constants_s <= QUICK_BRANCHES_S, quick[BRANCHES], 1.0)]
    tables[..., RESISTANCE:] *= np.tile(gains, 2)
    tables[..., RESISTANCE] -= quick[CURVED] * circuit.tables[..., RESISTANCE]
    tables[..., kinetics] += quick[CURVED] * circuit.kinetic_c_rate * circuit.tables[..., RESISTANCE]
    tables.flags.writeable = circuit.tables.flags.writeable  # or the kernels would be compiled once more
    return circuit._replace(tables=tables)


@inline
def new_work(circuit: Circuit) -> Work:
    """Room that suits this circuit."""
    decays, terms = np.ones((3, MAX_BRANCHES)), np.empty((2, circuit.tables.shape[2]))
    equations.decays(circuit, PULSE_S, decays[1])
    return Work(np.zeros(1), decays[0], decays[1], decays[2], np.zeros(1 + 2 * MAX_BRANCHES), terms[0], terms[1])


@inline
def flowing(row: Floats, output: Floats) -> float:
    """A row's true C-rate. A sensor that reads exactly zero is in its dead band, or switched off, and has no offset."""
    reading = row[Input.C_RATE]
    if math.isnan(reading) or reading == 0.0:
        return 0.0
    return float((reading - output[Output.OFFSET]) * (-1.0 if output[Output.REVERSED] > 0.5 else 1.0))


@inline
def follow(circuit: Circuit, cell: Record, row: Floats, output: Floats, work: Work) -> None:
    """Take one of the filter's rows, all but its voltage. `work.factors` gets the change in the circuit's `terms`."""
    decay, change = work.step_decay, work.factors
    if row[Input.DT_S] != work.step_s[0]:
        work.step_s[0] = row[Input.DT_S]
        equations.decays(circuit, row[Input.DT_S], decay)
    memory, branches, c_rate = cell["memory"], len(circuit.time_constants_s), flowing(row, output)
    drive, kinetics = equations.kinetic_drive(circuit, c_rate), RESISTANCE + branches + 1
    change[RESISTANCE], change[kinetics] = c_rate - cell["c_rate"], drive - cell["drive"]
    for j in range(branches):
        change[RESISTANCE + 1 + j] = (1.0 - decay[j]) * (c_rate - memory[1 + j])
        change[kinetics + 1 + j] = (1.0 - decay[j]) * (drive - memory[1 + branches + j])
    equations.advance(circuit, memory, decay, c_rate, drive, row[Input.DT_S])
    cell["c_rate"], cell["drive"], cell["place"] = c_rate, drive, output[Output.SOC] + output[Output.SHIFT]
    cell["empty_place"], cell["resistance_sd"] = output[Output.EMPTY_PLACE], output[Output.RESISTANCE_SD]
    cell["resistance"], cell["slow"] = output[Output.RESISTANCE], output[Output.SLOW]
    cell["lag"], cell["low"] = output[Output.LAG], output[Output.LOW]
    if not math.isnan(row[Input.TEMPERATURE_C]):
        cell["temperature_c"] = row[Input.TEMPERATURE_C]


@inline
def surface(circuit: Circuit, cell: Record) -> Place:
    """Where the tables are read now."""
    place, at = equations.locate(circuit, 0.5, cell["temperature_c"]), cell["place"]
    for j in range(len(circuit.time_constants_s)):
        at += cell["lag"] * equations.surface_lag(circuit, place, j) * cell["memory"][1 + j]
    return equations.moved(circuit, place, at)


@inline
def is_quick(circuit: Circuit, term: int) -> bool:
    """Whether a term is the series one, which is term 0, or a branch that settles within a pulse."""
    return term == 0 or bool(circuit.time_constants_s[term - 1] <= QUICK_BRANCHES_S)


@inline
def scale(circuit: Circuit, cell: Record, place: Place, factors: Floats) -> float:
    """Turn the model's `terms`, or a change in them, into this battery's. Returns the surface's lead."""
    quick, kinetics = cell["quick"], RESISTANCE + len(circuit.time_constants_s) + 1
    lead = cell["lag"] * lead_of(circuit, place, factors)
    curved = quick[CURVED] * (circuit.kinetic_c_rate * factors[kinetics] - factors[RESISTANCE])
    for term in range(kinetics - RESISTANCE):
        gain = quick[min(term, BRANCHES)] if is_quick(circuit, term) else cell["resistance"] * cell["slow"]
        factors[RESISTANCE + term] *= gain
        factors[kinetics + term] *= gain
    factors[RESISTANCE] += curved
    return float(lead)


@inline
def overpotential(circuit: Circuit, place: Place, factors: Floats) -> float:
    """That which the `terms` give."""
    total_v = 0.0
    for quantity in range(RESISTANCE, len(factors)):
        total_v += equations.read(circuit, place, quantity) * factors[quantity]
    return total_v


@inline
def rest_v(circuit: Circuit, place: Place, at: float) -> float:
    """The open-circuit voltage at a surface SoC, and at this place's temperature."""
    return equations.read(circuit, equations.moved(circuit, place, at), equations.OCV)


@inline
def present_v(circuit: Circuit, cell: Record, work: Work) -> float:
    """The voltage as it was last measured and has moved since, or else by the model alone."""
    return float(cell["voltage_v"] or _modelled_v(circuit, cell, work.factors))


@kernel
def _modelled_v(circuit: Circuit, cell: Record, factors: Floats) -> float:
    place = surface(circuit, cell)
    equations.terms(circuit, cell["memory"], cell["c_rate"], cell["drive"], factors)
    scale(circuit, cell, place, factors)
    open_v, over_v = equations.combine(circuit, place, factors)
    return open_v + over_v
