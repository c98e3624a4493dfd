"""What the firmware promises, through its C functions alone: no intake stands before it here."""

import zlib
from pathlib import Path

import numpy as np
import pytest

import packtwin
from benchmarks.firmware.accuracy import field_cases
from benchmarks.firmware.drives import arguments_of
from estimator import scoring
from estimator.filters.firmware.budget import plan
from estimator.filters.firmware.hosting import Result
from tests.estimator.filters.cells import LINEAR, TWO_RC
from tests.estimator.filters.firmware.gauges import cell, gauge, pulses, resting, stored_model
from tests.seeds import every_seed

NAN, INF = np.nan, np.inf
pytestmark = pytest.mark.usefixtures("compiler")


def holds(row, soc):
    return row[Result.SOC_LOW] <= soc <= row[Result.SOC_HIGH]


def width(row):
    return row[Result.SOC_HIGH] - row[Result.SOC_LOW]


@pytest.mark.parametrize("name", ["panasonic-18650pf", "a123-lfp", "bmw-i3-pack"])
def test_on_real_drives_with_poor_sensors_it_is_nearly_as_good_as_the_default_filter(data, name):
    model, cases = packtwin.load_model(name), field_cases(data, name)
    chosen, ours, default = plan(model, "cortex-m4f"), [], []
    for case in cases:
        results = gauge(model, None, chosen.particles, chosen.jobs_per_call).run(arguments_of(case.samples))
        ours.append(scoring.score(case, *results[:, : Result.REGIME].T))
        found = packtwin.Estimator(model).feed(case.samples)
        default.append(scoring.score(case, found.soc, found.soc_low, found.soc_high))
    assert scoring.overall(ours).mae <= scoring.overall(default).mae + 0.4
    assert scoring.overall(ours).coverage >= 80


def test_a_linear_model_keeps_a_told_start_through_a_real_drive_and_its_interval_holds_from_a_blind_one(data):
    folder = data / "panasonic-18650pf"
    model = packtwin.fit(
        [packtwin.read_log(folder / "train" / "25c-cycle1.csv")], kind="linear", regimes=2, capacity_ah=2.997
    )
    log = packtwin.read_log(folder / "test" / "25c-la92.csv")
    told, blind = (gauge(model, soc, 6).run(arguments_of(log)) for soc in (min(log.soc_ref[0], 1.0), None))
    assert np.abs(told[:, Result.SOC] - log.soc_ref).mean() < 0.015
    assert np.mean((blind[:, Result.SOC_LOW] <= log.soc_ref) & (log.soc_ref <= blind[:, Result.SOC_HIGH])) > 0.8


def test_a_familys_interval_is_wider_than_a_fitted_models_and_holds_on_a_cell_that_it_never_saw(data):
    found = {}
    for name in ("a123-lfp", "lfp"):
        model, cases = (
            packtwin.load_model(name).resized(series=1, capacity_ah=2.05),
            field_cases(data, "a123-lfp", "cold"),
        )
        runs = [gauge(model, particles=6).run(arguments_of(case.samples))[:, : Result.REGIME].T for case in cases]
        found[name] = scoring.overall([scoring.score(case, *run) for case, run in zip(cases, runs, strict=True)])
    assert found["lfp"].half_width > 2 * found["a123-lfp"].half_width
    assert found["lfp"].coverage >= 80


@every_seed
@pytest.mark.parametrize(("particles", "jobs"), [(3, 1), (5, 1), (12, 2), (12, 24)])
def test_it_finds_a_blind_start_under_load_however_the_work_is_spread(seed, particles, jobs):
    rows, soc = cell(pulses(3000, seed=seed), 1.0, 0.9, seed=seed)
    last = gauge(particles=particles, jobs=jobs).run(rows[1200:])[-1]
    assert last[Result.SOC] == pytest.approx(soc[-1], abs=0.015)
    assert holds(last, soc[-1])


@every_seed
@pytest.mark.parametrize(("health", "offset"), [(0.8, 0.0), (1.0, 0.02), (0.85, -0.015)])
def test_it_follows_the_capacity_and_the_sensors_offset(seed, health, offset):
    half = pulses(800, seed=seed)
    half *= -0.65 * health * 3600 / 5.0 / half.sum()
    rows, soc = cell(np.tile(np.r_[half, np.zeros(200), -half, np.zeros(200)], 4), 5.0, 0.85, health, seed)
    rows[:, 1] += offset * TWO_RC.capacity_ah
    last = gauge().run(rows)[-1]
    assert last[Result.CAPACITY] == pytest.approx(health, abs=0.02)
    assert last[Result.OFFSET] == pytest.approx(offset, abs=0.003)
    assert last[Result.SOC] == pytest.approx(soc[-1], abs=0.01)


