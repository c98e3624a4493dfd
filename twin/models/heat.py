"""The heat that a cell makes, as the simulator and `fit` both reckon it.

For each Ah of the model's capacity, with the C-rate c (positive on charge) and the cell's terminal voltage V:

    heat  = c (V − thermoneutral(soc))
    dT/dt = heat / heat_capacity_j_per_k_ah − (T − ambient) / cooling_s

The SoC is the bulk's, and the heat is not clipped. So all the energy that a closed cycle loses comes out as heat.

`thermoneutral` is the OCV at 25 °C less 298.15 `entropic_v_per_k`, which is evenly spaced from empty to full, and zero
if it is left out.
"""

import numpy as np

from twin.arrays import Floats
from twin.models.circuit import CircuitModel
from twin.models.equations import RATED_C, open_circuit_voltage

RATED_K = RATED_C + 273.15


def thermoneutral_v(model: CircuitModel) -> Floats:
    """The terminal voltage at which a cell neither makes nor takes heat, at the even SoC points of its tables.

    It is the open-circuit voltage at the rated temperature, less that temperature times the entropic coefficient.
    """
    circuit = model.circuit
    soc = np.linspace(0.0, 1.0, circuit.tables.shape[1])
    volts = np.array([open_circuit_voltage(circuit, point, RATED_C) for point in soc])
    slopes = None if model.thermal is None else model.thermal.entropic_v_per_k
    if slopes is not None:
        volts -= RATED_K * np.interp(soc, np.linspace(0.0, 1.0, len(slopes)), slopes)
    return volts
