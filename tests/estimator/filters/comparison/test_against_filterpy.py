"""The Kalman-type filters against filterpy's, given the same model written out from the papers."""

import numpy as np
import pytest
from filterpy.kalman import (
    ExtendedKalmanFilter,
    IMMEstimator,
    JulierSigmaPoints,
    KalmanFilter,
    UnscentedKalmanFilter,
)
from scipy.stats import norm

from estimator.filters.base import Output
from estimator.filters.belief import TOLD_VARIANCE, UNSEEN_C_RATE
from estimator.filters.catalogue import make_filter
from estimator.filters.comparison.joint import TUNING
from estimator.filters.comparison.scalar_kalman import NOISE
from estimator.filters.linear.particles import KNOWN_VARIANCE
from tests.estimator.filters.cells import LINEAR, OCV_V, RESISTANCES, SOC, TIME_CONSTANTS_S, TWO_RC, drive, run
from twin.models.scaled_ocv import ScaledOcv

TOLD = 0.77  # three points below the truth, so that the corrections matter
STEPS = 600
R0, *BRANCH_OHMS = RESISTANCES
TAUS = np.array(TIME_CONSTANTS_S)


def samples(trace):
    """Each sample's C-rate, voltage, overpotential, and the variance that the unknown past adds."""
    branches = np.zeros(2)
    for t in range(1, len(trace)):
        c_rate = trace.c_rate[t]
        branches = c_rate + (branches - c_rate) * np.exp(-1 / TAUS)
        doubt_v = UNSEEN_C_RATE * np.dot(BRANCH_OHMS, np.exp(-t / TAUS))
        yield c_rate, trace.voltage_v[t], R0 * c_rate + np.dot(BRANCH_OHMS, branches), doubt_v**2


def assert_agrees(name, model, trace, theirs):
    """`theirs` has a mean and a variance of the SoC for each sample after the first."""
    ours = run(make_filter(name, model, initial_soc=TOLD), trace.inputs()[1:])
    mean, variance = np.transpose(theirs)
    assert np.abs(mean - (TOLD + trace.soc[1:] - trace.soc[0])).max() > 0.005
    np.testing.assert_allclose(ours[:, Output.SOC], mean, rtol=0, atol=1e-9)
    np.testing.assert_allclose(ours[:, Output.SOC_HIGH], norm.ppf(0.95, mean, np.sqrt(variance)), rtol=0, atol=1e-9)
    return ours


def test_ekf_is_filterpys_on_the_scaled_soc():
    epsilon, k = 0.175, np.array([3.9, 0.05, -0.02, 0.002, -0.0001, -0.2, 0.45, -0.25])

    def ocv(x):
        return k @ [1, 1 / x, x**-2, x**-3, x**-4, x, np.log(x), np.log(1 - x)]

    span, table = 1 - 2 * epsilon, np.array([ocv(epsilon + (1 - 2 * epsilon) * soc) for soc in SOC])
    formula = ScaledOcv(epsilon=epsilon, coefficients=k, soc_variance=1e-8, voltage_noise=0.7)
    trace, peer, theirs = drive(steps=STEPS, ocv_v=table), ExtendedKalmanFilter(1, 1, 1), []
    peer.x[:], peer.P[:] = epsilon + span * TOLD, span**2 * TOLD_VARIANCE
    peer.B, peer.Q[:] = span / 3600, span**2 * (NOISE.soc_variance + 1e-8)
    for c_rate, voltage_v, overpotential_v, doubt in samples(trace):
        peer.predict(c_rate)
        peer.update(
            voltage_v - overpotential_v,
            lambda x: np.array([[ocv(x.item() + 1e-20j).imag * 1e20]]),
            lambda x: ocv(x.item()),
            R=((0.7 * 0.005) ** 2 + doubt) * NOISE.correlation_s,
        )
        theirs.append(((peer.x.item() - epsilon) / span, peer.P.item() / span**2))
    assert_agrees("ekf", TWO_RC.changed(ocv_v=[table], scaled_ocv=formula), trace, theirs)


