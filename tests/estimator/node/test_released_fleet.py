"""A node goes on from the state folder that the release of format 2 wrote, and is compared with that release."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

from estimator.node.settings import NodeSettings
from estimator.node.storage.state_file import Store
from tests.estimator.node.desk import Desk
from tests.estimator.node.drives import ANSWERS, EVENTS, answer_at, describe
from twin.bus.topics import topic

FLEET = Path(__file__).with_name("format_2") / "fleet"
AFTER = json.loads((FLEET / "after.json").read_text())
SETTINGS = NodeSettings(profile="600s")
# The release had measured the first four between the ends. During a fault it may have gone back to a guess.
SOURCES = dict.fromkeys(("lfp-ends", "lfp-fixed", "reversed", "shelved"), "ends") | {"fitted": "curve"}
LOSSES = {"learning_lost", "checkpoint_refused", "cold_start", "internal_error", "rejected"}


@pytest.fixture
def folder(tmp_path):
    shutil.copy(FLEET / "state.sqlite", tmp_path)
    return tmp_path


@pytest.fixture
def kept(folder):
    store = Store(folder, pytest.fail)
    found = store.read(lambda _: True)
    store.close()
    return {name: payloads for (_, name), payloads in found.items()}


def answer(desk, name, message):
    desk.serve([json.dumps(AFTER[name]["telemetry"][message]).encode()])
    return desk.answers[-1]


def assert_goes_on(name, found):
    expected = AFTER[name]["answers"][0]
    # On the knee, the one new voltage also says how much charge the load strands, which the release did not ask.
    assert found["soc"] == pytest.approx(expected["soc"], abs=0.02 if expected["soc"] < 0.05 else 0.015), name
    assert found["capacity_ah"] == pytest.approx(expected["capacity_ah"], rel=0.02), name
    # The release made every interval symmetric, and left out the sensor's gain and where the owner calls empty.
    width_ah, expected_ah = (one["capacity_high_ah"] - one["capacity_low_ah"] for one in (found, expected))
    assert 0.9 * expected_ah < width_ah < 1.1 * np.hypot(expected_ah, 0.07 * expected["capacity_ah"]), name
    for field in ("samples", "learning", "learning_advice"):
        assert found[field] == expected[field], (name, field)
    assert found["net_charge_ah"] == pytest.approx(expected["net_charge_ah"], abs=1e-4), name
    assert found["learned_share"] == pytest.approx(expected["learned_share"], abs=0.025), name
    assert found["soh_source"] == SOURCES.get(name, "rated"), name


@pytest.mark.parametrize("name", AFTER)
def test_each_battery_goes_on_as_the_release_would_have_and_so_does_the_next_node(kept, name):
    case = AFTER[name]
    desk = Desk(kept[name], SETTINGS, **case["info"])
    assert_goes_on(name, answer(desk, name, 0))
    desk.battery.flush_checkpoint()
    desk.battery.flush_learning(0.0)
    if case["last"]["learned_share"] and case["curve"]:  # within 5 mV and two points of the SoC
        before_v, now_v = np.array(case["curve"]), np.array(json.loads(desk.kept["curve"])["ocv_v"])
        assert ((before_v[:-4] - 0.005 < now_v[2:-2]) & (now_v[2:-2] < before_v[4:] + 0.005)).all()

    successor = Desk(kept[name] | desk.kept, SETTINGS, **case["info"])
    later, inherited = answer(desk, name, 1), answer(successor, name, 1)
    for field in ("soc", "capacity_low_ah", "learned_share", "soh_source", "samples"):
        assert inherited[field] == pytest.approx(later[field], abs=1e-9), field
    assert later["soc_low"] - 0.02 < case["true_soc"][1] < later["soc_high"] + 0.02
    assert not LOSSES & {event["kind"] for event in desk.events + successor.events}


@pytest.mark.parametrize(("name", "kind"), [("reversed", "reversed_current"), ("dead", "stuck_sensor")])
def test_a_fault_that_the_release_had_declared_still_holds(kept, name, kind):
    desk = Desk(kept[name], SETTINGS, **AFTER[name]["info"])
    assert [answer(desk, name, message)["status"] for message in (0, 1)] == ["degraded"] * 2
    assert [event["kind"] for event in desk.events] == [kind]


@pytest.mark.parametrize("name", ["lfp-ends", "nmc-full"])
def test_an_answer_that_needs_no_step_of_the_filter_has_the_source_of_the_capacity(kept, name):
    desk = Desk(kept[name], SETTINGS, **AFTER[name]["info"])
    repeated = {field: AFTER[name]["last"][field] for field in ("time_s", "current_a", "voltage_v")}
    desk.serve([json.dumps(repeated).encode()])
    assert desk.answers[-1]["soh_source"] == SOURCES.get(name, "rated")


@pytest.mark.parametrize(("name", "events"), [("nmc-new", []), ("nmc-full", ["learning_lost"])])
def test_without_its_learning_only_a_learned_model_is_missed(kept, name, events):
    desk = Desk(kept[name] | {"learning": b""}, SETTINGS, **AFTER[name]["info"])
    assert answer(desk, name, 0)["soc"] == pytest.approx(AFTER[name]["answers"][0]["soc"], abs=0.015)
    assert [event["kind"] for event in desk.events] == events


def test_a_node_takes_the_whole_folder_and_its_shelf(any_broker, collect, node_thread, folder):
    answers, events = collect(any_broker, ANSWERS), collect(any_broker, EVENTS)
    with node_thread(any_broker, state_dir=folder, profile="600s"):
        describe(any_broker, "shelved", **AFTER["shelved"]["info"])
        for name, case in AFTER.items():
            any_broker.publish(topic("default", name, "telemetry"), case["telemetry"][0])
            assert_goes_on(name, answer_at(answers, case["telemetry"][0]["time_s"], name))
    kinds = {got.json["kind"] for got in events.messages}
    assert ("state_restored" in kinds, LOSSES & kinds) == (True, set())