def test_a_curve_that_is_flatter_than_the_familys_does_not_pass_for_a_much_larger_battery():
    c_rate = np.tile(np.repeat([-0.4, 0.0, 0.4, 0.0], [400, 100, 400, 100]), 20)
    cell_v = 3.95 + 0.4 * np.cumsum(c_rate) / 360 + 0.1 * c_rate
    rows = np.column_stack(np.broadcast_arrays(10.0, 10 * c_rate, 4 * cell_v, 25.0))
    assert gauge(stored_model("family"), particles=6).run(rows)[:, Result.CAPACITY].max() < 1.2


def test_steps_of_10_ms_lose_no_charge_though_a_whole_window_is_below_the_last_digit_of_the_soc():
    running, hour = gauge(told=0.9), np.tile(np.float32([0.01, -1e-6, NAN, 25.0]), (360_000, 1))
    before = running.run(hour)[-1]
    after = [running.run(hour)[-1] for _ in range(24)][-1]
    counted = 24 * -1e-6 / TWO_RC.capacity_ah / after[Result.CAPACITY]
    assert after[Result.SOC] - before[Result.SOC] == pytest.approx(counted, rel=0.03)


def test_a_drive_gives_the_same_at_100_hz_as_at_1_hz():
    rows, _ = cell(pulses(1500), 1.0, 0.8)
    fast = np.repeat(rows, 100, axis=0) * [0.01, 1, 1, 1]
    slow_last, fast_last = gauge(told=0.8).run(rows)[-1], gauge(told=0.8).run(fast)[-1]
    assert fast_last[: Result.REGIME] == pytest.approx(slow_last[: Result.REGIME], abs=0.003)


@pytest.mark.parametrize("dt_s", [-1.0, -1e30, NAN, INF, -INF, 1.8e9, 3e38])
def test_a_sample_with_an_impossible_step_changes_nothing(dt_s):
    running = gauge(jobs=1)
    running.run(cell(pulses(100), 1.0, 0.8)[0])
    before = running.save()
    running.run([[dt_s, -50.0, 3.1, 60.0]])
    np.testing.assert_array_equal(running.save(), before)


@every_seed
@pytest.mark.parametrize("column", [1, 2, 3])
def test_wild_readings_hardly_show(seed, column):
    rng, (rows, _) = np.random.default_rng(seed), cell(pulses(2000, seed=seed), 1.0, 0.8)
    spoiled = rows.copy()
    later = rng.integers(1, 2000, size=40)  # without the first, the two would have different blind starts
    spoiled[later, column] = rng.choice([NAN, INF, -INF, 3e38, -1e6, 655.35], 40)
    clean, last = gauge().run(rows)[-1], gauge().run(spoiled)[-1]
    assert last[: Result.REGIME] == pytest.approx(clean[: Result.REGIME], abs=0.003)


@pytest.mark.parametrize("woken_at", [0.2, 0.6, 0.99])
@pytest.mark.parametrize("sleep_s", [7200.0, 3e6, 3e8])
def test_a_long_sleep_counts_no_charge_and_the_voltage_tells_what_happened_in_it(sleep_s, woken_at):
    running, (rows, soc) = gauge(told=0.6), cell(np.full(120, -1.0), 1.0, woken_at)
    running.run(resting(0.6, 600))
    rows[0, 0] = sleep_s
    results = running.run(rows)
    assert holds(results[0], soc[0])
    assert results[-1, Result.SOC] == pytest.approx(soc[-1], abs=0.03)


def test_a_sleep_on_a_flat_curve_keeps_the_count():
    model = packtwin.load_model("a123-lfp")
    rest = np.tile([1.0, 0.0, np.interp(0.5, np.linspace(0, 1, 201), model.room_ocv_v), 20.0], (600, 1))
    known, blind = gauge(model, told=0.5), gauge(model)
    known.run(rest)
    rest[0, 0] = 40_000.0
    last = known.run(rest)[-1]
    assert last[Result.SOC] == pytest.approx(0.5, abs=0.03)
    assert width(last) < width(blind.run(rest)[-1])


def test_a_logger_that_is_always_slow_is_counted():
    rows, _ = cell(np.full(30, -0.02), 1800.0, 0.9)
    rows[:, 2] = NAN
    socs = gauge(told=0.9).run(rows)[:, Result.SOC]
    assert np.diff(socs)[5:] == pytest.approx(-0.01, rel=0.05)


