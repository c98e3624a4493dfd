"""What each comparison filter does beyond the shared interface."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import quad
from scipy.stats import norm

from estimator.filters.base import Input, Output
from estimator.filters.catalogue import make_filter
from estimator.filters.comparison.cloud import bounds
from estimator.filters.comparison.joint_particles import imprecise_score
from tests.estimator.filters.cells import TWO_RC, drive, run

BELIEF = [Output.SOC, Output.SOC_LOW, Output.SOC_HIGH]


def test_coulomb_counting_ignores_the_voltage_and_its_interval_covers_a_sensor_offset():
    trace = drive(steps=3000)
    inputs = trace.inputs()
    inputs[:, Input.C_RATE] += 0.015
    inputs[:, Input.VOLTAGE_V] = 3.0
    last = run(make_filter("coulomb", TWO_RC, initial_soc=0.8), inputs)[-1]
    assert last[Output.SOC] == pytest.approx(trace.soc[-1] + 0.015 * 2999 / 3600, abs=1e-9)
    assert last[Output.SOC_LOW] < trace.soc[-1]


@pytest.mark.parametrize("name", ["coulomb", "ekf", "imm", "cdkf"])
def test_a_gap_is_as_wide_in_many_rows_as_in_one(name):
    one, many = (
        run(make_filter(name, TWO_RC, initial_soc=0.5), [(600 / rows, np.nan, np.nan, np.nan)] * rows)[-1, BELIEF]
        for rows in (1, 60)
    )
    assert many == pytest.approx(one, abs=1e-6)


@pytest.mark.parametrize("name", ["ekf", "imm", "cdkf", "bootstrap"])
def test_sampling_ten_times_as_often_does_not_narrow_the_interval(name):
    def width(dt_s):
        last = run(make_filter(name, TWO_RC, particles=1000), [(dt_s, 0.0, 3.7, 25.0)] * int(1000 / dt_s))[-1]
        return last[Output.SOC_HIGH] - last[Output.SOC_LOW]

    assert width(2.0) == pytest.approx(width(20.0), rel=0.15)


def test_imm_finds_the_regime_of_higher_resistance():
    chain = [[0.99, 0.01], [0.01, 0.99]]
    model = TWO_RC.changed(transition=chain, regime_resistance=[1.0, 1.5], regime_noise=[1.0, 1.0])
    for regime, resistance in enumerate(model.regime_resistance):
        trace = drive(resistance=resistance)
        outputs = run(make_filter("imm", model, initial_soc=0.8), trace.inputs())[500:]
        assert np.mean(outputs[:, Output.REGIME] == regime) > 0.95
        assert outputs[-1, Output.SOC] == pytest.approx(trace.soc[-1], abs=0.005)


@pytest.mark.parametrize("name", ["bootstrap", "auxiliary"])
def test_with_many_particles_a_nearly_linear_case_gives_the_kalman_answer(name):
    inputs = drive(resistance=1.08).inputs()
    kalman = run(make_filter("cdkf", TWO_RC, initial_soc=0.79), inputs)[::100]
    particles = run(make_filter(name, TWO_RC, initial_soc=0.79, particles=4000), inputs)[::100]
    assert particles[:, BELIEF] == pytest.approx(kalman[:, BELIEF], abs=0.0015)
    assert particles[:, Output.RESISTANCE] == pytest.approx(kalman[:, Output.RESISTANCE], abs=0.015)
    assert kalman[-1, Output.RESISTANCE] > 1.04


def test_the_imprecise_filter_is_misled_less_by_a_wrong_resistance():
    trace = drive(resistance=1.25)

    def error(name):
        outputs = run(make_filter(name, TWO_RC, initial_soc=0.8, particles=500), trace.inputs())
        return np.abs(outputs[:, Output.SOC] - trace.soc).mean()

    assert error("imprecise") < 0.8 * error("bootstrap")


@given(residual=st.floats(-20, 20), band=st.floats(1e-3, 10))
def test_the_imprecise_likelihood_is_the_gaussian_integrated_over_the_band(residual, band):
    chance, _ = quad(norm(residual).pdf, -band, band, epsabs=0)
    assert imprecise_score(residual, band) == pytest.approx(np.log(chance), abs=1e-6)


def test_the_imprecise_likelihood_keeps_falling_where_the_integral_underflows():
    scores = [imprecise_score(residual, 2.0) for residual in np.arange(5.0, 500.0)]
    assert np.isfinite(scores).all()
    assert (np.diff(scores) < 0).all()


@given(seed=st.integers(0, 1000), apart=st.floats(0, 30))
def test_bounds_are_the_weighted_quantiles_of_the_sorted_particles(seed, apart):
    rng = np.random.default_rng(seed)
    points = rng.normal(size=(200, 2)) + apart * (rng.random((200, 1)) < 0.2)
    values, weights = points[:, 0], rng.dirichlet(np.ones(200))
    exact = np.quantile(values, [0.05, 0.95], weights=weights, method="inverted_cdf")
    spread = np.sqrt(np.cov(values, aweights=weights, ddof=0))
    assert bounds(values, weights, np.zeros(256)) == pytest.approx(exact, abs=0.036 * spread)
