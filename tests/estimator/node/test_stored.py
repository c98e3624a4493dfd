"""A node goes on from what released nodes left on a broker. See make_checkpoint.py."""

import json
from pathlib import Path

import pytest

from tests.estimator.node.drives import ANSWERS, EVENTS, about, answer_at, describe, drive, send
from twin.bus.topics import topic
from twin.models.model_file import load_model, save_model

FORMAT_1, FORMAT_2 = Path(__file__).with_name("format_1"), Path(__file__).with_name("format_2")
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


def test_format_2_goes_on_with_its_soc_and_what_it_had_learned(any_broker, collect, node_thread):
    answers, last = collect(any_broker, ANSWERS), json.loads((FORMAT_2 / "answer.json").read_text())
    for kind in ("checkpoint", "learning"):
        retain(any_broker, kind, FORMAT_2 / f"{kind}.msgpack")
    sample = {"time_s": last["time_s"] + 1, "current_a": last["current_a"], "voltage_v": last["voltage_v"]}
    with node_thread(any_broker, model=str(FORMAT_2 / "family.json")):
        any_broker.publish(TELEMETRY, sample)
        answer = answer_at(answers, sample["time_s"])
    assert (answer["samples"], answer["soc"]) == (last["samples"] + 1, pytest.approx(last["soc"], abs=0.005))
    assert answer["learned_share"] == last["learned_share"] > 0
