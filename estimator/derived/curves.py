"""What the estimator derives from a model once, and shares between all the batteries that use it."""

import weakref
from typing import NamedTuple

import numpy as np

from twin.arrays import Floats
from twin.models.circuit import CircuitModel
from twin.models.equations import RATED_C, Circuit, open_circuit_voltage
from twin.models.linear import LinearModel, linear_voltage
from twin.models.model import Model
from twin.models.regimes import stationary

_PLATEAU, _PLATEAU_V = slice(35, 86), 0.1  # a curve that rises less over these points of SoC is flat


class Derived(NamedTuple):
    """A model as a circuit, and the energy in a cell of 1 Ah at evenly spaced SoCs."""

    circuit: Circuit
    energy_wh: Floats
    is_flat: bool
    """Whether the curve is mostly a plateau, as LFP's is."""


_known: dict[int, Derived] = {}


def curves_of(model: Model) -> Derived:
    """A model's curves. They are kept for as long as the model is."""
    if id(model) not in _known:
        circuit = _as_circuit(model).circuit
        ocv_v = np.array([open_circuit_voltage(circuit, soc, RATED_C) for soc in np.linspace(0.0, 1.0, 101)])
        energy_wh = np.append(0.0, np.cumsum(ocv_v[1:] + ocv_v[:-1]) / 200)
        _known[id(model)] = Derived(circuit, energy_wh, bool(np.ptp(ocv_v[_PLATEAU]) < _PLATEAU_V))
        weakref.finalize(model, _known.pop, id(model), None)
    return _known[id(model)]


def _as_circuit(model: Model) -> CircuitModel:
    """A linear model becomes the long-run mean of its regimes."""
    if isinstance(model, CircuitModel):
        return model
    assert isinstance(model, LinearModel)
    slope_v, resistance, intercept_v = np.array(
        [model.slope_v, model.resistance_ohm_ah, model.intercept_v]
    ) @ stationary(model.transition)
    ends_v = np.array([linear_voltage(slope_v, resistance, intercept_v, soc, 0.0) for soc in (0.0, 1.0)])
    return CircuitModel(
        capacity_ah=model.capacity_ah,
        voltage_range_v=model.voltage_range_v,
        ocv_v=np.maximum.accumulate(ends_v.clip(0))[None],
        resistance_ohm_ah=np.full((1, 1, 1), max(resistance, 0.0)),
    )
