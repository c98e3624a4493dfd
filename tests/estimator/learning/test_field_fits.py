"""`fit` on logs as loggers write them, with no reference."""

import re
from dataclasses import replace

import numpy as np
import pytest

import packtwin
from tests.estimator.owners import RATED_AH, Cell, cycles, error, held, run

PARTIAL = [(-0.3, ("soc", 0.35)), (0.0, ("s", 14_400)), (0.2, ("soc", 0.8)), (0.0, ("s", 14_400))]


def fit(*logs):
    return packtwin.fit_with_report([replace(log, soc_ref=None) for log in logs], capacity_ah=RATED_AH)


def test_days_of_logs_with_an_offset_are_labelled_together():
    cell = Cell("nmc", offset_c=0.003)
    model, report = fit(
        *(run(cell, soc, cycles(cell, 2, 0.2) + PARTIAL * 3, seed) for seed, soc in enumerate((0.9, 0.5)))
    )
    assert float(re.search(r"reads (\S+) A too high", report["notes"][0])[1]) == pytest.approx(0.3, abs=0.03)
    log = run(cell, 0.7, PARTIAL * 2, seed=7)
    assert error(log, packtwin.estimate(log, model)).mean() < min(0.015, report["soc_error_points"] / 100)
    assert packtwin.fit([log], start=model).spread == model.spread


def test_logs_that_never_reach_an_end_promise_no_more_than_the_model_keeps():
    cell = Cell("nmc")
    model, report = fit(run(cell, 0.7, PARTIAL * 5))
    log = run(cell, 0.7, PARTIAL * 2, seed=7)
    found = packtwin.estimate(log, model)
    assert any("never reach full" in note for note in report["notes"])
    assert report["soc_error_points"] > 1
    assert error(log, found).mean() < 2 * report["soc_error_points"] / 100
    assert held(log, found) > 0.9
    assert "ok" not in set(found.status)


def test_a_wrong_capacity_is_named_by_a_long_log():
    cell = Cell("nmc", health=2.5)
    with pytest.raises(packtwin.PacktwinError, match="--capacity-ah"):
        fit(run(cell, 0.9, cycles(cell, 3, 0.005)))


def test_two_weeks_of_a_real_bus_give_a_model_within_2_points_of_its_bms(data):
    log = packtwin.read_log(data / "unseen" / "bus-lfp.csv")
    log, half = replace(log, current_a=log.current_a + 0.003 * 645), len(log) // 2
    model = packtwin.fit([replace(log[:half], soc_ref=None)], series=156, capacity_ah=645)
    soc, bms = packtwin.estimate(log[half:], model).soc, log.soc_ref[half:]
    assert np.abs(np.polynomial.Polynomial.fit(soc, bms, 1)(soc) - bms).mean() < 0.02
