"""The methods as users call them, on data from the thesis's table 3.1."""

from dataclasses import replace

import numpy as np
import pytest

from benchmarks.table_3_1 import CAPACITY_AH, SERIES, START_SOC, TOLERANCES, TRUTH, identifiable, simulate
from benchmarks.thesis_study import soc_error
from estimator.learning.catalogue import fit
from estimator.learning.selection import penalised
from twin.errors import PacktwinError

SIZE = {"capacity_ah": CAPACITY_AH, "series": SERIES}
HIDDEN = {"mcem": {}, "mcem-map": {}, "gibbs": {"iterations": 150, "starts": 2}}


def assert_recovered(model):
    np.testing.assert_array_less(abs(identifiable(model) - identifiable(TRUTH)), TOLERANCES)


@pytest.mark.parametrize("method", HIDDEN)
def test_each_method_recovers_what_is_identifiable_from_several_logs_without_a_reference(method):
    logs = [replace(simulate(seed), soc_ref=None) for seed in (0, 1)]
    assert_recovered(fit(logs, **SIZE, initial_soc=START_SOC, method=method, regimes=3, **HIDDEN[method]).model)


@pytest.mark.parametrize("init", ["nested", "independent"])
def test_the_reference_gives_the_gains_and_the_soc_s_variance_too(init):
    model = fit([simulate(seed) for seed in range(4)], **SIZE, kind="linear", regimes=3, init=init).model
    assert_recovered(model)
    assert model.charge_gain == pytest.approx(TRUTH.charge_gain, abs=0.02)
    assert model.soc_variance == pytest.approx(TRUTH.soc_variance, rel=0.6)


def test_a_hidden_soc_is_not_read_and_the_seed_decides_the_rest():
    log, choices = simulate(0), SIZE | {"method": "mcem", "regimes": 3, "particles": 20}
    scrambled = replace(log, soc_ref=np.r_[log.soc_ref[0], log.soc_ref[:0:-1]])
    assert fit([log], **choices).model == fit([scrambled], **choices).model != fit([log], **choices, seed=1).model


def test_gibbs_gives_intervals_and_says_when_its_chains_are_too_short():
    report = fit([simulate(0)], **SIZE, method="gibbs", regimes=3, iterations=40).report
    resistances = [row for row in report["posterior"] if row["parameter"] == "resistance_ohm_ah"]
    for row, truth in zip(resistances, TRUTH.resistance_ohm_ah, strict=True):
        assert row["low"] < row["mean"] < row["high"]
        assert abs(row["mean"] - truth) < row["high"] - row["low"] < 0.1 * truth
    assert not report["converged"]
    assert "not mixed" in report["notes"][-1]


def test_bic_finds_three_regimes_in_at_least_eight_of_ten_seeds():
    choices = SIZE | {"method": "mcem", "regimes": "auto", "max_regimes": 5, "particles": 30, "starts": 2}
    assert [fit([simulate(seed)], **choices, seed=seed).model.regimes for seed in range(10)].count(3) >= 8


@pytest.mark.parametrize("method", ["reference", "mcem"])
def test_cross_validation_prefers_three_regimes_to_fewer(method):
    choices = {"regimes": "auto", "criterion": "cv", "max_regimes": 3, "starts": 2}
    report = fit([simulate(0)], **SIZE, kind="linear", method=method, **choices).report
    assert report["choices"] == {"aic": 3, "bic": 3, "cv": 3, "cv-odd-even": 3}
    assert all(row["cv"] > -2 * row["log_likelihood"] for row in report["selection"])
    assert "--max-regimes" in report["notes"][-1]


def test_the_slope_heuristics_find_the_knee_where_fixed_penalties_are_too_small():
    parameters = np.arange(1.0, 9.0) * 10
    log_likelihoods = 7 * parameters - [3000, 900, 0, 0, 0, 0, 0, 0]
    scores = penalised(log_likelihoods, parameters, 1000)
    assert scores["bic"] == pytest.approx(parameters * np.log(1000) - 2 * log_likelihoods)
    assert scores["slope"] == pytest.approx(2 * (2 * 7 * parameters - log_likelihoods))
    assert {name: column.argmin() + 1 for name, column in scores.items()} == {"aic": 8, "bic": 8, "slope": 3}


def test_ten_particles_do_about_as_well_as_five_hundred():
    few, many = (np.mean([soc_error(count, seed, START_SOC) for seed in range(20)]) for count in (10, 500))
    assert few < 1.2 * many < 0.3


@pytest.mark.parametrize("method", ["reference", "mcem"])
def test_more_regimes_than_a_short_uneven_log_can_fill_still_give_a_model(method):
    log = simulate(0, 100)
    log = replace(log, time_s=np.cumsum(np.random.default_rng(0).choice([0, 0.3, 1, 2], 100)))
    fitted = fit([log], **SIZE, kind="linear", method=method, regimes=16, starts=2, iterations=10)
    assert fitted.log_likelihood > fit([log], **SIZE, kind="linear", method=method, regimes=1).log_likelihood


@pytest.mark.parametrize(
    ("choices", "complaint"),
    [
        ({"kind": "neural"}, "circuit, linear"),
        ({"kind": "circuit", "method": "gibbs"}, "does not learn a circuit"),
        ({"regimes": 17}, "1 to 16"),
        ({"regimes": "three"}, "whole number"),
        ({"criterion": "aic"}, "without --regimes auto"),
        ({"regimes": "auto", "criterion": "slope", "max_regimes": 3}, "4 or more"),
        ({"particles": 10}, "no effect on a circuit"),
        ({"kind": "linear", "ocv_model": "combined+3"}, "no effect on a linear"),
        ({"method": "2rc", "regimes": 2}, "one regime"),
        ({"method": "mcem", "starts": 0}, "--starts"),
        ({"method": "mcem", "particles": 100_000}, "over the limit"),
        ({"method": "gibbs", "iterations": 3}, "20 iterations"),
        ({"start": TRUTH, "regimes": 2}, "keeps the model's 3"),
        ({"start": TRUTH, "kind": "circuit"}, "keeps a model's kind"),
        ({"last_s": 20}, "21 samples"),
        ({"last_s": float("nan")}, "positive"),
        ({"seed": -1}, "seed"),
        ({"ocv": ["slow.csv"]}, "lists of logs"),
    ],
)
def test_a_choice_that_cannot_work_is_refused_with_the_reason(choices, complaint):
    with pytest.raises(PacktwinError, match=complaint):
        fit([simulate(0, 2000)], **SIZE, **choices)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("method", ["reference", "mcem", "gibbs"])
def test_a_log_without_noise_gets_the_least_noise_allowed(method):
    log = simulate(0, 200)
    log = replace(log, voltage_v=np.full(200, 350.0))
    model = fit([log], **SIZE, kind="linear", method=method, regimes=2, starts=1, iterations=20).model
    assert np.sqrt(model.voltage_variance).min() == pytest.approx(0.0005, rel=0.1)


def test_a_log_whose_clock_stands_still_is_refused():
    with pytest.raises(PacktwinError, match="time"):
        fit([replace(simulate(0), time_s=np.zeros(500))], **SIZE, kind="linear")
