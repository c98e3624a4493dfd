"""The 2-RC fit, the combined+3 curve and the noise for `ekf`, on data whose truth is known."""

import numpy as np
import pytest
from scipy.optimize import minimize

from estimator.filters.base import Output
from estimator.filters.catalogue import make_filter
from estimator.filters.comparison.scalar_kalman import NOISE
from estimator.learning.catalogue import fit
from estimator.learning.scaled_ocv import EPSILONS, fit_curve, fit_with_scaled_ocv, learn_noise
from estimator.learning.slow_tests import sweeps
from estimator.learning.task import Trace, Training
from estimator.learning.two_rc import fit_two_rc
from tests.estimator.filters.cells import OCV_V, RESISTANCES, SOC, TIME_CONSTANTS_S, TWO_RC, drive, run
from twin.errors import PacktwinError
from twin.logs.log import Log
from twin.models.model_file import load_model, save_model
from twin.models.scaled_ocv import ScaledOcv, basis

CURVE = ScaledOcv(epsilon=0.1, coefficients=[3.9, 0.05, -0.02, 0.002, -0.0001, -0.2, 0.45, -0.25])


def slow_test(ocv_v, *, temperature_c=25.0, charged_to=1.0, emptied_to=0.0):
    """Down and up again at C/30, 20 mV below and above the curve."""
    down, up = np.linspace(1, emptied_to, 401), np.linspace(emptied_to, charged_to, 401)
    soc, sign = np.r_[down, up], np.repeat([-1.0, 1.0], 401)
    voltage_v = (ocv_v(soc) if callable(ocv_v) else np.interp(soc, SOC, ocv_v)) + 0.02 * sign
    return Trace("slow.csv", np.full(802, 270.0), sign / 30, voltage_v, np.full(802, temperature_c), soc)


def training(traces, *slow_tests):
    return Training(list(traces), list(slow_tests), 3.0, 1)


@pytest.mark.parametrize("charged_to", [1.0, 0.6])
def test_the_ocv_lies_midway_between_the_legs_even_where_one_stops_short(charged_to):
    (sweep,), _ = sweeps(training([], slow_test(OCV_V, charged_to=charged_to)))
    assert sweep.mean_curve() == pytest.approx(OCV_V, abs=0.002)


def test_a_slow_test_over_half_the_capacity_is_refused():
    with pytest.raises(PacktwinError, match=r"slow\.csv: the slow test covers 50%"):
        sweeps(training([], slow_test(OCV_V, emptied_to=0.5)))


def test_two_rc_recovers_the_circuit_at_each_temperature():
    traces = [drive(steps=3000, start=0.9), drive(steps=3000, start=0.9, seed=1, resistance=2.0, temperature_c=5.0)]
    fitted = fit_two_rc(training(traces, slow_test(OCV_V)))
    model = fitted.model
    assert model.time_constants_s == pytest.approx(TIME_CONSTANTS_S, rel=0.03)
    assert model.temperatures_c.tolist() == [5, 15, 25]
    assert model.resistance_ohm_ah[..., 0] == pytest.approx(np.outer(RESISTANCES, [2, 1.5, 1]), rel=0.03)
    assert fitted.report["voltage_rms_mv"] == pytest.approx(3.0, rel=0.05)
    assert model.noise_v == pytest.approx(0.003, rel=0.2)


def test_two_rc_needs_neither_a_temperature_nor_a_slow_test():
    traces = [drive(steps=4000, start=0.95, seed=seed, temperature_c=np.nan) for seed in range(2)]
    fitted = fit_two_rc(training(traces))
    assert fitted.model.resistance_ohm_ah[0].item() == pytest.approx(RESISTANCES[0], rel=0.05)
    assert "No slow tests" in fitted.report["notes"][0]


