"""A user's filter in a node: its checkpoints, its failures, and that the bus can never choose one."""

import json
import pickle
import sys
from dataclasses import replace

import numpy as np
import pytest

import packtwin
from estimator.filters.comparison.custom.loading import load_filter
from estimator.node.settings import NodeSettings
from estimator.node.storage.checkpoint import decode_checkpoint, encode_checkpoint, read_label
from tests.estimator.filters.cells import LINEAR
from tests.estimator.node.desk import Desk
from tests.estimator.node.drives import (
    ANSWERS,
    EVENTS,
    MODEL,
    STATUS,
    about,
    answer_at,
    describe,
    drive,
    payloads,
    same,
    send,
    undisturbed,
)
from tests.packtwin.custom.filters import KALMAN, SOURCE, Counter, FailsWhenHot
from twin.bus.messages import Info
from twin.bus.topics import topic

SAMPLES = drive(200)
COUNTED = 0.75 + np.cumsum(SAMPLES.current_a * SAMPLES.dt_s) / 3600 / packtwin.load_model(MODEL).capacity_ah


def settings(filter, **others):
    return NodeSettings(model=MODEL, profile="600s", filter=filter, **others)


def after_restart(first, second=None, *, clean=True, change=lambda kept: kept):
    before = Desk(settings=settings(first))
    before.serve_singly(payloads(SAMPLES[:100]))
    if clean:
        before.battery.flush_checkpoint()
    after = Desk(change(before.kept), settings(second or first))
    after.serve_singly(payloads(SAMPLES[100:]))
    return before, after


def socs(desk):
    return [answer["soc"] for answer in desk.answers]


def with_saved(checkpoint, saved, filter):
    state, model = decode_checkpoint(checkpoint, filter)
    return encode_checkpoint(
        state | {"filter.saved": np.frombuffer(saved, np.uint8)}, model, filter, read_label(checkpoint)
    )


def test_a_node_hands_over_to_one_that_has_the_file_elsewhere(any_broker, node_thread, collect, folder):
    answers, status = collect(any_broker, ANSWERS), collect(any_broker, STATUS)
    with node_thread(any_broker, model=MODEL, profile="600s", filter=KALMAN):
        send(any_broker, SAMPLES[:100])
        answer_at(answers, 99)
    (folder / "own_filter.py").symlink_to(KALMAN.removesuffix(":Kalman"))
    with node_thread(any_broker, model=MODEL, profile="600s", filter="own_filter:Kalman"):
        send(any_broker, SAMPLES[100:], batch=10)
        last = answer_at(answers, 199)
    expected = undisturbed(SAMPLES, filter=load_filter(KALMAN))
    assert [last["soc"], last["soc_low"]] == same([expected.soc[-1], expected.soc_low[-1]])
    assert status.messages[0].json["filter"] == KALMAN


@pytest.mark.parametrize("clean", [True, False], ids=["stopped", "killed"])
def test_without_a_saved_state_the_next_node_starts_from_the_last_charge(clean):
    _, after = after_restart(Counter, clean=clean)
    assert (socs(after), after.events) == (same(COUNTED[100:]), [])


def test_a_filter_meets_no_made_up_sample_at_a_start_or_a_restart():
    seen = []

    class Recorder(Counter):
        def step(self, *sample):
            seen.append(sample[1])
            return super().step(*sample)

    after_restart(Recorder)
    assert seen == same(SAMPLES.current_a)


class Noisy(Counter):
    def __init__(self, model, initial_soc):
        super().__init__(model, initial_soc)
        self.random, self.walk = np.random.default_rng(0), np.zeros((1, 2))

    def step(self, *sample):
        self.walk += self.random.normal(0, 1e-3, 2)
        return 0.5 + self.walk.sum()

    def save_state(self):
        return {"random": self.random.bit_generator.state, "walk": self.walk, "unknown": np.float32("nan")}

    def restore_state(self, state):
        self.random.bit_generator.state, self.walk = state["random"], np.array(state["walk"])


def test_a_saved_state_may_hold_arrays_and_a_random_stream():
    assert socs(after_restart(Noisy)[1]) == same(undisturbed(SAMPLES, filter=load_filter(Noisy)).soc[100:])


@pytest.mark.parametrize(
    ("save", "restore", "cause"),
    [
        (lambda self: {"me": self}, lambda *_: None, "save_state returned what JSON cannot hold: a Saving"),
        (lambda _: [1], lambda *_: None, "save_state returned [1]. It must return a dictionary"),
        (lambda _: 1 / 0, lambda *_: None, "save_state raised ZeroDivisionError"),
        (lambda _: {}, lambda self, state: setattr(self, "soc", 0) or state["p"], "restore_state raised KeyError"),
    ],
)
def test_a_state_that_cannot_be_saved_or_restored_is_told_and_the_charge_goes_on(save, restore, cause):
    before, after = after_restart(type("Saving", (Counter,), {"save_state": save, "restore_state": restore}))
    assert socs(after) == same(COUNTED[100:])
    assert {event["kind"] for event in before.events + after.events} == {"filter_failed"}
    assert cause in (before.events + after.events)[0]["message"]


@pytest.mark.parametrize("saved", [b"{", b"[]", b"\xff", b"[" * 100_000], ids=range(4))
def test_a_damaged_state_is_refused(saved):
    def damage(kept):
        return kept | {"checkpoint": with_saved(kept["checkpoint"], saved, "own_filter:Kalman")}

    [event] = after_restart(KALMAN, change=damage)[1].events
    assert (event["kind"], "saved state is damaged" in event["message"]) == ("checkpoint_refused", True)


