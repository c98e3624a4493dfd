"""The conjugate updates against numerical integration of prior times likelihood, and the climb of exact EM."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from scipy.special import softmax

from benchmarks.table_3_1 import CAPACITY_AH, SERIES, simulate
from estimator.filters.linear.particles import KNOWN_VARIANCE
from estimator.learning.linear import priors
from estimator.learning.linear.conjugate import ConjugatePrior, Gaussian, InverseGamma
from estimator.learning.linear.em import expect_with_soc, maximise
from estimator.learning.linear.gibbs import relabelled, sample
from estimator.learning.linear.guess import Guess, guess_of
from estimator.learning.linear.kalman import known, smooth
from estimator.learning.linear.moments import add_path, no_moments
from estimator.learning.reference import prepare
from estimator.learning.task import Training
from tests.estimator.filters.linear.exact import SHORT, VAGUE, given_path, posterior
from twin.models.linear import GAIN, LINE, SOC_VARIANCE, VOLTAGE_VARIANCE, Regime

GUESS, PATH = guess_of(VAGUE), np.array([1, 1, 1, 0, 1, 1, 1])
SOC = np.array([0.6, 0.59, 0.61, 0.58, 0.6, 0.55, 0.57])
LINE_MEAN, LINE_SPREAD = np.array([0.8, 0.03, 3.3]), np.array([0.2, 0.02, 0.1])
PRIOR = ConjugatePrior(
    gain=Gaussian(np.array([[[1 / 30**2]]]), np.array([[1 / 30**2]])),
    line=Gaussian(np.diag(LINE_SPREAD**-2)[None], (LINE_MEAN / LINE_SPREAD**2)[None]),
    soc_variance=InverseGamma(np.array([3.0]), np.array([1e-3])),
    voltage_variance=InverseGamma(np.array([3.0]), np.array([2e-3])),
    transition=np.array([[2.0]]),
    lowest=np.array(Regime(-np.inf, -np.inf, -np.inf, -np.inf, 1e-12, 1e-12)),
    highest=np.full(6, np.inf),
)
MOMENTS = no_moments(2)
add_path(MOMENTS, SHORT.inputs(), known(SOC), PATH, 1.0, 1.0)


def complete_log_likelihood(**changes):
    """Of regime 1's samples, given the path and the SoC. A changed parameter may be an array of values to try."""
    regime = Regime(*VAGUE.table[1])._replace(**{name: values[:, None] for name, values in changes.items()})
    mean_v = regime.slope_v * SOC + regime.resistance_ohm_ah * SHORT.c_rate + regime.intercept_v
    voltages = stats.norm.logpdf(SHORT.voltage_v, mean_v, np.sqrt(regime.voltage_variance))[..., PATH == 1]
    dt_s, c_rate = SHORT.dt_s[1:], SHORT.c_rate[1:]
    steps = stats.norm.logpdf(
        np.diff(SOC), regime.charge_gain * c_rate * dt_s / 3600, np.sqrt(regime.soc_variance * dt_s)
    )
    return np.nansum(voltages, axis=-1) + steps[..., PATH[1:] == 1].sum(axis=-1)


def test_the_line_s_posterior_agrees_with_numerical_integration():
    axes = LINE_MEAN[:, None] + LINE_SPREAD[:, None] * np.linspace(-6, 6, 71)
    grid = np.array(np.meshgrid(*axes)).reshape(3, -1)
    log_prior = stats.norm.logpdf(grid.T, LINE_MEAN, LINE_SPREAD).sum(axis=1)
    weights = softmax(log_prior + complete_log_likelihood(**dict(zip(Regime._fields[LINE], grid, strict=True))))
    found = PRIOR.line_given(MOMENTS, VAGUE.table)
    assert found.mode(np.zeros((2, 3)))[1] == pytest.approx(grid @ weights, rel=1e-4)
    assert np.linalg.inv(found.precision[1]) == pytest.approx(np.cov(grid, aweights=weights, ddof=0), rel=1e-3)
    random = np.random.default_rng(0)
    draws = np.array([found.draw(random)[1] for _ in range(4000)])
    assert np.cov(draws.T) == pytest.approx(np.cov(grid, aweights=weights, ddof=0), rel=0.1, abs=5e-5)


@pytest.mark.parametrize(
    ("name", "update", "density", "limits"),
    [
        ("charge_gain", PRIOR.gain_given, stats.norm(1, 30), (-10, 60)),
        ("soc_variance", PRIOR.soc_variance_given, stats.invgamma(3, scale=1e-3), (1e-5, 8e-4)),
        ("voltage_variance", PRIOR.voltage_variance_given, stats.invgamma(3, scale=2e-3), (4e-4, 0.05)),
    ],
)
def test_a_scalar_posterior_agrees_with_numerical_integration(name, update, density, limits):
    grid, found = np.linspace(*limits, 100_001), update(MOMENTS, VAGUE.table)
    integrated = softmax(density.logpdf(grid) + complete_log_likelihood(**{name: grid}))
    one = type(found)(*(np.repeat(field[1:], len(grid), axis=0) for field in found))
    assert softmax(one.log_density(grid[:, None] if name == "charge_gain" else grid)) == pytest.approx(integrated)
    draws = one.draw_between(*limits, np.random.default_rng(0))
    assert stats.kstest(draws, lambda x: np.interp(x, grid, integrated.cumsum())).statistic < 0.006


