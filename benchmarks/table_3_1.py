"""Data from the simulated benchmark of Kalawoun (2015), table 3.1: three regimes of a battery of some 330 V.

The thesis does not give its transition matrix, current or start, so those here are our choice. Its SoC is in per
cent and its current u is positive on discharge. We take its battery as 96 stages of 1 Ah, and its current as the
C-rate at which the mean of its three gains counts charge exactly.
"""

import numpy as np

from twin.arrays import Floats
from twin.logs.log import Log
from twin.models.linear import LinearModel

SERIES = 96
CAPACITY_AH = 1.0
START_SOC = 1.0

B, C, D, D0 = np.array([[-1.20, -1.35, -1.30], [0.11, 0.15, 0.20], [-350, -400, -420], [375, 380, 385]])
X_VARIANCE, Y_VARIANCE = np.full(3, 1e-4), np.array([20.0, 1.0, 1.0])
TRANSITION = np.full((3, 3), 0.025) + 0.925 * np.eye(3)
_C_RATE_OF_U = 36 * B.mean()

TRUTH = LinearModel(
    capacity_ah=CAPACITY_AH,
    series=SERIES,
    voltage_range_v=(2.5, 4.3),
    transition=TRANSITION,
    charge_gain=B / B.mean(),
    slope_v=100 * C / SERIES,
    resistance_ohm_ah=D / _C_RATE_OF_U / SERIES,
    intercept_v=D0 / SERIES,
    soc_variance=X_VARIANCE / 100**2,
    voltage_variance=Y_VARIANCE / SERIES**2,
)


def simulate(seed: int, samples: int = 500) -> Log:
    """A log from full, in the thesis's own equations, with the true SoC as `soc_ref`.

    u is drawn anew every second, evenly over a range of 0.3. For 500 samples that is 0 to 0.3, which all but empties
    the battery. For more, the range moves down into charging, so that the battery lasts.
    """
    random = np.random.default_rng(seed)
    regimes = [random.integers(3)]
    for _ in range(samples - 1):
        regimes.append(random.choice(3, p=TRANSITION[regimes[-1]]))
    u = random.uniform(-0.15, 0.15, samples) + 0.15 * min(500 / samples, 1.0)
    steps = B[regimes] * u + random.normal(0, np.sqrt(X_VARIANCE[regimes]))
    x = 100 * START_SOC + steps.cumsum() - steps[0]
    y = C[regimes] * x + D[regimes] * u + D0[regimes] + random.normal(0, np.sqrt(Y_VARIANCE[regimes]))
    return Log(np.arange(samples, dtype=float), _C_RATE_OF_U * CAPACITY_AH * u, y, soc_ref=x / 100, name=f"seed {seed}")


def identifiable(model: LinearModel) -> Floats:
    """What current, voltage and a known start can tell of each regime: a row for each of `QUANTITIES`.

    Gains and slopes trade against each other, so only their product is here. Regimes are in order of resistance.
    """
    quantities = [
        1000 * model.resistance_ohm_ah,
        SERIES * model.charge_gain * model.slope_v,
        SERIES * (model.slope_v * START_SOC + model.intercept_v),
        SERIES * np.sqrt(model.voltage_variance),
        model.transition.diagonal(),
    ]
    return np.array(quantities)[:, np.argsort(model.resistance_ohm_ah)]


QUANTITIES = ("resistance, mΩ Ah", "gain × slope, V", "voltage at full, V", "noise, V", "chance of staying")
TOLERANCES = np.array([[4.0, 1.0, 1.0], [6.0, 2.0, 2.0], [4.5, 1.0, 1.0], [1.1, 0.25, 0.25], [0.075, 0.075, 0.075]])
"""Three standard errors for a regime of 80 samples, worked out as if the regimes and the SoC were known. The quiet
regimes' slopes get half as much again, as their gains differ by more than the data can show."""
