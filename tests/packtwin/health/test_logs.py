"""`packtwin report` on logs."""

import csv
import json
import math
from dataclasses import replace

import numpy as np
import pytest
from click.testing import CliRunner

import packtwin
from packtwin.cli import main
from tests.estimator.owners import DAY_S, RATED_AH, Cell, cycles, joined, later, run

NMC = ("--model", "nmc", "--series", 1, "--capacity-ah", RATED_AH)
HEALTHS = {"car-a": 0.85, "car-b": 1.0, "car-c": 0.7}


def report(*arguments):
    return CliRunner().invoke(main, ["report", *map(str, arguments)], catch_exceptions=False)


def batteries(*arguments):
    done = report(*arguments, "--json")
    assert done.exit_code == 0, done.stderr
    return json.loads(done.stdout)["batteries"]


def used(cell, count=8, down_to=0.2):
    return run(cell, 1.0, cycles(cell, count, down_to))


@pytest.fixture(scope="module")
def cars(tmp_path_factory):
    folder = tmp_path_factory.mktemp("cars")
    for name, health in HEALTHS.items():
        packtwin.write_log(folder / f"{name}.csv", used(Cell("nmc", health, ohm_ah=0.1 / health**2)))
    return sorted(folder.iterdir())


def test_three_cars_that_are_never_empty_are_ranked_with_each_truth_inside_its_interval(cars, tmp_path):
    found = batteries(*cars, *NMC, "--out", tmp_path / "r.json", "--out", tmp_path / "r.csv")
    assert [(each["id"], each["rank"]) for each in found] == [("car-c", 1), ("car-a", 2), ("car-b", 3)]
    for each in found:
        health = HEALTHS[each["id"]]
        assert each["soh_low"] < health < each["soh_high"]
        assert (each["soh_source"], each["trend"], each["days_to_80"]) == ("curve", "too_short", None)
        assert each["bms_soh"] == pytest.approx(health, rel=0.01)
        assert each["cycles"] == pytest.approx(8 * 0.8 * health, rel=0.02)
        pulse_ohm = 0.1 / health**2 * (0.6 - 0.4 * math.expm1(-10 / 500)) / RATED_AH
        assert each["resistance_ohm"] == pytest.approx(pulse_ohm, rel=0.25)
    assert json.loads((tmp_path / "r.json").read_text())["batteries"] == found
    for row, each in zip(csv.DictReader((tmp_path / "r.csv").read_text().splitlines()), found, strict=True):
        plain = {name: value for name, value in each.items() if not isinstance(value, list) and name != "cells"}
        assert {name: type(value)(row[name]) if row[name] else None for name, value in plain.items()} == plain


def test_the_health_is_the_estimator_s_and_owes_nothing_to_the_bms(cars, tmp_path):
    log = packtwin.read_log(cars[0])
    packtwin.write_log(tmp_path / "blind.csv", log.samples())
    [found], estimates = batteries(tmp_path / "blind.csv", *NMC), packtwin.estimate(log, "nmc", capacity_ah=RATED_AH)
    assert [found["soh"], found["soh_low"]] == pytest.approx([estimates.soh[-1], estimates.soh_low[-1]], rel=1e-5)
    assert found["bms_soh"] is None


def test_a_fading_battery_gets_a_date_that_holds_and_a_steady_one_none(tmp_path):
    for name, fade_a_day in (("fading", 0.0016), ("steady", 0.0)):
        log = used(Cell("lfp", fade_a_day=fade_a_day), 170, 0.03)[::2]
        packtwin.write_log(tmp_path / f"{name}.csv", log)
    fading, steady = batteries(*tmp_path.iterdir(), "--model", "lfp", "--series", 1, "--capacity-ah", RATED_AH)
    assert (fading["trend"], fading["soh_per_year"]) == ("falling", pytest.approx(-0.0016 * 365, rel=0.25))
    assert fading["days_to_80_low"] < 0.2 / 0.0016 - fading["last_s"] / DAY_S < fading["days_to_80_high"]
    assert (steady["trend"], steady["days_to_80"]) == ("within_noise", None)


def test_gaps_and_a_thermometer_s_dropouts_are_not_counted(tmp_path):
    log = used(Cell("nmc"), 1)
    log = replace(log, temperature_c=np.where(np.arange(len(log)) % 10, 40.0, 150.0))
    packtwin.write_log(tmp_path / "van.csv", joined(log, later(log, log.time_s[-1] + 3600), later(log, 9 * DAY_S)))
    [found] = batteries(tmp_path / "van.csv", *NMC)
    assert found["logged_days"] == pytest.approx(3 * (log.time_s[-1] - 60) / DAY_S, rel=1e-3)
    assert (found["hottest_c"], found["hot_share"]) == (40, 1)


def test_the_owner_s_limit_decides_what_is_too_hot_and_a_fault_that_ended_is_not_urgent(tmp_path):
    log = used(Cell("nmc"), 1)
    for name, hot in (("now", log.time_s > 9000), ("before", log.time_s < 9000)):
        packtwin.write_log(tmp_path / f"{name}.csv", replace(log, temperature_c=np.where(hot, 45.0, 22.0)))
    for flags, levels in (((), [[], []]), (("--max-temperature-c", 40), [["watch"], ["urgent"]])):
        found = sorted(batteries(*tmp_path.iterdir(), *NMC, *flags), key=lambda each: each["id"])
        assert [[f["level"] for f in each["findings"] if f["kind"] == "high_temperature"] for each in found] == levels


