"""The circuit's equations, the arithmetic under them, and the model's file."""

import json
import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import expm

import packtwin
from twin.kernels import draws, vector_math
from twin.models import equations
from twin.models.model_file import BUNDLED, MAX_BYTES, bundled_names
from twin.models.regimes import stationary, transition_over

MODEL = packtwin.load_model("panasonic-18650pf")


@given(st.floats(-600, 600))
def test_exp_and_log_agree_with_the_standard_library(x):
    assert vector_math.exp(x) == pytest.approx(math.exp(x), rel=1e-12)
    assert vector_math.log(math.exp(x)) == pytest.approx(x, abs=1e-12)


def test_draws_are_uniform_and_normal():
    stream = draws.stream(3)
    uniforms, normals = np.array([(draws.uniform(stream), draws.normal(stream)) for _ in range(20_000)]).T
    assert np.quantile(uniforms, [0.1, 0.5, 0.9]) == pytest.approx([0.1, 0.5, 0.9], abs=0.015)
    assert np.quantile(normals, [0.05, 0.5, 0.95]) == pytest.approx([-1.645, 0, 1.645], abs=0.05)


@given(st.integers(0, 300))
def test_the_chain_over_whole_steps_is_a_matrix_power(steps):
    chain, found = expm(np.array([[-0.1, 0.1, 0], [0.2, -0.3, 0.1], [0.3, 0.3, -0.6]])), np.empty((3, 3))
    transition_over(chain, float(steps), found)
    assert found == pytest.approx(np.linalg.matrix_power(chain, steps))
    assert stationary(chain) @ chain == pytest.approx(stationary(chain))


@given(st.floats(0, 1), st.floats(-30, 50), st.floats(-3, 3), st.floats(0.1, 5))
def test_the_simulators_form_of_the_voltage_is_the_filters(soc, temperature_c, c_rate, dt_s):
    circuit = MODEL.changed(surface_lag_h=None, hysteresis_rate=0).circuit
    memory, decay = np.linspace(-0.5, 0.5, equations.memory_size(circuit)), np.empty(len(circuit.time_constants_s))
    drive, terms = equations.kinetic_drive(circuit, c_rate), np.empty(circuit.tables.shape[2])
    equations.decays(circuit, dt_s, decay)
    ahead_v = equations.voltage(equations.respond(circuit, soc, temperature_c, memory, decay), 1.0, c_rate, drive)
    equations.advance(circuit, memory, decay, c_rate, drive, dt_s)
    equations.terms(circuit, memory, c_rate, drive, terms)
    place = equations.locate_surface(circuit, soc, temperature_c, terms)
    assert sum(equations.combine(circuit, place, terms)) == pytest.approx(ahead_v, abs=1e-9)
    assert drive == pytest.approx(math.asinh(c_rate / circuit.kinetic_c_rate), abs=1e-12)


@pytest.mark.parametrize("name", bundled_names())
def test_a_bundled_model_is_credited_and_survives_a_round_trip(name, tmp_path):
    model = packtwin.load_model(name)
    packtwin.save_model(model, tmp_path / "again.json")
    assert (model.name, "Fitted from measurements by" in model.credit) == (name, True)
    assert packtwin.load_model(tmp_path / "again.json") == model


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_model_saved_by_a_windows_editor_is_the_same_model(encoding, tmp_path):
    path = tmp_path / "edited.json"
    path.write_text((BUNDLED / f"{MODEL.name}.json").read_text(), encoding=encoding, newline="\r\n")
    assert packtwin.load_model(path) == MODEL


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"format": 4}, "has format 4"),
        ({"kind": "neural"}, "must be circuit or linear"),
        ({"capacity_ah": -1}, "capacity_ah"),
        ({"ocv_v": [[4.2, 3.0]]}, "ocv_v must rise"),
        ({"ocv_v": [[3.0, float("nan")]]}, "finite numbers"),
        ({"transition": [[0.5, 0.2], [0.5, 0.5]]}, "add up to 1"),
        ({"time_constants_s": [10]}, "needs 2 tables"),
        ({"temperatures_c": list(range(500))}, "at most"),
        ({"colour": "red"}, "colour"),
    ],
)
def test_a_bad_model_is_refused_with_its_file_and_the_cause(change, cause, tmp_path):
    path = tmp_path / "bad.json"
    path.write_text(json.dumps({"format": 1} | MODEL.model_dump(mode="json") | change))
    with pytest.raises(packtwin.PacktwinError, match=f"bad.json: .*{cause}"):
        packtwin.load_model(path)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"", "not valid JSON"),
        (b"[1]", 'no "format"'),
        (b"[" * 100_000, "not valid JSON"),
        (b" " * (MAX_BYTES + 1), "MB"),
    ],
    ids=["empty", "list", "deep", "huge"],
)
def test_a_file_that_is_no_model_is_refused(content, cause, tmp_path):
    (tmp_path / "other").write_bytes(content)
    with pytest.raises(packtwin.PacktwinError, match=cause):
        packtwin.load_model(tmp_path / "other")


def test_a_missing_model_names_the_bundled_ones():
    with pytest.raises(packtwin.PacktwinError, match="a123-lfp, bmw-i3-pack, panasonic-18650pf"):
        packtwin.load_model("a123")
