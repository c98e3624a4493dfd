"""`packtwin export`, and `--filter firmware` as a user meets it."""

import json
import os

import numpy as np
import pytest
from click.testing import CliRunner

import packtwin as api
from benchmarks.firmware.drives import CELL, models
from estimator.filters.firmware import hosting
from estimator.filters.firmware.budget import plan
from estimator.filters.firmware.targets import TARGETS
from packtwin.cli import main
from tests.estimator.filters.cells import LINEAR, TWO_RC
from tests.estimator.filters.firmware.gauges import cell, gauge, pulses
from tests.estimator.lives import FAMILY, life

FILES = ["packtwin.c", "packtwin.h", "packtwin_model.c"]


def command(*arguments):
    return CliRunner().invoke(main, [*map(str, arguments)])


def test_the_command_writes_three_files_and_prints_their_costs_without_a_compiler(packtwin, tmp_path):
    folder, bare = tmp_path / "new" / "gauge", os.environ | {"PATH": "", "CC": ""}
    done = packtwin("export", CELL, "--target", "cortex-m4f", "--budget", "1ms", "--out-dir", folder, env=bare)
    assert done.returncode == 0, done.stderr
    assert sorted(path.name for path in folder.iterdir()) == FILES
    made = json.loads(command("export", CELL, "--budget", "1000 us", "--out-dir", folder, "--json").stdout)
    for name in ("flash_bytes", "state_bytes", "stack_bytes", "worst_instructions", "mean_instructions"):
        assert f"{made[name]:,} " in done.stdout
    assert "2 cycles for each instruction" in done.stdout
    assert made["worst_s"] == pytest.approx(2 * made["worst_instructions"] / 80e6)


@pytest.mark.parametrize(
    ("budget", "message"),
    [("2", "such as 2ms"), ("-1ms", "such as 2ms"), ("0ms", "positive"), ("10us", "cannot be met")],
)
def test_the_command_refuses_a_bad_budget_and_writes_nothing(tmp_path, budget, message):
    done = command("export", CELL, f"--budget={budget}", "--out-dir", tmp_path / "gauge")
    assert done.exit_code != 0
    assert message in done.stderr
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("target", TARGETS)
@pytest.mark.parametrize("variant", ["fitted", "family", "linear"])
def test_a_smaller_budget_buys_less_until_it_is_refused_with_one_that_would_do(target, variant, tmp_path):
    model, budget_s, made = models(variant)[0], 4 * TARGETS[target].budget_s, []
    with pytest.raises(api.PacktwinError, match="cannot be met") as refusal:  # noqa: PT012
        while True:
            made.append(api.export(model, tmp_path, target=target, budget_s=budget_s))
            budget_s /= 1.6
    assert all(one.worst_s <= one.budget_s and one.state_bytes <= 4000 for one in made)
    assert [one.particles for one in made] == sorted((one.particles for one in made), reverse=True)
    assert made[-1].calls_per_correction > made[0].calls_per_correction
    least_ms = float(str(refusal.value).split(" or ")[1].split()[0])
    assert api.export(model, tmp_path, target=target, budget_s=least_ms / 1e3).particles < made[0].particles


def test_a_faster_clock_buys_what_a_longer_budget_does(tmp_path):
    fast, long = (api.export(TWO_RC, tmp_path, budget_s=s, clock_mhz=mhz) for s, mhz in ((3e-4, 160), (6e-4, 80)))
    assert (fast.particles, fast.worst_instructions) == (long.particles, long.worst_instructions)


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        ("lfp", {"series": 4}, "--capacity-ah"),
        ("lfp", {"capacity_ah": 100}, "--series"),
        ("other", {"capacity_ah": 100, "series": 6}, "--full-v"),
        (TWO_RC, {"target": "z80"}, "cortex-m4f, cortex-m0"),
        (TWO_RC, {"particles": 13}, "from 3 to 12"),
        (TWO_RC, {"budget_s": "2ms"}, "positive number"),
        (TWO_RC, {"clock_mhz": float("nan")}, "positive number"),
        (TWO_RC, {"capacity_ah": 1e-50}, "single precision"),
        (LINEAR.changed(slope_v=[1e300, 1.0]), {}, "single precision"),
    ],
)
def test_bad_arguments_are_refused_and_an_earlier_export_stays(model, options, message, tmp_path):
    before = [path.read_bytes() for path in api.export(LINEAR, tmp_path).files]
    with pytest.raises(api.PacktwinError, match=message):
        api.export(model, tmp_path, **options)
    assert sorted(path.read_bytes() for path in tmp_path.iterdir()) == sorted(before)