def test_the_search_finds_the_scaling_that_made_the_data_and_the_model_file_keeps_it(tmp_path):
    data = training([drive(steps=4000, start=0.95, ocv_v=CURVE(SOC))], slow_test(CURVE))
    fitted = fit_with_scaled_ocv(data, lambda curve: fit_two_rc(data, ocv=curve))
    assert fitted.report["epsilon"] == CURVE.epsilon
    assert fitted.report["ocv_rms_mv"] < 0.01 < 1 < fitted.report["unscaled_ocv_rms_mv"]
    assert fitted.model.ocv_v[0] == pytest.approx(CURVE(SOC), abs=1e-5)
    save_model(fitted.model, tmp_path / "model.json")
    assert load_model(tmp_path / "model.json").scaled_ocv == fitted.model.scaled_ocv


@pytest.mark.parametrize("method", ["reference", "2rc"])
def test_either_circuit_method_builds_on_the_curve_and_ekf_then_finds_the_charge(method):
    def as_log(trace):
        return Log(np.cumsum(trace.dt_s), 3.0 * trace.c_rate, trace.voltage_v, soc_ref=trace.soc)

    seen, unseen = (drive(steps=4000, start=0.9, seed=seed, ocv_v=CURVE(SOC)) for seed in range(2))
    slow = as_log(slow_test(CURVE))
    model = fit([as_log(seen)], ocv=[slow], capacity_ah=3.0, method=method, ocv_model="combined+3").model
    assert model.ocv_v[0] == pytest.approx(CURVE(np.linspace(0, 1, model.ocv_v.shape[1])), abs=1e-4)
    outputs = run(make_filter("ekf", model), unseen.inputs()[500:])
    assert outputs[-1, Output.SOC] == pytest.approx(unseen.soc[-1], abs=0.02)


def test_on_a_plateau_the_curve_is_the_best_that_rises():
    plateau = 3.3 - 0.6 * np.exp(-40 * SOC) + 0.3 * np.exp(60 * (SOC - 1))
    (sweep,), _ = sweeps(training([], slow_test(plateau)))
    for epsilon in EPSILONS:
        assert (np.diff(fit_curve([sweep], epsilon)[0](SOC)) > 0).all()

    design = np.linalg.qr(basis(SOC, 0.1))[0]
    assert np.diff(design @ design.T @ plateau).min() < 0, "the plain fit must fall somewhere for this to be a test"
    at_samples = np.column_stack([np.interp(sweep.soc, SOC, column) for column in design.T])
    target = sweep.voltage_v - 0.02 * np.sign(sweep.c_rate)
    peer = minimize(
        lambda k: np.sum((at_samples @ k - target) ** 2),
        design.T @ plateau,
        constraints={"type": "ineq", "fun": lambda k: np.diff(design @ k)},
        tol=1e-12,
    )
    assert fit_curve([sweep], 0.1)[1] == pytest.approx(np.sqrt(peer.fun / len(target)), rel=0.03)


def test_em_finds_the_drift_of_the_count_and_the_voltage_noise():
    rng, steps, step_s, soc_variance = np.random.default_rng(0), 60, NOISE.correlation_s, 4e-8
    traces = []
    for _ in range(40):
        soc = 0.6 + np.cumsum(rng.normal(0, np.sqrt(soc_variance * step_s), steps))
        voltage_v = np.interp(soc, SOC, OCV_V) + rng.normal(0, 0.5 * 0.005, steps)
        dt_s = np.r_[0, np.full(steps - 1, step_s)]
        traces.append(Trace("rest", dt_s, np.zeros(steps), voltage_v, np.full(steps, 25.0), np.full(steps, 0.6)))
    assert learn_noise(TWO_RC, traces) == pytest.approx((soc_variance, 0.5), rel=0.15)


def test_logs_too_short_for_em_keep_the_default_noise_and_say_so():
    data = training([drive(steps=900, ocv_v=CURVE(SOC))], slow_test(CURVE))
    fitted = fit_with_scaled_ocv(data, lambda curve: fit_two_rc(data, ocv=curve))
    assert (fitted.model.scaled_ocv.soc_variance, fitted.model.scaled_ocv.voltage_noise) == (0, 1)
    assert "too short" in fitted.report["notes"][0]


def test_a_curve_with_too_few_coefficients_is_refused():
    with pytest.raises(PacktwinError, match="k0 to k7"):
        CURVE.changed(coefficients=[3.0, 1.0])
