"""A battery's resistance under fixed conditions, so that one day's can be compared with another's.

The filter holds the lasting factor on the model's resistance apart from what the cold, a low charge and the last
minutes do to it. That factor times the model's response to a pulse is what a pulse test would measure.
"""

import math

import numpy as np

from estimator.filters.circuit import state, voltage
from twin.models.circuit import CircuitModel
from twin.models.equations import RESISTANCE, ROOM_C

PULSE_S, PULSE_C_RATE, PULSE_SOC = 10.0, 0.5, 0.5
_INFORMED_SD = 0.35  # of the logarithm. A family's first guess has about twice this


def model_pulse_ohm(model: CircuitModel) -> tuple[float, float]:
    """The whole battery's overpotential over the current after the pulse, in its quick terms and its slow ones."""
    # In numpy, as each kernel that Python calls lengthens the first start.
    circuit, tau_s = model.circuit, model.circuit.time_constants_s
    tables = circuit.tables[:, round(PULSE_SOC * (circuit.tables.shape[1] - 1)), RESISTANCE:]
    ohmic, kinetic_v = np.reshape([np.interp(ROOM_C, circuit.temperatures_c, column) for column in tables.T], (2, -1))
    terms_v = ohmic * PULSE_C_RATE + kinetic_v * math.asinh(PULSE_C_RATE / circuit.kinetic_c_rate)
    branches_v, is_slow = terms_v[1:] * -np.expm1(-PULSE_S / tau_s), tau_s > voltage.QUICK_BRANCHES_S
    quick_v, slow_v = terms_v[0] + branches_v[~is_slow].sum(), branches_v[is_slow].sum()
    per_a = model.series / (PULSE_C_RATE * model.capacity_ah)
    return float(quick_v * per_a), float(slow_v * per_a)


def pulse_ohm(model_ohm: tuple[float, float], particles: state.Particles) -> float | None:
    """The same of the likeliest particle's battery, or None while that is only the family's guess."""
    best, means = particles.weights.argmax(), particles.means
    if not particles.covariances.item(best, state.RESISTANCE, state.RESISTANCE) < _INFORMED_SD**2:
        return None
    slow = math.exp(math.asinh(means.item(best, state.SLOW)))  # as `voltage.factor_of`
    return math.exp(min(means.item(best, state.RESISTANCE), 4.0)) * (model_ohm[0] + slow * model_ohm[1])