def test_a_file_in_the_place_of_the_folder_is_named(tmp_path):
    (tmp_path / "taken").touch()
    with pytest.raises(api.PacktwinError, match="taken: cannot write"):
        api.export(TWO_RC, tmp_path / "taken")


def test_a_model_that_was_learned_as_it_ran_gauges_its_battery_more_narrowly_than_its_family(compiler, tmp_path):
    log, learner = life(), api.Estimator(**FAMILY)
    learner.feed(log)
    assert learner.model.spread.learned_soc
    assert api.export(learner.model, tmp_path).state_bytes <= 4000
    own, family = api.estimate(log, learner.model, filter="firmware"), api.estimate(log, **FAMILY, filter="firmware")
    assert np.mean(own.soc_high - own.soc_low) < np.mean(family.soc_high - family.soc_low)
    assert np.abs(own.soc - log.soc_ref).mean() < 0.03


def cycled_log():
    """Of a `TWO_RC` cell with 80 % of the model's capacity."""
    half = pulses(800)
    rows, soc = cell(np.tile(np.r_[half, -half] * -0.5 * 720 / half.sum(), 2), 5.0, 0.85, 0.8)
    rows[0, 0] = 0.0
    return rows, api.Log(np.cumsum(rows[:, 0]), *rows[:, 1:].T, soc_ref=soc)


def test_the_firmware_filter_says_of_a_sound_log_just_what_the_export_does(compiler):
    (rows, log), chosen = cycled_log(), plan(TWO_RC, "cortex-m4f")
    found = api.estimate(log, TWO_RC, filter="firmware")
    bare = gauge(TWO_RC, None, chosen.particles, chosen.jobs_per_call).run(rows)
    assert np.column_stack([found.soc, found.soc_low, found.soc_high]) == pytest.approx(bare[:, :3], abs=1e-5)


def test_the_firmware_filter_gives_times_and_power_limits_like_the_default_filters(compiler):
    log = cycled_log()[1][:2000]
    ours, default = api.Estimator(TWO_RC, filter="firmware"), api.Estimator(TWO_RC)
    found, expected = ours.feed(log), default.feed(log)
    for name in ("time_to_empty_s", "deliverable_wh", "discharge_limit_w", "charge_limit_w"):
        assert getattr(found, name)[-1] == pytest.approx(getattr(expected, name)[-1], rel=0.15), name
    assert ours.power_limits().discharge_w == pytest.approx(default.power_limits().discharge_w, rel=0.15)


def test_the_firmware_filter_keeps_the_capacity_at_a_sync(compiler):
    log, estimator = cycled_log()[1], api.Estimator(TWO_RC, filter="firmware")
    estimator.feed(log)
    estimator.sync(0.5)
    after = estimator.step(log.time_s[-1] + 5.0, 0.0, np.nan)
    assert (after.soc, after.capacity_ah / TWO_RC.capacity_ah) == pytest.approx((0.5, 0.8), abs=0.02)


def test_without_a_compiler_the_filter_says_so(packtwin, tmp_path):
    (tmp_path / "drive.csv").write_text("time_s,current_a,voltage_v\n0,0,3.7\n1,1,3.65\n")
    flags = "--model", CELL, "--filter", "firmware", "--out-dir", tmp_path
    done = packtwin("estimate", tmp_path / "drive.csv", *flags, env=os.environ | {"PATH": "", "CC": ""})
    assert done.returncode == 1
    assert "needs a C compiler, and there is no cc, gcc or clang" in done.stderr
    assert "Traceback" not in done.stderr


@pytest.mark.parametrize(("named", "message"), [("no-such-cc", "CC names no-such-cc"), ("false", "false failed")])
def test_a_compiler_that_is_missing_or_fails_is_named(monkeypatch, named, message):
    monkeypatch.setenv("CC", named)
    monkeypatch.setattr(hosting, "_library", hosting._library.__wrapped__)  # as in a new process
    with pytest.raises(api.PacktwinError, match=message):
        api.Estimator(CELL, filter="firmware")
