"""The firmware on this machine, and a cell for it that is worked out from the textbook equations."""

import numpy as np

import packtwin
from estimator.filters.firmware.budget import ALL_JOBS
from estimator.filters.firmware.hosting import Gauge
from estimator.filters.firmware.parameters import parameters_of, variant_of
from tests import ROOT
from tests.estimator.filters.cells import OCV_V, RESISTANCES, SOC, TIME_CONSTANTS_S, TWO_RC


def gauge(model=TWO_RC, told=None, particles=12, jobs=ALL_JOBS):
    made = Gauge(variant_of(model), parameters_of(model, particles, jobs))
    if told is not None:
        made.set_soc(told, 0.003)
    return made


def stored_model(variant):
    """A model file that never changes, for each build of the C. A cell of each rests at 3.2 V plus its SoC."""
    name = {"fitted": "format_1/circuit", "family": "format_3/family", "linear": "format_1/linear"}[variant]
    return packtwin.load_model(ROOT / "tests" / "packtwin" / f"{name}.json").resized(series=4, capacity_ah=10.0)


def cell(c_rate, dt_s, start, health=1.0, seed=0):
    """The arguments of each step, and the true SoC, of a `TWO_RC` cell that begins at rest."""
    soc = start + np.cumsum(c_rate) * dt_s / 3600 / health
    voltage_v = np.interp(soc, SOC, OCV_V) + np.random.default_rng(seed).normal(0, 0.002, len(soc))
    branches, keep = np.zeros(2), np.exp(-dt_s / np.array(TIME_CONSTANTS_S))
    for t, now in enumerate(c_rate):
        branches = keep * branches + (1 - keep) * now
        voltage_v[t] += RESISTANCES[0] * now + branches @ RESISTANCES[1:]
    return np.column_stack(np.broadcast_arrays(dt_s, TWO_RC.capacity_ah * c_rate, voltage_v, 25.0)), soc


def pulses(count, mean=-0.5, seed=0):
    rng = np.random.default_rng(seed)
    return np.repeat(rng.normal(mean, 0.5, count), rng.integers(2, 20, count))[:count]


def resting(soc, count, dt_s=1.0):
    return cell(np.zeros(count), dt_s, soc)[0]
