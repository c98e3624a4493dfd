"""Forecasts, against closed forms, the simulator, and a real drive."""

import copy
import json
import math
import re

import numpy as np
import pytest

import packtwin as twin
from packtwin import Estimator, PacktwinError, simulate_current
from tests.seeds import every_seed
from tests.simulator.batteries import LINEAR, RESISTOR, plain, seconds

SURE = RESISTOR.changed(noise_v=[[0.001]])
CELL = "panasonic-18650pf"


def rested(soc=0.6, model=SURE):
    estimator = Estimator(model, initial_soc=soc)
    estimator.feed(twin.Log(seconds(60), np.zeros(61), np.full(61, model.series * (3.0 + 1.2 * soc))))
    return estimator


def driven(seed, model=CELL, **tables):
    """An estimator after ten minutes of a pulsed load, and the pack that it followed."""
    pack = twin.Pack({"preset": "cell", "battery": {"initial_soc": 0.8}} | tables, seed, record=True)
    for current_a in np.repeat(np.random.default_rng(seed).uniform(-6, 1, 60), 10):
        pack.step(1.0, current_a)
    estimator = Estimator(model, series=pack.truth.cells.soc.shape[0], capacity_ah=2.997)
    estimator.feed(pack.recording().log)
    return estimator, pack


