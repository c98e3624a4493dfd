"""Logs as rows for regression: with the SoC known, the circuit's voltage is linear in its tables."""

from dataclasses import dataclass, fields
from typing import NamedTuple

import numpy as np

from estimator.learning.task import Trace
from twin.arrays import Flags, Floats, Integers
from twin.kernels import kernel
from twin.models import equations
from twin.models.equations import Circuit

# A log that starts this close to full or empty got there by charging or by discharging.
_NEAR_END = 0.05


@dataclass(frozen=True, eq=False)
class Rows:
    """One row for each sample used."""

    terms: Floats
    soc: Floats
    temperature_c: Floats
    voltage_v: Floats
    seconds: Floats
    """How much of the log's time a row stands for."""

    def __len__(self) -> int:
        return len(self.soc)

    def __getitem__(self, rows: slice | Flags | Integers) -> "Rows":
        return Rows(*(getattr(self, column.name)[rows] for column in fields(self)))


def rows_of(trace: Trace, circuit: Circuit) -> Rows:
    """The terms of each sample, for a cell that was rested when the log began."""
    memory = np.zeros(equations.memory_size(circuit))
    memory[0] = 1.0 if trace.soc[0] > 1 - _NEAR_END else -1.0 if trace.soc[0] < _NEAR_END else 0.0
    terms = np.empty((len(trace), circuit.tables.shape[2]))
    _follow(circuit, memory, trace.dt_s, trace.c_rate, terms)
    rows = Rows(terms, trace.soc, trace.temperature_c, trace.voltage_v, trace.dt_s)
    return rows[np.isfinite(trace.voltage_v)]


def joined(parts: list[Rows]) -> Rows:
    """Several sets of rows as one."""
    return Rows(*(np.concatenate([getattr(part, column.name) for part in parts]) for column in fields(Rows)))


def averaged(rows: Rows, window_s: float) -> Rows:
    """The means over windows of about this length, as the filter forms them."""
    window = np.ceil(np.cumsum(rows.seconds) / window_s - 1e-6)
    starts = np.flatnonzero(np.diff(window, prepend=-1))
    counts = np.diff(starts, append=len(rows))
    means = (
        (np.add.reduceat(column, starts).T / counts).T
        for column in (rows.terms, rows.soc, rows.temperature_c, rows.voltage_v)
    )
    terms, soc, temperature_c, voltage_v = (np.ascontiguousarray(mean) for mean in means)
    return Rows(terms, soc, temperature_c, voltage_v, np.add.reduceat(rows.seconds, starts))


class Prediction(NamedTuple):
    """What a circuit makes of some rows."""

    residual_v: Floats
    overpotential_v: Floats
    noise_v: Floats
    surface_soc: Floats


def predict(rows: Rows, circuit: Circuit) -> Prediction:
    """Compare rows with a circuit."""
    out = np.empty((4, len(rows)))
    soc, temperature_c, terms = (np.ascontiguousarray(part) for part in (rows.soc, rows.temperature_c, rows.terms))
    _evaluate(circuit, soc, temperature_c, terms, out)
    return Prediction(rows.voltage_v - out[0] - out[1], out[1], out[2], out[3])


@kernel
def _follow(circuit: Circuit, memory: Floats, dt_s: Floats, c_rate: Floats, terms: Floats) -> None:
    decay = np.empty(len(circuit.time_constants_s))
    for t in range(len(dt_s)):
        drive = equations.kinetic_drive(circuit, c_rate[t])
        equations.decays(circuit, dt_s[t], decay)
        equations.advance(circuit, memory, decay, c_rate[t], drive, dt_s[t])
        equations.terms(circuit, memory, c_rate[t], drive, terms[t])


@kernel
def _evaluate(circuit: Circuit, soc: Floats, temperature_c: Floats, terms: Floats, out: Floats) -> None:
    for t in range(len(soc)):
        place = equations.locate_surface(circuit, soc[t], temperature_c[t], terms[t])
        out[0, t], out[1, t] = equations.combine(circuit, place, terms[t])
        out[2, t], out[3, t] = equations.read(circuit, place, equations.NOISE), equations.soc_at(circuit, place)