@pytest.mark.parametrize(
    ("first", "second"), [(KALMAN, Counter), (KALMAN, "coulomb"), ("coulomb", KALMAN)], ids=range(3)
)
def test_another_filter_s_checkpoint_is_refused(first, second):
    [event] = after_restart(first, second)[1].events
    assert f"made by the {first.rpartition('/')[2].replace('.py', '')} filter" in event["message"]


@pytest.mark.parametrize("info", [{"capacity_ah": 6.0}, {"model": "line", "capacity_ah": 6.0}], ids=["size", "kind"])
def test_a_new_model_gets_a_new_instance_with_the_last_charge(info, tmp_path):
    packtwin.save_model(LINEAR, tmp_path / "line.json")
    desk = Desk(settings=settings(Counter, models_dir=tmp_path))
    desk.serve_singly(payloads(SAMPLES[:100]))
    desk.battery.describe(Info(**info), (), 0.0)
    desk.serve_singly(payloads(SAMPLES[100:]))
    assert [event["kind"] for event in desk.events] == ["model_changed"]
    assert socs(desk)[-1] - socs(desk)[100] == pytest.approx(SAMPLES.current_a[101:].sum() / 3600 / 6.0)
    assert socs(desk)[100] == pytest.approx(COUNTED[99], abs=1e-3)


def test_after_a_failure_the_charge_is_counted_for_a_minute_and_the_filter_then_goes_on():
    desk, hot = Desk(settings=settings(FailsWhenHot)), np.where(SAMPLES.time_s == 50, 35.0, 25.0)
    desk.serve(payloads(replace(SAMPLES, temperature_c=hot)))
    assert socs(desk) == same(COUNTED)
    assert [answer["time_s"] for answer in desk.answers if answer["status"] == "degraded"] == list(range(50, 110))
    assert [(event["kind"], event["time_s"]) for event in desk.events] == [("filter_failed", 50)]


def test_a_filter_that_always_fails_on_one_battery_leaves_the_others_and_the_log_alone(
    any_broker, node_thread, collect
):
    answers, events, samples = collect(any_broker, ANSWERS), collect(any_broker, EVENTS), drive(600)
    with node_thread(any_broker, model=MODEL, profile="600s", filter=FailsWhenHot) as notes:
        send(any_broker, replace(samples, temperature_c=np.full(600, 35.0)), "hot")
        send(any_broker, SAMPLES)
        answer_at(answers, 599, "hot")
        answer_at(answers, 199)
    assert [answer["soc"] for answer in about(answers)] == same(COUNTED)
    assert [answer["status"] for answer in about(answers, "hot")] == ["degraded"] * 600
    assert [event["time_s"] for event in about(events, "hot")] == list(range(0, 600, 60))
    [note] = [note for note in notes if "failed" in note]
    assert note.startswith("default/hot: the filter")


class Trap:
    """Unpickling it imports the module `planted`."""

    def __reduce__(self):
        return __import__, ("planted",)


@pytest.mark.parametrize("filter", ["coulomb", KALMAN], ids=["ours", "the user's"])
def test_nothing_on_the_bus_leads_to_an_import_or_is_unpickled(filter, any_broker, node_thread, collect, folder):
    (folder / "planted.py").write_text(f"open({str(folder / 'ran')!r}, 'w').close()\n{SOURCE}")
    sys.path.insert(0, str(folder))
    trap, names = pickle.dumps(Trap()), ["planted:Fixed", f"{folder / 'planted.py'}:Fixed"]
    sound, identity = after_restart(filter)[0].kept["checkpoint"], settings(filter).filter_identity
    checkpoints = {f"named-{n}": encode_checkpoint(*decode_checkpoint(sound, identity), names[n]) for n in (0, 1)}
    checkpoints |= {"pickle": trap, "inner-pickle": with_saved(sound, trap, identity)}
    for battery, checkpoint in checkpoints.items():
        any_broker.publish(topic("default", battery, "checkpoint"), checkpoint, retain=True)
    for kind in ("learning", "shelf", "soc", "info"):
        any_broker.publish(topic("default", "pickle", kind), trap, retain=True)
    describe(any_broker, "retained", filter=names[0])
    describe(any_broker, "model", model=names[1])
    answers, events = collect(any_broker, topic("default", "live", "soc")), collect(any_broker, EVENTS)
    with node_thread(any_broker, model=MODEL, profile="600s", filter=filter):
        describe(any_broker, "live", filter=names[1])
        for battery in (*checkpoints, "retained", "model"):
            any_broker.publish(
                topic("default", battery, "telemetry"),
                json.dumps({"time_s": 100, "current_a": 0, "voltage_v": 3.7, "filter": names[0]}),
            )
        send(any_broker, SAMPLES[:5], "live")
        assert answer_at(answers, 4, "live")["soc"] == same(
            undisturbed(SAMPLES[:5], filter=load_filter(filter)).soc[-1]
        )
        refused = dict.fromkeys(checkpoints, "checkpoint_refused")
        if filter == "coulomb":
            del refused["inner-pickle"]  # it reads no such array
        for battery, kind in (
            refused | {"retained": "unknown_key", "live": "unknown_key", "model": "no_model"}
        ).items():
            events.first(lambda got, wanted=(battery, kind): (got.topic.split("/")[3], got.json["kind"]) == wanted)
    assert not (folder / "ran").exists()
    pickle.loads(trap)
    assert (folder / "ran").exists()
