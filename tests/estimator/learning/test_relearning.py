from dataclasses import replace

import numpy as np
import pytest

from benchmarks.table_3_1 import SERIES, TRUTH, simulate
from estimator.learning.catalogue import fit
from estimator.pipeline import Pipeline
from twin.logs.reading.reader import read_log

ADDED_OHM = 0.004


def aged(log, ohm, since_s=0):
    return replace(log, voltage_v=log.voltage_v + ohm * log.current_a * (log.time_s >= since_s))


@pytest.mark.parametrize("method", ["reference", "mcem", "mcem-map", "gibbs"])
def test_a_linear_model_relearns_a_rise_in_resistance_from_the_recent_window_alone(method):
    log = aged(simulate(0, 1500), SERIES * ADDED_OHM, since_s=700)
    fitted = fit([log], start=TRUTH, last_s=799, method=method, iterations=40)
    assert fitted.report["samples"] == 800
    assert fitted.model.resistance_ohm_ah == pytest.approx(TRUTH.resistance_ohm_ah + ADDED_OHM, abs=0.002)
    assert fitted.log_likelihood > fitted.report["log_likelihood_before"] + 100
    assert fitted.model.soc_range == TRUTH.soc_range


def test_a_regime_that_the_window_never_visits_is_kept():
    start = TRUTH.changed(intercept_v=TRUTH.intercept_v + np.array([-2.0, 0, 0]))
    relearned = fit([simulate(0)], start=start).model
    assert relearned.intercept_v[0] == start.intercept_v[0]
    assert relearned.transition[0] == pytest.approx(start.transition[0])


def test_a_recording_without_a_reference_takes_its_soc_from_the_current_model():
    log = simulate(0)[100:]
    fitted = fit([replace(log, soc_ref=None)], start=TRUTH)
    assert "current model's estimate" in fitted.report["notes"][0]
    soc = Pipeline(fitted.model).feed(simulate(1).samples()).soc
    assert abs(soc - simulate(1).soc_ref)[100:].mean() < 0.03


def test_a_circuit_model_relearns_a_real_drive_and_a_running_estimate_takes_it_without_a_jump(data):
    drive = read_log(data / "panasonic-18650pf/train/25c-cycle1.csv")[:7000]
    start = fit([drive]).model.changed(temperature_range_c=(0, 40))
    log = aged(drive, 0.01)
    fitted = fit([replace(log, soc_ref=None)], start=start)
    assert fitted.log_likelihood > fitted.report["log_likelihood_before"]
    assert fitted.model.temperature_range_c == start.temperature_range_c

    estimator = Pipeline(start)
    before = estimator.feed(log.samples()[:4000]).soc
    estimator.adopt(fitted.model)
    after = estimator.feed(log.samples()[4000:]).soc
    assert after[0] == pytest.approx(before[-1], abs=0.003)
    assert abs(after - log.soc_ref[4000:]).mean() < 0.03