def test_a_weak_stage_and_a_reversed_sensor_are_named(tmp_path):
    weak = {"kind": "weak_cell", "stage": 5, "capacity": 0.8}
    scenario = {"preset": "cell", "battery": {"series": 12}, "sampling": {"period_s": 10}, "faults": [weak]}
    log = packtwin.simulate(scenario, duration_s=8 * 3600)[0].log
    packtwin.write_log(tmp_path / "weak.csv", log)
    packtwin.write_log(tmp_path / "turned.csv", replace(log, current_a=-log.current_a, cell_voltages_v=None))
    flags = "--model", "panasonic-18650pf", "--series", 12, "--current-sign", "charge-positive"
    found = {each["id"]: each for each in batteries(*tmp_path.iterdir(), *flags)}
    capacity_ah = found["weak"]["cells"]["capacity_ah"]
    assert (found["weak"]["weak_cells"], found["weak"]["attention"], np.argmin(capacity_ah)) == ([5], "act", 4)
    assert "reversed_current" in [fault["kind"] for fault in found["turned"]["faults"]]


def test_a_config_describes_each_log_and_one_that_fails_stops_no_other(cars, tmp_path):
    for depot in ("north", "south"):
        (tmp_path / depot).mkdir()
        (tmp_path / depot / "bus.csv").write_bytes(cars[0].read_bytes())
    (tmp_path / "car-c.csv").write_text("not,a\nlog,at all\n")
    table = '[[battery]]\nid = "{}"\ngroup = "{}"\nmodel = "nmc"\nseries = 1\ncapacity_ah = {}\n'
    config = tmp_path / "fleet.toml"
    config.write_text(
        "".join(table.format(*each) for each in (("bus", "north", 90), ("bus", "south", 110), ("car-c", "x", 9)))
    )
    logs = *tmp_path.glob("*/bus.csv"), tmp_path / "car-c.csv", cars[1], tmp_path / "missing.csv"
    done = report(*logs, "--config", config, "--json", "--out", tmp_path / "r.html")
    found = json.loads(done.stdout)
    assert {each["id"]: each["rated_ah"] for each in found["batteries"]} == {"north/bus": 90, "south/bus": 110}
    assert (done.exit_code, len(found["problems"])) == (1, 3)
    assert "no single battery with the id 'car-b'" in done.stderr
    assert "car-c.csv" in (tmp_path / "r.html").read_text()
    assert "5 done: " in done.stderr


@pytest.mark.parametrize(
    ("arguments", "said"),
    [
        (["log.csv"], "--model lfp"),
        (["log.csv", "--model", "nmc"], "--capacity-ah"),
        (["log.csv", "log.csv", *NMC], "the same battery"),
        (["log.csv", *NMC, "--out", "r.pdf"], "must end in"),
        (["log.csv", *NMC, "--out", "log.csv"], "does not hold a report"),
        (["log.csv", "--state-dir", "."], "either logs or"),
        (["--state-dir", ".", "--series", 4], "--series goes with logs"),
        (["."], "no state folder"),
        ([], "no packtwin.toml"),
    ],
)
def test_what_cannot_work_is_refused_before_any_log_is_read(tmp_path, monkeypatch, arguments, said):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "log.csv").write_text(content := "time_s,current_a,voltage_v\n0,0,3.7\n1,0,3.7\n")
    done = report(*arguments)
    assert (done.exit_code, said in done.stderr, "rows of" in done.stderr) == (1, True, False), done.stderr
    assert [path.read_text() for path in tmp_path.iterdir()] == [content]


@pytest.mark.parametrize("rows", [2, 500])
def test_a_battery_that_only_rested_has_a_report_that_can_be_made_again(tmp_path, rows):
    packtwin.write_log(tmp_path / "shed.csv", packtwin.Log(np.arange(rows), np.zeros(rows), np.full(rows, 3.7)))
    outputs = [word for ending in ("html", "json", "csv") for word in ("--out", tmp_path / f"r.{ending}")]
    for _ in range(2):
        done = report(tmp_path / "shed.csv", *NMC, *outputs)
        assert (done.exit_code, "not measured yet" in done.stdout, "%" in done.stdout.splitlines()[1]) == (
            0,
            True,
            False,
        )
    [found] = json.loads((tmp_path / "r.json").read_text())["batteries"]
    assert [found[name] for name in ("rank", "attention", "resistance_ohm", "cycles")] == [None, "unknown", None, 0]


def test_the_capacity_that_a_real_bus_s_bms_implies(data):
    listed = csv.DictReader((data / "unseen" / "batteries.csv").read_text().splitlines())
    bus = next(row for row in listed if row["name"] == "bus-lfp")
    size = "--series", bus["series"], "--capacity-ah", bus["rated_ah"]
    [found] = batteries(data / "unseen" / "bus-lfp.csv", "--model", "lfp", *size)
    assert (found["bms_capacity_ah"], found["faults"]) == (pytest.approx(float(bus["last_ah"]), rel=0.03), [])
