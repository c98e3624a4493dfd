"""What a forecast costs, beside ProgPy's Monte Carlo and beside estimating. It needs `pip install progpy`."""

import numpy as np
from progpy.models import BatteryCircuit
from progpy.predictors import MonteCarlo

import packtwin
from benchmarks.row import Row, best_seconds
from estimator.forecast.situation import DRAWS

_PEER_DRAWS, _PEER_STEPS = 10, 1000


def rows() -> list[Row]:
    """Both sides step each second under a steady current. Ours includes drawing the states and finding the bands."""
    log, hour = packtwin.simulate("cell", duration_s=86_400, seed=1)[0].log, np.arange(1.0, 3601.0)
    estimator = packtwin.Estimator("nmc", series=1, capacity_ah=3.0)
    estimator.feed(log)
    day_s = best_seconds(lambda: packtwin.estimate(log, "nmc", series=1, capacity_ah=3.0))
    current_s = best_seconds(lambda: estimator.forecast(hour, current_a=-0.3))
    power_s = best_seconds(lambda: estimator.forecast(hour, power_w=-1.0))
    step_us, peer_us = 1e6 * current_s / (DRAWS * len(hour)), 1e6 * best_seconds(_peer, 3) / (_PEER_DRAWS * _PEER_STEPS)
    return [
        Row("a forecast: one draw for one step", f"{step_us:.2f} µs", f"ProgPy's MonteCarlo: {peer_us:.0f} µs"),
        Row(
            "an hour in steps of a second, of a current or a power",
            f"{1e3 * current_s:.0f} or {1e3 * power_s:.0f} ms",
            f"estimating a day of such samples: {1e3 * day_s:.0f} ms",
        ),
    ]


def _peer() -> None:
    model = BatteryCircuit()
    load = model.InputContainer({"i": 1.0})
    MonteCarlo(model).predict(
        model.initialize(), lambda *_: load, n_samples=_PEER_DRAWS, dt=1.0, horizon=float(_PEER_STEPS)
    )
