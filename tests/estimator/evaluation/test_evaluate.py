"""Scoring, the `evaluate` command, and the bundled models on real drives that they were not fitted on."""

import json
from dataclasses import replace

import numpy as np
import pytest

from estimator import scoring
from estimator.evaluation.cases import outcomes
from packtwin import Log, load_model, simulate, write_log


def test_the_figures_are_those_worked_out_by_hand():
    time_s = np.arange(1001.0)
    log = Log(time_s, 0 * time_s, 0 * time_s + 3.7, soc_ref=np.full(1001, 0.5))
    (case,) = scoring.cases([log], "known", capacity_ah=1, series=1)
    soc = np.select([time_s <= 100, time_s <= 650], [0.7, 0.51], 0.48)
    figures = scoring.score(case, soc, soc - 0.015, soc + 0.015)
    assert list(vars(figures).values()) == pytest.approx([1.5, 2.0, 50.0, 1.5, 100.0])


def test_a_hole_in_the_reference_does_not_pass_for_convergence():
    time_s = np.arange(1001.0)
    log = Log(time_s, 0 * time_s, 0 * time_s + 3.7, soc_ref=np.where(abs(time_s - 500) < 200, np.nan, 0.5))
    (case,) = scoring.cases([log], "known", capacity_ah=1, series=1)
    soc = np.full(1001, 0.7)
    assert scoring.score(case, soc, soc, soc).converge_s == np.inf


def test_field_cases_join_late_with_a_poor_sensor_and_no_reference():
    time_s = np.arange(4000.0)
    log = Log(time_s, np.full(4000, -10.0), np.full(4000, 37.0), soc_ref=1 - time_s / 36_000)
    cases = list(scoring.cases([log], "field", capacity_ah=100, series=10))
    assert [case.samples.time_s[0] for case in cases] == [0, 1000, 2000]
    assert [case.samples.current_a.mean() for case in cases] == pytest.approx([-11.9, -8.1, -11.9], abs=0.05)
    assert not any(hasattr(case.samples, "soc_ref") or case.initial_soc for case in cases)


@pytest.mark.parametrize("learn", [False, True])
def test_a_case_s_residual_shows_a_pack_s_voltage_error_at_its_own_sample(learn):
    log = simulate("module", duration_s=4000)[0].log
    voltage_v = log.voltage_v.copy()
    voltage_v[3000] += 0.3
    voltage_v[3500] = np.nan
    log, model = replace(log, voltage_v=voltage_v, cell_voltages_v=None), load_model("a123-lfp")
    model = model.resized(series=12, capacity_ah=5 * model.capacity_ah)
    (outcome,) = outcomes([log], model, filters=["rbpf", "coulomb"], conditions=["known"], learn=learn)
    residual_v = outcome.residual_v
    assert len(residual_v) == len(log)
    assert residual_v[3000] - residual_v[2999] == pytest.approx(0.3, abs=0.05)
    assert np.isnan(residual_v[3500])
    assert np.isfinite(residual_v).mean() > 0.99


def test_evaluate_prints_filters_beside_counting_and_draws_each_log(packtwin, tmp_path):
    path = tmp_path / "a$b$[red].csv"
    write_log(path, simulate("cell", duration_s=1200)[0].log)
    options = "--model", "panasonic-18650pf", "--condition", "field"
    done = packtwin("evaluate", path, *options, "--filter", "rbpf", "--filter", "ekf", "--out-dir", tmp_path, "--json")
    rows = {row["filter"]: row for row in json.loads(done.stdout)["rows"]}
    assert list(rows) == ["rbpf", "ekf", "coulomb"]
    assert rows["rbpf"]["mae"] < min(2, rows["coulomb"]["mae"])
    assert (tmp_path / "a$b$[red]-field.png").read_bytes().startswith(b"\x89PNG")
    table = packtwin("evaluate", path, *options, "--each").stdout
    assert path.name in table
    assert f"{rows['rbpf']['mae']:.2f}" in table


@pytest.mark.parametrize(
    ("change", "cause"), [(lambda log: replace(log, soc_ref=None), "no soc_ref"), (lambda log: log[:200], "too short")]
)
def test_evaluate_says_why_a_log_cannot_be_scored(packtwin, tmp_path, change, cause):
    write_log(tmp_path / "log.csv", change(simulate("cell", duration_s=600)[0].log))
    done = packtwin("evaluate", tmp_path / "log.csv", "--model", "panasonic-18650pf")
    assert (done.returncode, cause in done.stderr, "Traceback" in done.stderr) == (1, True, False)


@pytest.mark.parametrize(("name", "most"), [("panasonic-18650pf", 1.0), ("a123-lfp", 1.2), ("bmw-i3-pack", 1.4)])
def test_a_bundled_model_finds_the_soc_of_real_drives_from_a_cold_start(packtwin, data, name, most):
    done = packtwin("evaluate", *sorted(data.glob(f"{name}/test/*.csv")), "--model", name, "--json")
    rows = {row["condition"]: row for row in json.loads(done.stdout)["rows"] if row["filter"] == "rbpf"}
    assert rows["known"]["mae"] <= 0.7
    assert rows["field"]["mae"] <= most
    assert rows["field"]["coverage"] >= 85
