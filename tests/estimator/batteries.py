"""A cell simple enough to work out by hand, and logs of it."""

import numpy as np

from estimator.pipeline import Pipeline
from twin.logs.log import Samples
from twin.models.circuit import CircuitModel

PLAIN = CircuitModel(capacity_ah=10.0, voltage_range_v=(3.0, 4.2), ocv_v=[[3.2, 4.2]], resistance_ohm_ah=[[[0.1]]])


def plain_log(time_s, current_a, soc=0.8):
    """Samples of the PLAIN cell, and its true SoC at each."""
    time_s = np.asarray(time_s, dtype=float)
    current_a = np.broadcast_to(current_a, time_s.shape).astype(float)
    truth = soc + np.cumsum(current_a * np.diff(time_s, prepend=time_s[0])) / 36_000
    return Samples(time_s, current_a, 3.2 + truth + 0.01 * current_a), truth


def drive(samples=600, seed=0, soc=0.8):
    """A log at 1 Hz whose current changes with every sample."""
    noise = np.random.default_rng(seed).normal(0, 1, samples)
    return plain_log(np.arange(samples), -5 + 4 * np.sin(np.arange(samples) / 8) + noise, soc)


def counter(soc=0.8):
    """An estimator that only counts charge, so that every ampere-second that it takes shows."""
    return Pipeline(PLAIN, filter="coulomb", initial_soc=soc)


def changed(samples, column, rows, values):
    columns = {name: getattr(samples, name) for name in ("time_s", "current_a", "voltage_v", "temperature_c")}
    columns["cell_voltages_v"] = samples.cell_voltages_v
    columns[column] = columns[column].copy()
    columns[column][rows] = values
    return Samples(**columns)


def kinds(estimator):
    return [event.kind for event in estimator.take_events()]