def test_ekf_and_imm_with_a_straight_table_are_filterpys_kalman_filter():
    trace, peer, theirs = drive(steps=STEPS, ocv_v=3.2 + 0.9 * SOC), KalmanFilter(1, 1, 1), []
    peer.x[:], peer.P[:], peer.Q[:], peer.H[:], peer.B = TOLD, TOLD_VARIANCE, NOISE.soc_variance, 0.9, 1 / 3600
    for c_rate, voltage_v, overpotential_v, doubt in samples(trace):
        peer.predict(c_rate)
        peer.update(voltage_v - overpotential_v - 3.2, R=(0.005**2 + doubt) * NOISE.correlation_s)
        theirs.append((peer.x.item(), peer.P.item()))
    for name in ("ekf", "imm"):
        assert_agrees(name, TWO_RC.changed(ocv_v=[[3.2, 4.1]]), trace, theirs)


def test_cdkf_is_filterpys_sigma_point_filter_with_the_same_weights():
    spreads = np.array([0, TUNING.capacity_spread, TUNING.circuit_spread, *[TUNING.current_spread, 0, 0] * 2])
    spreads[[4, 5, 7, 8]] = TUNING.circuit_spread
    memory_s = np.full(9, TUNING.circuit_memory_s)
    memory_s[[1, 3, 6]] = TUNING.capacity_memory_s, *TAUS

    def process(x, dt, c_rate):
        moved = 1 + (x - 1) * np.exp(-dt / memory_s)
        moved[0] = x[0] + c_rate * dt / (3600 * x[1])
        moved[[3, 6]] = c_rate + (x[[3, 6]] - c_rate) * np.exp(-dt / (TAUS * x[[4, 7]] * x[[5, 8]]))
        return moved

    def voltage(x, c_rate):
        return [np.interp(x[0], SOC, OCV_V) + np.dot(RESISTANCES, x[[2, 4, 7]] * [c_rate, x[3], x[6]])]

    # Julier's points with n + kappa = 3 are the central-difference filter's with h = √3.
    peer = UnscentedKalmanFilter(9, 1, 1.0, voltage, process, JulierSigmaPoints(9, kappa=3 - 9))
    peer.x, peer.P = np.array([TOLD, 1, 1, 0, 1, 1, 0, 1, 1.0]), np.diag(spreads**2)
    peer.Q = np.diag(spreads**2 * (1 - np.exp(-2 / memory_s)))
    peer.P[0, 0], peer.Q[0, 0] = TOLD_VARIANCE, TUNING.soc_variance
    trace, theirs = drive(steps=STEPS, resistance=1.1), []
    for c_rate, voltage_v, _, doubt in samples(trace):
        peer.compute_process_sigmas(1.0, c_rate=c_rate)
        propagated = peer.sigmas_f.copy()
        peer.predict(c_rate=c_rate)
        peer.sigmas_f = propagated  # filterpy draws the points afresh here, and the thesis keeps them
        peer.update([voltage_v], R=(0.005**2 + doubt) * TUNING.correlation_s, c_rate=c_rate)
        theirs.append((peer.x[0], peer.P[0, 0]))
    ours = assert_agrees("cdkf", TWO_RC, trace, theirs)
    assert ours[-1, [Output.CAPACITY, Output.RESISTANCE]] == pytest.approx(peer.x[1:3], abs=1e-8)


def test_imm_is_filterpys_on_a_linear_model():
    trace, bank, theirs, regimes = drive("linear", steps=STEPS), [], [], []
    trace.voltage_v[150:300] += 0.04 * trace.c_rate[150:300] + 0.01 - 0.02 * trace.soc[150:300]  # the second regime
    for j in range(2):
        peer = KalmanFilter(1, 1, 1)
        peer.x[:], peer.P[:], peer.B = TOLD, KNOWN_VARIANCE, LINEAR.charge_gain[j] / 3600
        peer.Q[:], peer.H[:], peer.R[:] = LINEAR.soc_variance[j], LINEAR.slope_v[j], LINEAR.voltage_variance[j]
        # filterpy's observation has no input term, so each filter is handed the voltage less its own.
        line = LINEAR.resistance_ohm_ah[j], LINEAR.intercept_v[j]
        peer.update = lambda z, update=peer.update, line=line: update(z[1] - np.polyval(line, z[0]))
        bank.append(peer)
    imm = IMMEstimator(bank, np.array([5, 2]) / 7, LINEAR.transition)
    for c_rate, voltage_v, _, _ in samples(trace):
        imm.predict(c_rate)
        imm.update((c_rate, voltage_v))
        theirs.append((imm.x.item(), imm.P.item()))
        regimes.append(imm.mu.argmax())
    assert assert_agrees("imm", LINEAR, trace, theirs)[:, Output.REGIME].tolist() == regimes
    assert set(regimes) == {0, 1}
