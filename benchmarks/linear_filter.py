"""The linear model's particle filter beside the guided filter of the `particles` package.

That package asks for an old numpy, and the part used here runs on the new one. So install it without its pins:

    pip install joblib cloudpickle && pip install --no-deps particles==0.4
"""

import numpy as np

from benchmarks.row import Row, best_seconds
from estimator.filters.base import Output
from estimator.filters.catalogue import make_filter
from twin.arrays import Floats
from twin.models.linear import LinearModel

PARTICLES = 100
SAMPLES = 2000

# Like a cell's fitted regimes, but overlapping, so that the particles do not all agree.
MODEL = LinearModel(
    capacity_ah=3.0,
    voltage_range_v=(2.5, 4.2),
    transition=np.full((4, 4), 0.01) + 0.96 * np.eye(4),
    charge_gain=[1.0, 1.02, 0.98, 1.0],
    slope_v=[0.9, 1.0, 0.95, 1.1],
    resistance_ohm_ah=[0.10, 0.11, 0.16, 0.21],
    intercept_v=[3.2, 3.12, 3.15, 3.02],
    soc_variance=np.full(4, 1e-8),
    voltage_variance=np.array([0.015, 0.012, 0.02, 0.04]) ** 2,
)


def rows() -> list[Row]:
    what = f"`linear` filter, 4 regimes, {PARTICLES} particles"
    inputs = _drive()
    outputs = np.empty((SAMPLES, len(Output)))
    ours_us = 1e6 / SAMPLES * best_seconds(lambda: make_filter("rbpf", MODEL, particles=PARTICLES).run(inputs, outputs))
    ours = f"{ours_us:.1f} µs a step"
    try:
        peer_us = _peer_us()
    except ImportError as error:
        return [Row(what, ours, f"needs `{error.name}`: see benchmarks/linear_filter.py")]
    peer = f"`particles` guided filter, one regime: {peer_us:.0f} µs"
    return [Row(what, ours, peer)]


def _drive() -> Floats:
    random, regimes = np.random.default_rng(0), [0]
    for _ in range(SAMPLES - 1):
        regimes.append(random.choice(4, p=MODEL.transition[regimes[-1]]))
    c_rate = random.normal(-1.0, 1.0, SAMPLES)
    soc = 0.9 + np.cumsum(MODEL.charge_gain[regimes] * c_rate) / 3600
    mean_v = MODEL.slope_v[regimes] * soc + MODEL.resistance_ohm_ah[regimes] * c_rate + MODEL.intercept_v[regimes]
    voltage_v = random.normal(mean_v, np.sqrt(MODEL.voltage_variance[regimes]))
    return np.column_stack([np.ones(SAMPLES), c_rate, voltage_v, np.full(SAMPLES, 25.0)])


def _peer_us() -> float:
    """A scalar linear-Gaussian model with its optimal proposal. It computes no estimate or interval, as ours does."""
    import particles
    from particles.kalman import LinearGauss
    from particles.state_space_models import GuidedPF

    model = LinearGauss(rho=0.99, sigmaX=0.1, sigmaY=0.2)
    _, data = model.simulate(SAMPLES)
    guided = GuidedPF(ssm=model, data=data)
    return 1e6 / SAMPLES * best_seconds(lambda: particles.SMC(fk=guided, N=PARTICLES, ESSrmin=0.5).run(), repeats=3)
