"""The exported files as a user compiles them: without a warning, and clean under the sanitizers."""

import re
import subprocess
from pathlib import Path

import pytest

import packtwin
from benchmarks.firmware.drives import models
from benchmarks.firmware.emulating import STRICT
from twin.models.circuit import CircuitModel

SANITIZERS = "-fsanitize=address,undefined,float-cast-overflow,float-divide-by-zero", "-fno-sanitize-recover=all"
BARE = CircuitModel(capacity_ah=3.0, voltage_range_v=(2.5, 4.2), ocv_v=[[3.2, 4.2]], resistance_ohm_ah=[[[0.1]]])
MODELS = {
    "fitted": lambda: models("fitted")[1],
    "family": lambda: models("family")[0],
    "linear": lambda: models("linear")[1],
    "without branches": lambda: BARE,
}


@pytest.mark.parametrize("name", MODELS)
def test_random_and_hostile_samples_break_nothing(name, compiler, tmp_path):
    made = packtwin.export(MODELS[name](), tmp_path, particles=3 if name == "without branches" else None)
    command = [
        *compiler,
        *STRICT,
        "-O1",
        *SANITIZERS,
        "-I.",
        Path(__file__).with_name("hostile.c"),
        *made.files[1:],
        "-lm",
    ]
    subprocess.run(command, cwd=tmp_path, check=True)
    for seed in ("1", "2"):
        # Leaks need a heap, and looking for them needs a permission that containers lack.
        done = subprocess.run(
            ["./a.out", seed, "100"],
            cwd=tmp_path,
            capture_output=True,
            text=True,
            env={"ASAN_OPTIONS": "detect_leaks=0"},
        )
        assert done.returncode == 0, done.stdout + done.stderr


def test_names_from_a_model_file_stay_in_its_comments(compiler, tmp_path):
    hostile = "x */ int injected; /* \\\n*\\\n/ ??/\n#error no\r*??/\n/ $particles é \u202e \x00 " + "*" * 300 + "/"
    texts = []
    for model in (BARE, BARE.changed(name=hostile, credit=hostile[::-1] + "\\")):
        source = packtwin.export(model, tmp_path).files[2]
        texts.append(subprocess.run([*compiler, *STRICT, "-E", "-P", source], capture_output=True, check=True).stdout)
    assert texts[0] == texts[1]
    assert "int injected;" in source.read_text(encoding="ascii")


def test_it_includes_nothing_but_math_h(tmp_path):
    text = "".join(path.read_text() for path in packtwin.export(BARE, tmp_path).files)
    assert set(re.findall(r"#include (\S+)", text)) == {"<math.h>", '"packtwin.h"'}
