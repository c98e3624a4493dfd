"""A node goes on from what released nodes left on a broker. See make_checkpoint.py."""

import json
from pathlib import Path

import pytest

from estimator.node.storage.checkpoint import decode_checkpoint
from tests.estimator.node.drives import ANSWERS, EVENTS, about, answer_at, describe, drive, send
from twin.bus.topics import topic
from twin.models.model_file import load_model, parse_model, save_model

FORMAT_1, FORMAT_2, FORMAT_3 = (Path(__file__).with_name(f"format_{number}") for number in (1, 2, 3))
TELEMETRY = topic("default", "van", "telemetry")


def retain(broker, kind, path):
    broker.publish(topic("default", "van", kind), path.read_bytes(), retain=True)


@pytest.mark.parametrize("refit", [{}, {"resistance_ohm_ah": [[[0.125]]], "noise_v": [[0.004]]}], ids=["same", "refit"])
def test_format_1_goes_on_with_its_model_or_a_refitted_one(any_broker, collect, node_thread, tmp_path, refit):
    """The checkpoint is of the first 600 samples."""
    answers, samples = collect(any_broker, ANSWERS), drive(1200)[:601]
    save_model(load_model(FORMAT_1 / "model.json").changed(**refit), tmp_path / "model.json")
    retain(any_broker, "checkpoint", FORMAT_1 / "checkpoint.msgpack")
    with node_thread(any_broker, model=str(tmp_path / "model.json")):
        send(any_broker, samples[600:])
        answer = answer_at(answers, 600)
    assert answer["samples"] == 601
    assert answer["soc"] == pytest.approx(0.9 + samples.current_a.sum() / 3600 / 2.9, abs=0.02)


def test_format_1_of_a_resized_bundled_model_keeps_its_soc_under_the_family(any_broker, collect, node_thread):
    """The first release, with this info and an initial_soc of 0.8, had taken 120 of these samples, 5 s apart."""
    answers, events = collect(any_broker, ANSWERS), collect(any_broker, EVENTS)
    describe(any_broker, model="a123-lfp", series=16, capacity_ah=280)
    retain(any_broker, "checkpoint", FORMAT_1 / "house.msgpack")
    with node_thread(any_broker):
        any_broker.publish(TELEMETRY, {"time_s": 600, "current_a": -20, "voltage_v": 52.9})
        answer = answer_at(answers, 600)
    assert (answer["model"], answer["learning"], answer["samples"]) == ("lfp", "family", 121)
    assert answer["soc"] == pytest.approx(0.8 - 20 * 600 / 3600 / 280, abs=0.01)
    assert [event["kind"] for event in about(events)] == ["family_used"]


@pytest.mark.parametrize(
    ("folder", "change"),
    [(FORMAT_2, {}), (FORMAT_3, {}), (FORMAT_3, {"hysteresis_rate": 7.0})],
    ids=["2", "3", "3 with a later version of its family"],
)
def test_a_learner_goes_on_with_its_soc_and_what_it_had_learned(
    any_broker, collect, node_thread, tmp_path, folder, change
):
    answers, events, models = (
        collect(any_broker, name) for name in (ANSWERS, EVENTS, topic("default", "van", "model"))
    )
    last = json.loads((folder / "answer.json").read_text())
    save_model(load_model(folder / "family.json").changed(**change), tmp_path / "family.json")
    for kind in ("checkpoint", "learning"):
        retain(any_broker, kind, folder / f"{kind}.msgpack")
    sample = {"time_s": last["time_s"] + 1, "current_a": last["current_a"], "voltage_v": last["voltage_v"]}
    with node_thread(any_broker, model=str(tmp_path / "family.json")):
        any_broker.publish(TELEMETRY, sample)
        answer = answer_at(answers, sample["time_s"])
    assert (answer["samples"], answer["soc"]) == (last["samples"] + 1, pytest.approx(last["soc"], abs=0.005))
    assert answer["capacity_ah"] == pytest.approx(last["capacity_ah"], rel=0.01)
    assert answer["learned_share"] == last["learned_share"] > 0
    assert (answer["learning_advice"], about(events)) == (last["learning_advice"], [])
    learning = decode_checkpoint((folder / "learning.msgpack").read_bytes(), "rbpf")[0]
    before = parse_model(learning.get("own_model", learning["model"]).tobytes())
    after = parse_model(models.wait_for(1)[-1].payload)
    assert after.room_ocv_v[20:-10] == pytest.approx(before.room_ocv_v[20:-10], abs=0.005)