@pytest.mark.parametrize("step_s", [1, 500])
def test_a_resistor_behind_a_straight_curve_follows_its_closed_form(step_s):
    after_s = seconds(2000 // step_s, step_s)[1:]
    ahead = rested(model=SURE.resized(series=3)).forecast(after_s, current_a=-2.0, min_v=3 * 3.26)
    assert ahead.soc == pytest.approx(0.6 - after_s / 3600, abs=0.03)
    assert ahead.voltage_v == pytest.approx(3 * (3.62 - 1.2 * after_s / 3600), abs=3 * 0.03)
    assert ahead.ends_low_s < 1080 < ahead.ends_high_s
    assert (ahead.ends_s, ahead.chance) == (pytest.approx(1080, rel=0.05), 0)
    assert (ahead.voltage_low_v < ahead.voltage_v).all()
    assert (ahead.voltage_v < ahead.voltage_high_v).all()


def test_a_power_delivers_its_energy():
    ahead = rested().forecast(seconds(900)[1:], power_w=-7.0)
    assert -np.diff(ahead.soc).sum() * 2 * ahead.voltage_v.mean() * 3600 == pytest.approx(7 * 899, rel=0.05)
    assert (ahead.chance, ahead.ends_s, ahead.ends_low_s) == (1, math.inf, math.inf)


def test_each_kind_of_limit_ends_it():
    estimator, hour = rested(), seconds(360, 10.0)[1:]
    assert estimator.forecast(hour, -2.0, reserve_soc=0.5).ends_s == pytest.approx(360, rel=0.1)
    assert estimator.forecast(hour, 2.0).ends_s == pytest.approx(3600 * (1.1 / 1.2 - 0.6), rel=0.05)
    beyond = estimator.forecast(hour, power_w=-500.0, min_v=1.0)
    assert (beyond.ends_high_s, np.isfinite(beyond.voltage_v).all()) == (0, True)
    braking = [30.0] + [-1.0] * 99
    assert estimator.forecast(seconds(100)[1:], braking).chance == 1
    assert estimator.forecast(seconds(100)[1:], braking, max_v=4.2).chance == 0


@every_seed
@pytest.mark.parametrize("model", [CELL, "nmc"])
def test_a_forecast_repeats_changes_nothing_and_begins_at_the_last_voltage(seed, model):
    estimator, pack = driven(seed, model)
    untouched, last = copy.deepcopy(estimator), pack.reading
    first, again = (estimator.forecast([0, 5, 300], current_a=last.current_a) for _ in range(2))
    estimator.power_limits()
    estimator.to_pack().step(100, -3)
    assert all(np.array_equal(vars(first)[name], vars(again)[name]) for name in vars(first))
    assert first.voltage_v[0] == pytest.approx(last.voltage_v, abs=0.01)
    for _ in range(60):
        sample = pack.step(1.0, -2.0)
        values = sample.time_s, sample.current_a, sample.voltage_v
        assert estimator.step(*values) == untouched.step(*values)


@every_seed
def test_the_pack_of_an_estimator_does_as_its_forecast_says(seed):
    estimator, _ = driven(seed)
    pack, ahead = estimator.to_pack({"sensors": {"ideal": True}}), estimator.forecast(seconds(10, 30.0)[1:], power_w=-9)
    readings_v = np.array([pack.step(30, power_w=-9).voltage_v for _ in range(10)])
    assert ((ahead.voltage_low_v < readings_v) & (readings_v < ahead.voltage_high_v)).all()
    assert pack.truth.soc == pytest.approx(ahead.soc[-1], abs=0.005)


@every_seed
def test_a_forecast_at_the_power_limit_ends_just_inside_the_voltage_limit(seed):
    estimator, _ = driven(seed)
    limits, ten = estimator.power_limits(10, min_v=3.3, max_v=4.1), seconds(10)[1:]
    out = estimator.forecast(ten, power_w=-limits.discharge_w, min_v=3.3)
    into = estimator.forecast(ten, power_w=limits.charge_w, max_v=4.1)
    assert min(out.chance, into.chance) >= 0.95
    assert (out.voltage_low_v[-1], into.voltage_high_v[-1]) == pytest.approx((3.3, 4.1), abs=0.02)
    assert estimator.forecast(ten, power_w=-1.01 * limits.discharge_w, min_v=3.3).chance < 0.96
    assert estimator.power_limits(300, min_v=3.3).discharge_w < limits.discharge_w
    assert estimator.power_limits(10, min_v=4.15).discharge_w == 0


@every_seed
def test_the_weakest_stage_decides(seed):
    tables = {"battery": {"series": 6, "initial_soc": 0.8}, "cells": [{"stage": 4, "resistance": 2.0}]}
    seeing, _ = driven(seed, **tables)
    blind, pack = driven(seed, sensors={"cell_voltages": False}, **tables)
    lowest_v = {}
    for name, estimator in (("seeing", seeing), ("blind", blind)):
        trial = pack.copy()
        trial.step(10, power_w=-estimator.power_limits(10, min_v=6 * 3.2).discharge_w)
        lowest_v[name] = trial.truth.cells.voltage_v.min()
    assert lowest_v["blind"] < 3.1 < 3.19 < lowest_v["seeing"] < 3.4


@pytest.mark.parametrize(("model", "name"), [(LINEAR, "rbpf"), (CELL, "ekf"), (CELL, "firmware")])
def test_other_models_and_filters_forecast_too(model, name):
    log = simulate_current(seconds(900), -2.0, plain(battery={"switching": False}), model=model).log
    estimator = Estimator(model, filter=name, initial_soc=0.6)
    estimator.feed(log[:601])
    assert estimator.forecast(seconds(300)[1:], -2.0).voltage_v == pytest.approx(log.voltage_v[601:], abs=0.06)


def test_a_real_drive_is_foreseen_far_better_than_by_a_resistor(data):
    log = twin.read_log(data / CELL / "test" / "25c-la92.csv")
    estimator, errors, held = Estimator("nmc", series=1, capacity_ah=2.9), [], []
    ohm = np.polyfit(np.diff(log.current_a), np.diff(log.voltage_v), 1)[0]
    estimator.feed(log[:4000])
    for row in range(4000, 12_000, 600):
        ahead = log[row : row + 600]
        found = estimator.forecast(ahead.time_s - log.time_s[row - 1], ahead.current_a)
        plain_v = log.voltage_v[row - 1] + ohm * (ahead.current_a - log.current_a[row - 1])
        errors.append([np.sqrt(np.mean((volts - ahead.voltage_v) ** 2)) for volts in (found.voltage_v, plain_v)])
        held.append((found.voltage_low_v <= ahead.voltage_v) & (ahead.voltage_v <= found.voltage_high_v))
        estimator.feed(ahead)
    ours, plain_guess = np.median(errors, axis=0)
    assert ours < 0.6 * plain_guess
    assert np.mean(held) > 0.8


@pytest.mark.parametrize(
    ("question", "message"),
    [
        ({"after_s": []}, "after_s must"),
        ({"after_s": [2, 1]}, "after_s must"),
        ({"after_s": [np.nan]}, "after_s must"),
        ({"after_s": np.arange(200_001)}, "at most 200,000"),
        ({"power_w": 1}, "either current_a or power_w"),
        ({"current_a": None}, "either current_a or power_w"),
        ({"current_a": [1, 2, 3]}, "one for each of the 2"),
        ({"current_a": np.inf}, "current_a must be numbers"),
        ({"temperature_c": 300}, "temperature_c must be numbers"),
        ({"min_v": 300}, "the whole battery's"),
        ({"min_v": 4.3}, "below max_v"),
        ({"reserve_soc": 20}, "a fraction"),
    ],
)
def test_an_impossible_question_is_refused(question, message):
    with pytest.raises(PacktwinError, match=message):
        rested().forecast(**{"after_s": [1, 2], "current_a": -1} | question)


def test_a_family_that_does_not_know_its_size_cannot_be_asked():
    with pytest.raises(PacktwinError, match="in series"):
        Estimator("lfp", capacity_ah=100).power_limits()


@pytest.mark.parametrize(
    ("flags", "said"),
    [
        (("--power-w", 20_000), r"The load is a charge of 20,000 W\."),
        (("--current-a", -1.5), r"The load is a discharge of 1\.5 A\."),
        ((), r"The recent load is a discharge of [\d,]+ W\."),
    ],
)
def test_the_command_says_which_way_the_load_flows(packtwin, tmp_path, flags, said):
    twin.write_log(tmp_path / "car.csv", twin.simulate("car", duration_s=600, seed=0)[0].log)
    assert re.search(said, packtwin("forecast", "car.csv", "--model", "bmw-i3-pack", *flags, cwd=tmp_path).stderr)


def test_the_command_drives_a_route_as_python_does(packtwin, tmp_path):
    twin.write_log(tmp_path / "car.csv", twin.simulate("car", duration_s=600)[0].log)
    (tmp_path / "route.csv").write_text("time_s,speed_kmh\n100,72\n400,72\n700,72\n")
    (tmp_path / "van.toml").write_text("[vehicle]\nmass_kg = 2000\ndrag_area_m2 = 1\nefficiency = 1\nauxiliary_w = 0\n")
    flags = ("forecast", "car.csv", "--model", "bmw-i3-pack", "--load", "route.csv", "--vehicle", "van.toml")
    found = json.loads(packtwin(*flags, "--duration", 1000, "--json", "--plot", "a.png", cwd=tmp_path).stdout)
    estimator = Estimator("bmw-i3-pack")
    estimator.feed(twin.read_log(tmp_path / "car.csv"))
    expected = estimator.forecast([300, 600, 900, 1000], power_w=-(0.6 * 20**3 + 2000 * 9.81 * 0.01 * 20))
    assert (found["after_s"], found["chance"], found["ends_s"]) == ([300, 600, 900, 1000], 1, None)
    assert found["soc"] == pytest.approx(expected.soc)
    assert (tmp_path / "a.png").read_bytes().startswith(b"\x89PNG")
    assert packtwin(*flags, "--duration", 1000, cwd=tmp_path).stdout == f"{expected}\n"
    assert str(expected).startswith("It gets through 17 min with a chance of over 97 %")
    for bad, message in ((("--power-w", -1), "one of --current-a"), (("--duration", 1e12), "at most 200,000")):
        refused = packtwin(*flags, *bad, cwd=tmp_path)
        assert (refused.returncode != 0, message in refused.stderr, "Traceback" in refused.stderr) == (
            True,
            True,
            False,
        )
