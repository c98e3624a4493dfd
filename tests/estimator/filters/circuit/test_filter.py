"""The circuit filter against exact answers, and under the conditions that it must survive."""

import copy

import numpy as np
import pytest
import scipy.linalg
from filterpy.kalman import KalmanFilter
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import norm

import packtwin
from estimator.filters.base import Output
from estimator.filters.circuit.filter import CircuitFilter
from estimator.filters.circuit.prior import FITTED_PRIOR
from estimator.filters.mixture import summarise
from tests.estimator.filters.circuit.batteries import estimate, string, unlike
from tests.seeds import every_seed
from twin.models.circuit import CircuitModel, Errors

NAME = "panasonic-18650pf"
DRIVE = [{"do": "drive"}]

# A straight OCV and a known battery make the model linear and Gaussian in each regime.
STRAIGHT = CircuitModel(
    capacity_ah=1,
    voltage_range_v=(3, 4.2),
    ocv_v=[[3.2, 4.2]],
    time_constants_s=[10],
    resistance_ohm_ah=[[[0.1]], [[0.0]]],
    noise_v=[[0.01]],
    step_s=1,
    errors=Errors(bias=0.8, bias_s=50, gain=0),
)
CHAIN, GAINS, NOISES = np.array([[0.8, 0.2], [0.2, 0.8]]), np.array([1.0, 1.3]), np.array([1.0, 3.0])
SWITCHING = STRAIGHT.changed(transition=CHAIN, regime_resistance=GAINS, regime_noise=NOISES)
DOUBTS = (
    "aged_chance",
    "rated_chance",
    "wrong_chance",
    "swap_chance",
    "_sd",
    "_rate",
    "_walk",
    "_walk_per_charge",
    "sensor_v",
    "bias_v",
    "aliasing",
)
NOTHING_ELSE_UNKNOWN = FITTED_PRIOR._replace(
    **{name: 0.0 for name in FITTED_PRIOR._fields if name.endswith(DOUBTS)}
    | {"told_sd": 0.03, "count_walk": np.sqrt(1e-6 * 86_400), "white": 1.0, "tempering": 1.0, "outlier_score": 1e9}
)


def run(model, inputs):
    outputs = np.empty((len(inputs), len(Output)))
    CircuitFilter(model, initial_soc=0.6, particles=9, seed=0, prior=NOTHING_ELSE_UNKNOWN).run(inputs, outputs)
    return outputs


def straight_rows(count, seed):
    """The current never pauses, so each row is a window of its own."""
    random = np.random.default_rng(seed)
    c_rate = random.uniform(-2, -0.2, count)
    voltage_v = 3.2 + 0.62 + np.cumsum(c_rate) / 3600 + 0.1 * c_rate + random.normal(0, 0.02, count)
    return np.column_stack([np.ones(count), c_rate, voltage_v, np.full(count, np.nan)])


def first_peer():
    """filterpy's filter of the SoC and the voltage's lasting error."""
    peer, keep = KalmanFilter(dim_x=2, dim_z=1), np.exp(-1 / 50)
    peer.x, peer.P, peer.H = np.array([0.6, 0.0]), np.diag([0.03**2, 0.8**2]), np.array([[1.0, 0.01]])
    peer.F, peer.Q = np.diag([1.0, keep]), np.diag([1e-6, 0.8**2 * (1 - keep**2)])
    return peer


def stepped(peer, row, regime):
    peer, (_, c_rate, voltage_v, _) = copy.deepcopy(peer), row
    peer.predict()
    peer.x[0] += c_rate / 3600
    peer.update(voltage_v - 3.2 - GAINS[regime] * 0.1 * c_rate, R=(0.01 * NOISES[regime]) ** 2)
    return peer


def moments(peers, weights):
    mean = np.average([peer.x for peer in peers], 0, weights)
    return mean, np.average([peer.P + np.outer(peer.x - mean, peer.x - mean) for peer in peers], 0, weights)


def assert_says(output, mean, covariance):
    high = norm.ppf(0.95, mean[0], np.sqrt(covariance[0, 0]))
    assert output[[Output.SOC, Output.SOC_HIGH]] == pytest.approx([mean[0], high], abs=1e-5)


@every_seed
def test_one_regime_is_the_kalman_filter(seed):
    inputs, peer = straight_rows(200, seed), first_peer()
    for row, output in zip(inputs, run(STRAIGHT, inputs), strict=True):
        peer = stepped(peer, row, 0)
        assert_says(output, peer.x, peer.P)


@every_seed
def test_two_regimes_are_the_generalised_pseudo_bayesian_filter_of_the_first_order(seed):
    inputs, peer, chances = straight_rows(50, seed), first_peer(), np.full(2, 0.5)
    for row, output in zip(inputs, run(SWITCHING, inputs), strict=True):
        branches = [stepped(peer, row, regime) for regime in range(2)]
        chances = chances @ CHAIN * [branch.likelihood for branch in branches]
        peer.x, peer.P = moments(branches, chances)
        # The one departure: a reading never leaves more doubt than there was, in any direction.
        ratios, directions = scipy.linalg.eigh(peer.P, branches[0].P_prior)
        peer.P = np.linalg.inv(directions / np.minimum(ratios, 1) @ directions.T)
        assert_says(output, peer.x, peer.P)