def test_the_transitions_posterior_agrees_with_numerical_integration():
    stay = np.linspace(0, 1, 2001)
    # Over intervals of one step, the path stays in regime 1 three times and never leaves it.
    weights = stats.beta.pdf(stay, 2, 2) * stay**3
    row = PRIOR.transition_given(MOMENTS)[1]
    assert row[1] / row.sum() == pytest.approx(np.average(stay, weights=weights), rel=1e-4)


def test_a_gibbs_chain_finds_the_posterior_that_integration_gives():
    """One regime, with its gain and slope free and the rest pinned by the prior, so that a grid can cover it."""
    trace = prepare([simulate(0, 100)], capacity_ah=CAPACITY_AH, series=SERIES).traces[0]
    noise_v = np.random.default_rng(0).normal(0, 0.01, len(trace))
    trace = replace(trace, soc=trace.soc * 0, voltage_v=3.5 + 0.8 * (trace.soc - 1) + noise_v)
    pinned, centre = 1e7, np.array([0.75, 0.0, 3.5])
    precision = np.diag([1 / 0.05**2, pinned**2, pinned**2])
    prior = replace(
        priors.weak(priors.pool([trace])),
        line=Gaussian(precision[None], (precision @ centre)[None]),
        soc_variance=InverseGamma(np.array([pinned]), np.array([pinned * 1e-9])),
        voltage_variance=InverseGamma(np.array([pinned]), np.array([pinned * 1e-4])),
    )
    guess = Guess(np.array([[1.0, *centre, 1e-9, 1e-4]]), np.ones((1, 1)), 1.0)
    chain = sample(guess, [trace], prior, 3000, lambda done: None, particles=2, random=np.random.default_rng(0))
    draws = np.array([draw.table[0, :2] for draw in chain])

    grid = np.array(np.meshgrid(np.linspace(0.905, 1.095, 20), np.linspace(0.65, 0.95, 25))).reshape(2, -1)
    model, path = guess.as_model(Training([trace], [], 1.0, 1)), np.zeros(len(trace), int)
    log_posterior = stats.norm.logpdf(grid.T, [1, 0.75], 0.05).sum(axis=1) + [
        given_path(model.changed(charge_gain=[gain], slope_v=[slope]), trace, path, 0.0, KNOWN_VARIANCE)[0]
        for gain, slope in grid.T
    ]
    weights = softmax(log_posterior)
    assert draws.mean(axis=0) == pytest.approx(grid @ weights, abs=0.005)
    assert draws.std(axis=0) == pytest.approx(np.sqrt(np.cov(grid, aweights=weights).diagonal()), rel=0.1)


@given(st.integers(0, 10**6), st.integers(1, 5))
def test_exact_em_on_the_reference_never_lowers_the_likelihood(seed, regimes):
    random = np.random.default_rng(seed)
    traces = prepare([simulate(seed, 100), simulate(seed + 1, 60)], capacity_ah=CAPACITY_AH, series=SERIES).traces
    table = np.array([1, 0.15, 0.09, 3.95, 1e-9, 0.003]) * random.normal(1, 0.01, (regimes, 6))
    guess = Guess(table, random.dirichlet(np.ones(regimes), regimes), 1.0)
    unpenalised, climb = replace(priors.flat(), transition=np.array([[1 + 1e-12]])), []
    for _ in range(15):
        log_likelihood, moments = expect_with_soc(guess, traces)
        guess = maximise(guess, moments, unpenalised)
        climb.append(log_likelihood)
    assert np.diff(climb).min() > -1e-6
    assert climb[-1] > climb[0]


def test_exact_em_with_the_soc_hidden_never_lowers_the_posterior():
    """The E step sums over every path. The log is taken four times, so that both regimes have enough voltages."""
    columns = ("dt_s", "c_rate", "voltage_v", "temperature_c", "soc")
    trace = replace(SHORT, **{name: getattr(SHORT, name)[:6] for name in columns})
    trace, guess, climb = replace(trace, dt_s=trace.dt_s.clip(max=1)), GUESS, []
    for _ in range(10):
        model = guess.as_model(Training([replace(trace, voltage_v=np.ones(6))], [], 1.0, 1))
        paths, chances, _, _, log_likelihood = posterior(model, trace, 0.6, KNOWN_VARIANCE)
        climb.append(4 * log_likelihood + PRIOR.log_density(guess))
        moments = no_moments(2)
        for path, chance in zip(paths, chances, strict=True):
            add_path(moments, trace.inputs(), smooth(guess.table, trace.inputs(), 0.6, path), path, 4 * chance, 1.0)
        guess = maximise(guess, moments, PRIOR)
    assert np.diff(climb).min() > 0
    assert (guess.table != GUESS.table)[0, [GAIN, LINE.start, SOC_VARIANCE, VOLTAGE_VARIANCE]].all()


def test_a_stiff_penalty_makes_every_line_pass_through_the_first_sample():
    traces = prepare([simulate(0)], capacity_ah=CAPACITY_AH, series=SERIES).traces
    guess = guess_of(VAGUE.changed(voltage_variance=[1.0, 1.0]))
    found = maximise(guess, expect_with_soc(guess, traces)[1], priors.through_the_start(traces, 1e-9))
    first = traces[0]
    assert found.table[:, LINE] @ [first.soc[0], first.c_rate[0], 1] == pytest.approx(first.voltage_v[0], abs=1e-5)


def test_swapped_regimes_get_their_names_back():
    swapped = GUESS.renumbered(np.array([1, 0]))
    found = relabelled(swapped, GUESS, np.eye(3))
    assert (found.table == GUESS.table).all()
    assert (found.transition == GUESS.transition).all()
