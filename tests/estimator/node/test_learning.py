"""Learning on a node, through a real broker and a real worker."""

import psutil
import pytest

from estimator.node import worker
from estimator.node.checkpoint import decode_checkpoint, encode_checkpoint
from estimator.node.library import Library
from estimator.node.settings import NodeSettings
from tests.brokers import start_node, wait_until
from tests.estimator.lives import FAMILY, life
from tests.estimator.node.drives import ANSWERS, EVENTS, SO_FAR, STATUS, STEADY, about, answer_at, describe, same, send
from twin.bus.messages import Info, encode_telemetry
from twin.bus.topics import topic
from twin.models.model_file import load_model, parse_model, save_model


def on(kind, battery="van"):
    return topic("default", battery, kind)


def kinds(events, battery="van"):
    return [event["kind"] for event in about(events, battery)]


def worker_of(pid=None):
    def find():
        return [child for child in psutil.Process(pid).children() if worker.__name__ in child.cmdline()]

    [only] = wait_until(find, "the worker")
    return only


def has_ended(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def step(broker, answers, row, battery="van"):
    send(broker, life()[row : row + 1], battery)
    return answer_at(answers, life().time_s[row], battery)


def leave(broker, track, battery="van", **payloads):
    """What a node leaves on the broker."""
    describe(broker, battery, **FAMILY)
    for kind, payload in ({"checkpoint": track.checkpoint(battery), "learning": track.learning()} | payloads).items():
        broker.publish(on(kind, battery), payload, retain=True)


def test_a_fast_replay_is_learned_to_its_end_and_moves_to_another_node(broker, collect, node_thread):
    answers, events, models, curves = (collect(broker, name) for name in (ANSWERS, EVENTS, on("model"), on("curve")))
    log, status = life(), collect(broker, STATUS)
    describe(broker, **FAMILY)
    with node_thread(broker, id="first", refit_share=1.0, **STEADY):
        assert step(broker, answers, 0)["learning"] == "family"
        assert not [child for child in psutil.Process().children() if worker.__name__ in child.cmdline()]
        send(broker, log[1:-2], batch=500)
        curves.first(lambda got: got.json["learned_soc"][1] - got.json["learned_soc"][0] > 0.6)
        child = worker_of()
        del status.messages[:]
        wait_until(lambda: [got.json["refits_waiting"] for got in status.messages[-2:]] == [0, 0], "the last refit")
        before = step(broker, answers, len(log) - 2)
    assert has_ended(child)
    with node_thread(broker, id="second", **STEADY):
        after = step(broker, answers, len(log) - 1)
    assert (after["node"], after["samples"], after["learning"] == "family") == ("second", len(log), False)
    assert after["learned_share"] == before["learned_share"] > 0.6
    assert after["soc"] == pytest.approx(log.soc_ref[-1], abs=0.06)
    assert parse_model(models.messages[-1].payload).spread.learned_soc == same(curves.messages[-1].json["learned_soc"])
    assert "model_learned" in kinds(events)
    assert not {"learning_lost", "refit_failed", "internal_error"} & set(kinds(events))


def test_a_node_answers_during_a_refit_and_killed_then_it_loses_nothing(mosquitto, spawn, collect, node_thread):
    answers, histories, models = (collect(mosquitto, name) for name in (ANSWERS, on("learning"), on("model")))
    describe(mosquitto, **FAMILY)
    node = start_node(spawn, mosquitto, "--profile", "600s", "--particles", 16)
    send(mosquitto, life()[:SO_FAR], batch=SO_FAR)
    child = worker_of(node.pid)
    child.suspend()  # the refit now lasts as long as the test likes
    try:
        last = step(mosquitto, answers, SO_FAR)
        histories.wait_for(1)
        node.kill()
    finally:
        child.resume()
    wait_until(lambda: has_ended(child), "the worker to end itself")
    assert (last["learning"], models.messages) == ("family", [])
    saved = decode_checkpoint(histories.messages[-1].payload, "rbpf")[0]["history.recent"]

    with node_thread(mosquitto, **STEADY):
        send(mosquitto, life()[SO_FAR + 1 : SO_FAR + 181], batch=60)  # too little to learn from alone
        models.wait_for(1)
        answer = step(mosquitto, answers, SO_FAR + 181)
    history = decode_checkpoint(histories.messages[-1].payload, "rbpf")[0]["history.recent"]
    assert history["voltage_v"][: len(saved)].tolist() == saved["voltage_v"].tolist()
    assert (answer["samples"], answer["learned_share"] > 0.2) == (SO_FAR + 182, True)
    assert answer["net_charge_ah"] == pytest.approx((life().current_a * life().dt_s)[: SO_FAR + 182].sum() / 3600)


def test_a_worker_that_dies_costs_one_refit_and_is_replaced(any_broker, collect, node_thread):
    events, models = collect(any_broker, EVENTS), collect(any_broker, on("model"))
    describe(any_broker, **FAMILY)
    with node_thread(any_broker, **STEADY) as notes:
        send(any_broker, life()[:SO_FAR], batch=SO_FAR)
        worker_of().kill()
        events.first(lambda got: got.json["kind"] == "refit_failed")
        send(any_broker, life()[SO_FAR:], batch=SO_FAR)
        assert parse_model(models.wait_for(1)[0].payload).family == "nmc"
    assert any("its process ended" in note for note in notes)


def test_what_was_left_goes_on_exactly_and_a_bad_part_costs_only_itself(any_broker, collect, node_thread, taught):
    answers, events = collect(any_broker, ANSWERS), collect(any_broker, EVENTS)
    state, share = taught.learner.learning_state(), taught.estimator.learning()["learned_share"]
    bad = {
        "missing": (b"", "does not have it"),
        "damaged": (taught.learning()[:-9], "damaged"),
        "emptied": (encode_checkpoint({}, taught.choice.lineage, "rbpf"), "damaged"),
        "foreign": (encode_checkpoint(state, "another", "rbpf"), "another model"),
    }
    for name, (payload, _) in bad.items():
        leave(any_broker, taught, name, learning=payload)
    leave(any_broker, taught)
    leave(any_broker, taught, "cold", checkpoint=b"rubbish")
    leave(any_broker, taught, "cleared", checkpoint=b"")
    cleared = collect(any_broker, on("learning", "cleared"))
    expected = taught.estimator.feed(life()[SO_FAR : SO_FAR + 1].samples()).soc[0]
    with node_thread(any_broker, **STEADY):
        found = {name: step(any_broker, answers, SO_FAR, name) for name in (*bad, "cold", "cleared", "van")}
        cleared.first(lambda got: got.payload == b"")
    assert (found["van"]["soc"], found["van"]["learned_share"], kinds(events)) == (same(expected), share, [])
    for name, (_, reason) in bad.items():
        assert (found[name]["learning"], found[name]["samples"]) == ("family", SO_FAR + 1)
        assert found[name]["soc"] == pytest.approx(expected, abs=0.02)
        assert [(event["kind"], reason in event["message"]) for event in about(events, name)] == [("learning_lost", 1)]
    assert [(found[name]["samples"], found[name]["learned_share"]) for name in ("cold", "cleared")] == [
        (1, share),
        (1, 0),
    ]
    assert "checkpoint_refused" in kinds(events, "cold")


def test_turning_learning_off_and_on_keeps_the_soc_and_what_was_learned(any_broker, collect, node_thread, taught):
    answers, models = collect(any_broker, ANSWERS), collect(any_broker, on("model"))
    leave(any_broker, taught)
    with node_thread(any_broker, **STEADY):
        found = []
        for row, learn in enumerate((None, False, True), SO_FAR):
            describe(any_broker, **FAMILY, learn=learn)
            found.append(step(any_broker, answers, row))
        models.first(lambda got: got.payload == b"")
    assert [answer["learning"] for answer in found[1:]] == ["off", found[0]["learning"]]
    assert found[2]["learned_share"] == found[0]["learned_share"] > 0
    assert found[-1]["samples"] == SO_FAR + 3
    assert [answer["soc"] for answer in found] == pytest.approx([found[0]["soc"]] * 3, abs=0.02)


def test_a_new_initial_soc_keeps_what_was_learned_and_a_log_sent_again_does_not(
    any_broker, collect, node_thread, taught
):
    answers, histories = collect(any_broker, ANSWERS), collect(any_broker, on("learning"))
    leave(any_broker, taught)
    with node_thread(any_broker, **STEADY):
        before = step(any_broker, answers, SO_FAR)
        describe(any_broker, **FAMILY, initial_soc=life().soc_ref[SO_FAR])
        told = step(any_broker, answers, SO_FAR + 1)
        any_broker.publish(on("telemetry"), encode_telemetry(life()[:1].samples(), starts_log=True))
        again = answer_at(answers, life().time_s[0])
        histories.first(lambda got: got.payload == b"")
    assert (told["samples"], told["learned_share"]) == (1, before["learned_share"])
    assert told["soc"] == pytest.approx(life().soc_ref[SO_FAR], abs=0.03)
    assert again["learning"] == "family"


def test_asking_to_learn_with_another_filter_gets_one_event(any_broker, collect, node_thread):
    answers, events = collect(any_broker, ANSWERS), collect(any_broker, EVENTS)
    with node_thread(any_broker, filter="coulomb"):
        for row, info in enumerate(({}, {"learn": True}, {"learn": True, "profile": "600s"})):
            describe(any_broker, **FAMILY, **info)
            assert step(any_broker, answers, row)["learning"] == "off"
    assert kinds(events) == ["not_learning"]


def test_a_learned_model_as_the_nodes_own_leaves_its_family_its_name(taught, tmp_path):
    save_model(taught.estimator.model, tmp_path / "sibling.json")
    library = Library(NodeSettings(model=str(tmp_path / "sibling.json")), print)
    assert library.choose(Info()).model == taught.estimator.model
    assert library.choose(Info(**FAMILY)).model == load_model("nmc").resized(series=1, capacity_ah=3.0)
