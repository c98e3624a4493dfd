"""Simulated samples on which costs are counted, and models of each variant to go with them."""

import functools

import numpy as np

import packtwin
from estimator.filters.firmware.parameters import Variant
from twin.arrays import Floats
from twin.logs.log import Samples
from twin.models.circuit import MAX_BRANCHES, CircuitModel
from twin.models.linear import LinearModel
from twin.models.model import MAX_REGIMES, Model

CELL = "panasonic-18650pf"


def arguments_of(samples: Samples) -> Floats:
    """A row of `packtwin_step`'s arguments for each sample."""
    return np.column_stack([samples.dt_s, samples.current_a, samples.voltage_v, samples.temperature_c])


@functools.cache
def drive(seed: int = 0) -> Floats:
    """Half an hour of a Panasonic cell's use at 1 Hz, which begins under load."""
    rng, time_s = np.random.default_rng(seed), np.arange(2400.0)
    current_a = np.repeat(rng.normal(-1.5, 2.0, len(time_s)), rng.integers(2, 30, len(time_s)))[: len(time_s)]
    rows = arguments_of(packtwin.simulate_current(time_s, current_a, "cell", seed=seed).log)[600:]
    rows[0, 0] = 0.0
    return rows


def eventful(seed: int = 0) -> Floats:
    """Pieces of a drive in any order, with all that makes a call longer: sleeps, jumps, a taper and bad readings."""
    rng, rows, pieces = np.random.default_rng(seed), drive(seed), []
    for first in rng.integers(len(rows) - 150, size=24):
        piece = rows[first : first + rng.choice([12, 30, 150])].copy()
        piece[:, 0] *= rng.choice([0.5, 1.0, 1.0, 20.0])
        piece[0, 0] = rng.choice([1.0, 4000.0, 40_000.0])
        piece[:, 2] += rng.choice([0.0, 0.0, -0.4])
        piece[:, 3] = rng.uniform(-30, 60)
        piece[rng.random(piece.shape) < 0.01] = np.nan
        pieces.append(piece)
    taper = np.column_stack(np.broadcast_arrays(10.0, 1.5 * np.exp(-np.arange(150) / 30), 4.2, 25.0))
    return np.vstack([*pieces, taper])


def models(variant: Variant) -> tuple[Model, Model]:
    """A model of the usual size or less, and one of the largest."""
    if variant == "linear":
        return _linear(2), _linear(MAX_REGIMES)
    usual = packtwin.load_model(CELL if variant == "fitted" else "nmc").resized(series=1, capacity_ah=2.997)
    assert isinstance(usual, CircuitModel)
    more = MAX_BRANCHES - len(usual.time_constants_s)
    largest = usual.changed(
        time_constants_s=np.r_[np.arange(1, more + 1) / 2, usual.time_constants_s],
        resistance_ohm_ah=np.insert(usual.resistance_ohm_ah, [1] * more, 1e-4, axis=0),
        kinetic_v=np.insert(usual.kinetic_v, [1] * more, 1e-4, axis=0),
        surface_lag_h=np.insert(usual.surface_lag_h, [0] * more, 1e-4, axis=1),
    )
    return usual, largest


def _linear(regimes: int) -> LinearModel:
    each = np.linspace(-1.0, 1.0, regimes)
    return LinearModel(
        capacity_ah=2.997,
        voltage_range_v=(2.5, 4.2),
        transition=0.95 * np.eye(regimes) + 0.05 / regimes,
        charge_gain=1.0 + 0.001 * each,
        slope_v=0.93 + 0.01 * each,
        resistance_ohm_ah=0.1 + 0.003 * each,
        intercept_v=3.18 + 0.03 * each,
        soc_variance=np.full(regimes, 1e-10),
        voltage_variance=np.full(regimes, 1e-4),
    )
