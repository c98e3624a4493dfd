"""Small models, and drives through them worked out from the textbook equations rather than by packtwin."""

import numpy as np

from estimator.filters.base import Output
from estimator.learning.task import Trace
from twin.models.circuit import CircuitModel
from twin.models.linear import LinearModel

SOC = np.linspace(0, 1, 201)
OCV_V = 3.3 + 0.7 * SOC + 0.2 * SOC**4 - 0.3 * np.exp(-15 * SOC)
RESISTANCES = (0.09, 0.05, 0.07)
TIME_CONSTANTS_S = (12.0, 250.0)
SIZE = {"capacity_ah": 3.0, "voltage_range_v": (2.5, 4.3), "temperature_range_c": (0.0, 40.0)}

TWO_RC = CircuitModel(
    **SIZE,
    ocv_v=[OCV_V],
    time_constants_s=TIME_CONSTANTS_S,
    resistance_ohm_ah=np.reshape(RESISTANCES, (3, 1, 1)),
    noise_v=[[0.005]],
)
LINEAR = LinearModel(
    **SIZE,
    transition=[[0.98, 0.02], [0.05, 0.95]],
    charge_gain=[1.0, 1.02],
    slope_v=[0.9, 0.88],
    resistance_ohm_ah=[0.1, 0.14],
    intercept_v=[3.2, 3.21],
    soc_variance=[1e-8, 4e-8],
    voltage_variance=[0.005**2, 0.01**2],
)
MODELS = {"circuit": TWO_RC, "linear": LINEAR}


def drive(
    kind="circuit", *, steps=1500, step_s=1.0, start=0.8, seed=0, resistance=1.0, temperature_c=25.0, ocv_v=OCV_V
):
    """Pulses of current, from rest. `resistance` is a factor on the model's."""
    rng = np.random.default_rng(seed)
    dt_s = np.r_[0.0, np.full(steps - 1, step_s)]
    levels, lengths_s = rng.normal(-0.5, 0.8, steps), rng.integers(2, 40, steps)
    c_rate = np.repeat(levels, np.ceil(lengths_s / step_s).astype(int))[:steps] * (dt_s > 0)
    soc = start + np.cumsum(c_rate * dt_s) / 3600
    if kind == "linear":
        voltage_v = 3.2 + 0.9 * soc + 0.1 * c_rate
    else:
        branches, voltage_v = np.zeros(2), np.interp(soc, SOC, ocv_v)
        for t in range(steps):
            decay = np.exp(-dt_s[t] / np.array(TIME_CONSTANTS_S))
            branches = decay * branches + (1 - decay) * c_rate[t]
            voltage_v[t] += resistance * np.dot(RESISTANCES, [c_rate[t], *branches])
    return Trace("drive", dt_s, c_rate, voltage_v + rng.normal(0, 0.003, steps), np.full(steps, temperature_c), soc)


def run(running, inputs):
    """A filter's rows of output. They start as infinities, so that a column left unwritten shows."""
    outputs = np.full((len(inputs), len(Output)), np.inf)
    running.run(np.array(inputs, dtype=float).reshape(-1, 4), outputs)
    return outputs
