"""What `fit` says of logs that cannot give a good model."""

from dataclasses import replace

import numpy as np
import pytest

import packtwin


@pytest.fixture(scope="module")
def log():
    return packtwin.simulate("cell", duration_s=1500)[0].log


def notes_of(log, **options):
    return " ".join(packtwin.fit_with_report([log], **options)[1]["notes"])


def test_a_clean_log_gets_no_warning(log):
    notes = notes_of(log)
    assert "impossible" not in notes
    assert "is poor" not in notes
    assert "steady current" not in notes


@pytest.mark.parametrize(("pulsed", "warned"), [(False, True), (True, False)])
def test_one_steady_discharge_gets_a_warning_and_a_pulse_test_none(pulsed, warned):
    time_s = np.arange(0.0, 1500, 5)
    resting = time_s % 300 < 60 if pulsed else time_s < 60
    log = packtwin.simulate_current(time_s, np.where(resting, 0, -3.0), "cell").log
    assert ("one steady current" in notes_of(log)) == warned


@pytest.mark.parametrize(("name", "reading"), [("voltage_v", 0), ("voltage_v", 65.5), ("temperature_c", 850)])
def test_an_impossible_reading_is_named_and_kept_out_of_the_model(log, name, reading):
    column = getattr(log, name).copy()
    column[700] = reading
    expected = f"{name} is impossible in 1 of its samples, first {reading} at {log.time_s[700]:g} s"
    (model, report), clean = packtwin.fit_with_report([replace(log, **{name: column})]), packtwin.fit([log])
    assert expected in " ".join(report["notes"])
    assert (model.voltage_range_v, model.temperature_range_c) == (clean.voltage_range_v, clean.temperature_range_c)
    assert model.ocv_v == pytest.approx(clean.ocv_v, abs=0.01)


def test_a_model_that_cannot_find_the_soc_of_its_own_logs_is_called_poor(log):
    assert "is poor" in notes_of(replace(log, voltage_v=0 * log.voltage_v + 3.7))


def test_a_clock_that_stands_still_is_refused(log):
    with pytest.raises(packtwin.PacktwinError, match="time stands still"):
        packtwin.fit([replace(log, time_s=0 * log.time_s)], capacity_ah=3)


def test_a_reference_that_opposes_the_current_is_not_called_missing(log):
    with pytest.raises(packtwin.PacktwinError, match="soc_ref does not rise"):
        packtwin.fit([replace(log, current_a=-log.current_a)])