@pytest.mark.parametrize(("name", "top_v"), [("panasonic-18650pf", 4.2), ("lfp", 3.55), ("nmc", 4.2)])
def test_the_end_of_a_charge_is_full_whatever_was_believed(name, top_v):
    model, time_s = packtwin.load_model(name).resized(series=1, capacity_ah=3.0), np.arange(1500.0)
    noise_v = np.random.default_rng(0).normal(0, 0.002, len(time_s))
    rows = np.column_stack(np.broadcast_arrays(1.0, 1.5 * np.exp(-time_s / 400), top_v + noise_v, 25.0))
    last = gauge(model, told=0.5, particles=6).run(rows)[-1]
    assert last[Result.SOC] > 0.985
    assert last[Result.SOC_LOW] > 0.95


def test_a_taper_that_has_far_to_go_does_not_blur_a_count_that_is_surer():
    time_s = np.arange(0.0, 9000.0, 5.0)
    c_rate = 0.3 * np.exp(-time_s / 1500)
    rows = np.column_stack(np.broadcast_arrays(5.0, 3.0 * c_rate, 4.2, 25.0))
    settled = gauge().run(rows)[200:]
    assert np.diff(width(settled.T)).max() < 0.005


def test_a_noisy_sensor_at_rest_below_full_is_no_taper():
    model, rng = packtwin.load_model("nmc").resized(series=1, capacity_ah=3.0), np.random.default_rng(0)
    rows = np.column_stack(np.broadcast_arrays(1.0, rng.normal(0.01, 0.03, 20_000), 4.06, 25.0))
    assert gauge(model, particles=6).run(rows)[:, Result.SOC].max() < 0.95


def test_a_count_that_is_lost_is_found_again():
    rows, soc = cell(pulses(1500), 1.0, 0.9)
    running = gauge(told=0.9)
    running.run(rows)
    rows, soc = cell(pulses(900), 1.0, 0.35)
    assert running.run(rows)[-1, Result.SOC] == pytest.approx(soc[-1], abs=0.03)


@pytest.mark.parametrize("model", [TWO_RC, LINEAR], ids=lambda model: model.kind)
def test_a_state_that_is_saved_in_any_job_goes_on_exactly(model):
    rows = cell(pulses(120), 1.0, 0.8)[0]
    rows[50, 0] = 5000.0
    running, whole = gauge(model, jobs=1), gauge(model, jobs=1).run(rows)
    for n, row in enumerate(rows[:90]):
        other = gauge(model, jobs=1)
        assert other.restore(running.save())
        np.testing.assert_array_equal(other.run(rows[n:]), whole[n:])
        running.run([row])


def test_saved_bytes_that_are_damaged_or_cut_short_or_of_another_model_are_refused_and_change_nothing():
    first, running = gauge(particles=3), gauge(told=0.3)
    first.run(cell(pulses(100), 1.0, 0.8)[0])
    saved, before = first.save(), running.save()
    assert zlib.crc32(saved[:-4]) == int.from_bytes(saved[-4:], "little")
    for n in range(len(saved)):
        assert not running.restore(saved ^ np.uint8(1 << n % 8) * (np.arange(len(saved)) == n))
        assert not running.restore(saved[:n])
    for blank in (0, 255):
        assert not running.restore(np.full(len(saved), blank, np.uint8))
    assert not running.restore(gauge(TWO_RC.resized(capacity_ah=3.1)).save())
    np.testing.assert_array_equal(running.save(), before)
    assert running.restore(np.r_[saved, np.full(100, 255, np.uint8)])  # as a page of flash holds it


@pytest.mark.parametrize(("variant", "capacity"), [("fitted", 0.8), ("family", 0.8), ("linear", 0.86)])
def test_a_state_that_was_saved_in_format_1_goes_on_with_what_it_had_learned(variant, capacity):
    """format_1/write.py tells of the battery. A linear model is slow to learn the capacity, and had not got there."""
    running = gauge(stored_model(variant))
    assert running.restore(np.fromfile(Path(__file__).with_name("format_1") / f"{variant}.bin", np.uint8))
    rested = running.run(np.tile([1.0, 0.05, 4 * 4.05, 25.0], (1800, 1)))
    assert rested[:, Result.SOC] == pytest.approx(0.85, abs=0.02)
    last = running.run(np.tile([1.0, 0.05 - 8.0, NAN, 25.0], (1800, 1)))[-1]
    assert (last[Result.SOC], last[Result.CAPACITY]) == pytest.approx((0.85 - 0.4 / capacity, capacity), abs=0.025)
    assert last[Result.OFFSET] == pytest.approx(0.005, abs=0.002)