@every_seed
def test_the_estimate_lies_within_a_deviation_of_the_posterior_over_every_path_of_regimes(seed):
    inputs, paths = straight_rows(7, seed), [(first_peer(), 1.0, np.full(2, 0.5))]
    for row in inputs:
        paths = [
            (branch := stepped(peer, row, regime), weight * chances[regime] * branch.likelihood, CHAIN[regime])
            for peer, weight, chances in paths
            for regime in range(2)
        ]
    peers, weights, _ = zip(*paths, strict=True)
    mean, covariance = moments(peers, weights)
    assert run(SWITCHING, inputs)[-1, Output.SOC] == pytest.approx(mean[0], abs=np.sqrt(covariance[0, 0]))


@given(st.lists(st.tuples(st.floats(0.01, 1), st.floats(0, 1), st.floats(1e-3, 0.2)), min_size=1, max_size=8))
def test_the_interval_of_a_mixture_leaves_a_twentieth_on_each_side(parts):
    weights, means, deviations = np.array(parts).T.copy()
    weights /= weights.sum()
    mean, low, high = summarise(weights, means, deviations**2)
    slack = 0.02 * np.sqrt(weights @ (deviations**2 + (means - mean) ** 2))
    for edge, level in ((low, 0.05), (high, 0.95)):
        assert weights @ norm.cdf(edge - slack, means, deviations) - 0.003 < level
        assert weights @ norm.cdf(edge + slack, means, deviations) + 0.003 > level


@pytest.mark.parametrize("wrong", [0.1, 0.5, 0.7, 1.0])
def test_a_wrong_initial_soc_is_recovered_from(wrong):
    log = string(NAME, DRIVE, 1800, period_s=1).log
    found = estimate(log, NAME, initial_soc=wrong)
    assert abs(found.soc[-1] - log.soc_ref[-1]) < 0.025


def test_a_battery_joined_in_the_middle_of_a_drive_is_found():
    log = string(NAME, DRIVE, 3600, period_s=1, sensors={"current_offset_a": 2.0}).log[1500:]
    found = estimate(log, NAME)
    assert np.abs(found.soc - log.soc_ref)[300:].mean() < 0.02
    assert found.status[0] == "converging"
    assert found.status[-1] == "ok"


def test_the_interval_is_as_wide_at_ten_samples_a_second_as_at_one():
    fast = string(NAME, DRIVE, 2400, period_s=0.1).log[:24_000]
    columns = (fast.current_a, fast.voltage_v, fast.temperature_c)
    slow = packtwin.Log(fast.time_s[9::10], *(column.reshape(-1, 10).mean(axis=1) for column in columns))
    widths = [
        np.mean((found.soc_high - found.soc_low)[found.time_s > 300])
        for found in map(estimate, (fast, slow), [NAME] * 2)
    ]
    print(f"widths at 10 Hz and 1 Hz: {widths}")
    assert widths[0] == pytest.approx(widths[1], rel=0.15)


@pytest.mark.parametrize("period_s", [10, 30, 60])
def test_a_slow_logger_with_a_mean_current_and_an_instant_voltage_is_followed(period_s):
    log = string(NAME, DRIVE, 5400, period_s=period_s).log
    assert np.abs(estimate(log, NAME).soc - log.soc_ref)[log.time_s > 900].mean() < 0.03


@pytest.mark.parametrize("limits", [{"temperature_range_c": (40, 50)}, {"soc_range": (0.0, 0.3)}])
def test_outside_the_fitted_range_the_interval_is_wider_and_the_status_degraded(limits):
    log, model = string(NAME, DRIVE, 1200, period_s=1).log, packtwin.load_model(NAME)
    inside, outside = estimate(log, model), estimate(log, model.changed(**limits))
    assert (inside.status[-1], outside.status[-1]) == ("ok", "degraded")
    assert outside.soc_high[-1] - outside.soc_low[-1] > 1.5 * (inside.soc_high[-1] - inside.soc_low[-1])


def test_a_cold_battery_without_a_thermometer_is_not_taken_for_an_old_one():
    run = string(NAME, DRIVE, 1800, period_s=1, ambient_c=8, sensors={"temperature": False})
    found = estimate(run.log, NAME)
    assert found.soh[-1] > 0.92
    assert abs(found.soc[-1] - run.log.soc_ref[-1]) < 0.03


def test_one_model_gives_the_same_soc_for_any_size_of_battery():
    log = packtwin.simulate("cell", duration_s=900, model=unlike(NAME))[0].log
    large = packtwin.Log(log.time_s, 32 * log.current_a, 8 * log.voltage_v, log.temperature_c)
    scaled = packtwin.estimate(large, NAME, series=8, capacity_ah=32 * 2.997, learn=False)
    assert scaled.soc == pytest.approx(packtwin.estimate(log, NAME).soc, abs=1e-9)
