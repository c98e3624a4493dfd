"""The default filter beside filterpy's unscented Kalman filter, on the same samples."""

import numpy as np
from filterpy.kalman import MerweScaledSigmaPoints, UnscentedKalmanFilter

import packtwin
from benchmarks.row import Row, best_seconds
from estimator.filters.base import Output
from estimator.filters.catalogue import make_filter
from twin.arrays import Floats


def rows() -> list[Row]:
    """Samples are 20 s apart, so that ours corrects at each one, as the peer does."""
    model = packtwin.load_model("panasonic-18650pf")
    log = packtwin.simulate("cell", duration_s=20_000, seed=1, model=model)[0].log
    assert log.temperature_c is not None
    inputs = np.column_stack([log.dt_s, log.current_a / model.capacity_ah, log.voltage_v, log.temperature_c])
    slow = inputs[: len(inputs) // 20 * 20].reshape(-1, 20, 4).mean(axis=1) * [20, 1, 1, 1]

    outputs = np.empty((len(slow), len(Output)))
    ours_us = 1e6 * best_seconds(lambda: make_filter("rbpf", model).run(slow, outputs)) / len(slow)
    peer_us = 1e6 * best_seconds(lambda: _unscented(slow), 3) / len(slow)
    what = f"a correction of the default filter, up to {make_filter('rbpf', model).particles} particles"
    return [Row(what, f"{ours_us:.0f} µs", f"filterpy's UKF, 4 states: {peer_us:.0f} µs")]


def _unscented(inputs: Floats) -> None:
    """SoC, two RC currents and a resistance, with equations as cheap as they can be, so that filterpy is timed."""

    def move(state: Floats, dt_s: float, c_rate: float) -> Floats:
        soc, quick, slow, ohm_ah = state
        return np.array(
            [soc + c_rate * dt_s / 3600, 0.95 * quick + 0.05 * c_rate, 0.995 * slow + 0.005 * c_rate, ohm_ah]
        )

    def voltage(state: Floats, c_rate: float) -> Floats:
        return np.array([3.3 + 0.85 * state[0] + 0.03 * state[1] + 0.05 * state[2] + state[3] * c_rate])

    points = MerweScaledSigmaPoints(4, alpha=1.0, beta=2.0, kappa=0.0)
    peer = UnscentedKalmanFilter(dim_x=4, dim_z=1, dt=1.0, hx=voltage, fx=move, points=points)
    peer.x, peer.P, peer.Q, peer.R = np.array([0.5, 0, 0, 0.1]), 0.01 * np.eye(4), 1e-8 * np.eye(4), 1e-3 * np.eye(1)
    for _, c_rate, voltage_v, _ in inputs:
        peer.predict(c_rate=c_rate)
        peer.update(np.array([voltage_v]), c_rate=c_rate)
