import numpy as np
import pytest

from estimator.pipeline import Pipeline
from tests.estimator.batteries import PLAIN, changed, drive, kinds, plain_log
from twin.logs.log import Samples


@pytest.mark.parametrize(("column", "sensor"), [("current_a", "current"), ("voltage_v", "voltage")])
def test_a_stuck_sensor_is_named_and_the_estimate_recovers(column, sensor):
    samples, truth = drive(3000)
    estimator = Pipeline(PLAIN)
    estimates = estimator.feed(changed(samples, column, slice(600, 1500), getattr(samples, column)[599]))
    (event,) = estimator.take_events()
    assert (event.kind, event.details) == ("stuck_sensor", {"sensor": sensor})
    assert 600 < event.time_s < 800
    assert estimates.status[1400] == "degraded"
    assert estimates.soc_low[1400] < truth[1400] < estimates.soc_high[1400]
    assert (estimates.soc[-1], estimates.status[-1]) == (pytest.approx(truth[-1], abs=0.01), "ok")


def test_a_reversed_current_is_reported_and_the_estimate_recovers():
    samples, truth = drive(3000)
    estimator = Pipeline(PLAIN)
    estimates = estimator.feed(changed(samples, "current_a", slice(600, 1200), -samples.current_a[600:1200]))
    (event,) = estimator.take_events()
    assert event.kind == "reversed_current"
    assert 600 < event.time_s < 750
    assert estimates.status[1100] == "degraded"
    assert (estimates.soc[-1], estimates.status[-1]) == (pytest.approx(truth[-1], abs=0.02), "ok")


def test_a_voltage_that_comes_one_sample_late_is_no_reversed_current():
    samples, _ = plain_log(np.arange(5000), np.random.default_rng(0).normal(0, 5, 5000), soc=0.5)
    estimator = Pipeline(PLAIN)
    estimator.feed(changed(samples, "voltage_v", slice(1, None), samples.voltage_v[:-1]))
    assert "reversed_current" not in kinds(estimator)


def test_constant_current_then_constant_voltage_is_no_stuck_sensor():
    taper_a = 10 * (1 + 1 / 360) ** -np.arange(1.0, 1500)
    samples, _ = plain_log(np.arange(3300), [10.0] * 1801 + list(taper_a), soc=0.4)
    assert np.ptp(samples.voltage_v[1800:].round(4)) == 0
    estimator = Pipeline(PLAIN)
    estimator.feed(Samples(samples.time_s, samples.current_a, samples.voltage_v.round(4)))
    assert kinds(estimator) == []


def test_a_week_of_float_with_a_current_offset_is_no_stuck_sensor_and_stays_full():
    time_s = np.arange(0, 7 * 86_400, 60)
    current_a = np.where(time_s < 1200, 5 - time_s / 240, 0.0) - 0.1
    estimator = Pipeline(PLAIN)
    estimates = estimator.feed(Samples(time_s, current_a, np.full(len(time_s), 4.19)))
    assert estimates.soc[-1] == pytest.approx(0.99, abs=0.02)
    assert kinds(estimator) == []


@pytest.mark.parametrize("noise_v", [0.0, 0.002, 0.01])
def test_a_noisy_or_coarse_voltage_at_rest_is_no_stuck_sensor(noise_v):
    voltage_v = (3.8 + np.random.default_rng(0).normal(0, noise_v, 20_000)).round(2)
    estimator = Pipeline(PLAIN)
    estimator.feed(Samples(np.arange(20_000), np.zeros(20_000), voltage_v))
    assert kinds(estimator) == []


@pytest.mark.parametrize("filter", ["rbpf", "ekf"])
def test_a_battery_with_thrice_the_models_resistance_is_drift(filter):
    samples, _ = drive(3600)
    estimator = Pipeline(PLAIN, filter=filter)
    estimator.feed(changed(samples, "voltage_v", slice(None), samples.voltage_v + 0.02 * samples.current_a))
    assert set(kinds(estimator)) == {"model_drift"}


def test_a_residual_that_the_filter_cannot_explain_degrades_the_estimate():
    samples, _ = drive(3600)
    ripple_v = 0.06 * np.sin(samples.time_s / 3.3)
    estimator = Pipeline(PLAIN)
    estimates = estimator.feed(changed(samples, "voltage_v", slice(None), samples.voltage_v + ripple_v))
    assert "noise_ratio" in estimator.take_events()[0].details
    assert estimates.status[-1] == "degraded"
