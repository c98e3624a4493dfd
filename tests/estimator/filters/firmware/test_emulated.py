"""The export on emulated processors. Their instruction counts do not depend on this machine."""

import re
import subprocess

import numpy as np
import pytest

import packtwin
from benchmarks.firmware.drives import CELL, drive, eventful, models
from benchmarks.firmware.emulating import BOARDS, Image
from estimator.filters.base import Output
from estimator.filters.catalogue import make_filter
from estimator.filters.firmware.budget import plan
from estimator.filters.firmware.hosting import Result
from estimator.filters.firmware.targets import TARGETS
from tests.estimator.filters.cells import run
from tests.estimator.filters.firmware.gauges import gauge

UNCOUNTED_SEED = 100  # the costs were counted on other drives
pytestmark = pytest.mark.usefixtures("compiler", "emulator")


def image_of(made, folder):
    return Image(folder, {path.name: path.read_text() for path in made.files}, made.target)


def intervals(results):
    return np.column_stack([results["soc"], results["soc_low"], results["soc_high"]])


def test_the_panasonic_cell_on_a_cortex_m4f_keeps_to_its_limits_and_says_what_the_firmware_filter_does(tmp_path):
    model, rows = packtwin.load_model(CELL), drive(UNCOUNTED_SEED)
    image = image_of(packtwin.export(CELL, tmp_path), tmp_path)
    results, instructions, _ = image.run([rows, eventful(UNCOUNTED_SEED)])
    assert instructions.max() <= 100_000
    assert 500 < instructions[: len(rows)].mean() <= 15_000
    assert results["state_bytes"].max() <= 4000
    assert results["stack_bytes"].max() <= 768
    assert image.flash_bytes() <= 48_000
    hosted = run(make_filter("firmware", model), rows / [1, model.capacity_ah, 1, 1])
    np.testing.assert_array_equal(intervals(results[: len(rows)]), hosted[:, : Output.REGIME])
    assert (results["status"][0], results["status"][len(rows) - 1]) == (1, 0)  # converging, and then ok


@pytest.mark.parametrize(
    ("target", "variant", "budget_s"),
    [
        ("cortex-m4f", "fitted", None),
        ("cortex-m4f", "family", 0.0005),
        ("cortex-m4f", "linear", None),
        ("cortex-m0", "fitted", None),
        ("cortex-r5f", "fitted", None),
    ],
)
def test_a_target_costs_what_export_says_and_agrees_with_this_machine_to_the_bit(target, variant, budget_s, tmp_path):
    model, rows, wild = models(variant)[0], drive(UNCOUNTED_SEED), eventful(UNCOUNTED_SEED)[:700]
    made = packtwin.export(model, tmp_path, target=target, budget_s=budget_s)
    image, hosted = (
        image_of(made, tmp_path),
        gauge(model, None, made.particles, plan(model, target, budget_s).jobs_per_call),
    )
    results, instructions, saved = image.run([rows])
    np.testing.assert_array_equal(intervals(results), hosted.run(rows)[:, : Result.REGIME])
    assert saved == hosted.save().tobytes()
    later = image.run([wild], start=saved)
    np.testing.assert_array_equal(intervals(later.results), hosted.run(wild)[:, : Result.REGIME])

    stale = "after a change to the C, run `python -m benchmarks.firmware costs`"
    assert (
        0.5 * made.worst_instructions < max(instructions.max(), later.instructions.max()) <= made.worst_instructions
    ), stale
    assert instructions.mean() == pytest.approx(made.mean_instructions, rel=0.3), stale
    assert results["state_bytes"][0] == made.state_bytes, stale
    assert later.results["stack_bytes"].max() <= made.stack_bytes, stale
    assert image.flash_bytes() == pytest.approx(made.flash_bytes, rel=0.05), stale


def test_it_has_no_variables_and_calls_no_heap_and_no_double_precision(tmp_path):
    made = packtwin.export(CELL, tmp_path)
    flags = BOARDS["cortex-m4f"].flags.split()
    subprocess.run(
        ["arm-none-eabi-gcc", *flags, "-O2", "-r", "-nostdlib", *made.files[1:], "-o", "all.o"],
        cwd=tmp_path,
        check=True,
    )
    listed = subprocess.run(["arm-none-eabi-nm", "all.o"], cwd=tmp_path, capture_output=True, text=True, check=True)
    symbols = re.findall(r"(\w) (\S+)$", listed.stdout, re.MULTILINE)
    assert {kind for kind, _ in symbols} == set("TtRrU")
    assert {name for kind, name in symbols if kind == "U"} <= {"sqrtf", "memcpy", "memset"}
    assert all(name.startswith("packtwin_") for kind, name in symbols if kind in "TR")


def test_every_target_can_be_emulated():
    assert list(BOARDS) == list(TARGETS)
