"""Simulated batteries that are like a bundled model, and not the same."""

import numpy as np

import packtwin


def unlike(name):
    """The model with its open-circuit voltage bent by 3 mV, and each resistance off by up to 15 %."""
    model = packtwin.load_model(name)
    bend_v = 0.003 * np.sin(np.linspace(0, 9, model.ocv_v.shape[1]))
    factors = np.array([1.1, 0.9, 1.15, 0.85, 1.1, 0.9])[:, None, None]
    return model.changed(
        ocv_v=np.maximum.accumulate(model.ocv_v + bend_v, axis=1),
        resistance_ohm_ah=model.resistance_ohm_ah * factors,
        kinetic_v=model.kinetic_v * factors,
    )


def string(name, routine, duration_s, *, battery=None, sensors=None, period_s=5, ambient_c=20, seed=1):
    """Four unequal cells in series, of 100 Ah unless `battery` says otherwise, with only the string's voltage."""
    scenario = {
        "preset": "cell",
        "battery": {"series": 4, "capacity_ah": 100, "initial_soc": 0.8} | (battery or {}),
        "thermal": {"ambient_c": ambient_c},
        "sensors": {"cell_voltages": False} | (sensors or {}),
        "sampling": {"period_s": period_s, "parked_period_s": 60},
        "routine": routine,
    }
    return packtwin.simulate(scenario, duration_s=duration_s, seed=seed, model=unlike(name))[0]


def estimate(log, name, **options):
    return packtwin.estimate(log, name, series=4, capacity_ah=100, learn=False, **options)
