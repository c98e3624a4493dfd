"""Learning a circuit from simulated logs, with and without what a laboratory would give."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import nnls

import packtwin
from estimator.learning.bounded import solve_bounded
from estimator.learning.reference import prepare
from tests.seeds import every_seed
from twin.models.equations import HYSTERESIS, OCV, locate, read

TRUE = packtwin.load_model("panasonic-18650pf")


def drive(seed, initial_soc=1.0, ambient_c=22, stops=(0.1,), rest_s=0):
    scenario = {
        "preset": "cell",
        "battery": {"initial_soc": initial_soc, "model_error": 0.3, "capacity_spread": 0, "resistance_spread": 0},
        "thermal": {"ambient_c": ambient_c},
        "sensors": {"current_offset_a": 0, "current_gain": 1, "voltage_gain": 1},
        "sampling": {"period_s": 2},
        "routine": [{"do": "park", "duration_s": 60}],
        "repeat": False,
    }
    for soc in stops:
        scenario["routine"] += [{"do": "drive", "until_soc": soc}, {"do": "park", "duration_s": rest_s}]
    return packtwin.simulate(scenario, seed=seed, model=TRUE)[0].log


@pytest.fixture(scope="module")
def logs():
    return [drive(seed) for seed in range(3)]


def rest_after_discharge_v(model, soc):
    """Logs that only discharge cannot tell the open-circuit voltage from hysteresis: they show this difference."""
    place = locate(model.circuit, soc, 23.0)
    return read(model.circuit, place, OCV) - read(model.circuit, place, HYSTERESIS)


def cold_start_error(model):
    logs = (drive(seed, initial_soc=0.75)[300:] for seed in range(9, 19))
    return np.mean([np.abs(packtwin.estimate(log, model).soc - log.soc_ref)[150:].mean() for log in logs])


@given(st.integers(0, 1000))
def test_bounded_least_squares_agrees_with_scipy(seed):
    random = np.random.default_rng(seed)
    design, target = random.normal(size=(40, 12)), random.normal(size=40)
    found = solve_bounded(design.T @ design, design.T @ target, np.ones(12, dtype=bool))
    assert found == pytest.approx(nnls(design, target)[0], abs=1e-4)


@every_seed
def test_a_fit_finds_the_cell_and_reports_what_to_expect(seed):
    """The drives have rests. Without any, the slowest branch and the curve can stand in for each other by 30 mV."""
    stages, logs = set(), [drive(3 * seed + log, stops=(0.7 - 0.2 * log, 0.1), rest_s=1800) for log in range(3)]
    model, report = packtwin.fit_with_report(logs, progress=lambda stage, _: stages.add(stage))
    assert model.capacity_ah == pytest.approx(TRUE.capacity_ah, rel=0.005)
    for soc in (0.3, 0.6, 0.9):
        assert rest_after_discharge_v(model, soc) == pytest.approx(rest_after_discharge_v(TRUE, soc), abs=0.025)
    assert cold_start_error(model) < 0.01
    assert 80 <= report["coverage_percent"] <= 100
    assert report["soc_error_points"] < 1.5
    assert report["one_regime_soc_error_points"] < 1.5
    assert {"Choosing the smoothing", "Calibrating the interval"} <= stages


def test_one_log_from_full_is_enough_without_a_reference_or_a_temperature(logs):
    model = packtwin.fit([replace(logs[0], soc_ref=None, temperature_c=None)], capacity_ah=TRUE.capacity_ah)
    assert model.temperature_range_c is None
    assert cold_start_error(model) < 0.015


def test_charge_is_counted_back_and_forth_from_where_a_log_is_full():
    scenario = {
        "preset": "cell",
        "battery": {"initial_soc": 0.5},
        "sensors": {"ideal": True},
        "routine": [{"do": "drive", "duration_s": 600}, {"do": "charge"}, {"do": "drive", "duration_s": 1200}],
        "repeat": False,
    }
    log = packtwin.simulate(scenario)[0].log
    training = prepare([replace(log, soc_ref=None)], capacity_ah=TRUE.capacity_ah)
    assert training.traces[0].soc == pytest.approx(log.soc_ref, abs=0.02)


@pytest.mark.parametrize(
    ("change", "options", "cause"),
    [
        (
            lambda log: replace(log, soc_ref=None, voltage_v=log.voltage_v - 1.5),
            {"capacity_ah": 3},
            "never reaches full",
        ),
        (lambda log: replace(log, soc_ref=None)[:900], {}, "--capacity-ah"),
        (lambda log: replace(log, soc_ref=None), {"capacity_ah": 1}, "Check --capacity-ah"),
        (lambda log: replace(log, voltage_v=12 * log.voltage_v), {}, "--series"),
        (lambda log: replace(log, soc_ref=100 * log.soc_ref), {}, "fraction from 0 to 1"),
        (lambda log: replace(log, current_a=0 * log.current_a), {"capacity_ah": 3}, "current never changes"),
        (lambda log: log[:20], {}, "at least 100 samples"),
    ],
)
def test_a_fit_says_what_is_missing(logs, change, options, cause):
    with pytest.raises(packtwin.PacktwinError, match=cause):
        packtwin.fit([change(logs[0])], **options)


def test_the_logs_of_a_cell_and_of_a_pack_are_told_apart_by_name(logs):
    cell, pack = replace(logs[0], name="cell"), replace(logs[0], name="van", voltage_v=96 * logs[0].voltage_v)
    with pytest.raises(packtwin.PacktwinError, match=r"cell runs at 3.* V and van at 3.* V. Give the logs of one"):
        packtwin.fit([pack, cell], series=96)


def test_the_slow_charge_of_the_real_cell_is_stretched_to_end_full(data):
    folder = data / "panasonic-18650pf"
    slow = packtwin.read_log(folder / "ocv-25c.csv")
    training = prepare([packtwin.read_log(folder / "train" / "25c-cycle1.csv")], [slow])
    assert slow.soc_ref[-1] < 0.9
    assert training.slow_tests[0].soc[-1] == pytest.approx(1, abs=0.005)
