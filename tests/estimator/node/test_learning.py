"""Learning on a node, through a real broker."""

import pytest

from estimator.node.batteries.track import Track
from estimator.node.models.library import Library
from estimator.node.settings import NodeSettings
from estimator.node.storage.checkpoint import encode_checkpoint
from tests.brokers import start_node
from tests.estimator.lives import FAMILY, life
from tests.estimator.node.drives import ANSWERS, EVENTS, SO_FAR, STATUS, STEADY, about, answer_at, describe, same, send
from twin.bus.messages import Info, encode_telemetry
from twin.bus.topics import topic
from twin.models.model_file import load_model, parse_model, save_model


def on(kind, battery="van"):
    return topic("default", battery, kind)


def kinds(events, battery="van"):
    return [event["kind"] for event in about(events, battery)]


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
    with node_thread(broker, id="first", **STEADY):
        assert step(broker, answers, 0)["learning"] == "family"
        send(broker, log[1:-2], batch=500)
        models.wait_for(1)
        before = step(broker, answers, len(log) - 2)
    curves.first(lambda got: got.json["learned_soc"][1] - got.json["learned_soc"][0] > 0.6)
    with node_thread(broker, id="second", **STEADY):
        after = step(broker, answers, len(log) - 1)
    assert (after["node"], after["samples"], after["learning"] == "family") == ("second", len(log), False)
    assert after["learned_share"] == before["learned_share"] > 0.6
    assert after["soc"] == pytest.approx(log.soc_ref[-1], abs=0.06)
    assert parse_model(models.messages[-1].payload).spread.learned_soc == same(curves.messages[-1].json["learned_soc"])
    assert kinds(events).count("model_learned") == 1
    retired = ("refits", "refits_failed", "refits_waiting", "refit_cpu_s")
    assert [status.first(lambda got: got.json["online"]).json[name] for name in retired] == [0] * 4
    assert not {"learning_lost", "internal_error"} & set(kinds(events))


def test_a_killed_node_loses_nothing_that_it_had_learned(mosquitto, spawn, collect, node_thread):
    answers, events = collect(mosquitto, ANSWERS), collect(mosquitto, EVENTS)
    describe(mosquitto, **FAMILY)
    node = start_node(spawn, mosquitto, "--profile", "600s", "--particles", 16, "--refit-share", 0.5)
    send(mosquitto, life()[:SO_FAR], batch=SO_FAR)
    last = step(mosquitto, answers, SO_FAR)
    node.kill()
    with node_thread(mosquitto, **STEADY):
        answer = step(mosquitto, answers, SO_FAR + 1)
    assert (answer["samples"], answer["learning"]) == (SO_FAR + 2, last["learning"])
    assert answer["learned_share"] == last["learned_share"] > 0.2
    assert answer["net_charge_ah"] == pytest.approx((life().current_a * life().dt_s)[: SO_FAR + 2].sum() / 3600)
    assert "learning_lost" not in kinds(events)


def test_what_was_left_goes_on_exactly_and_a_bad_part_costs_only_itself(any_broker, collect, node_thread, taught):
    answers, events = collect(any_broker, ANSWERS), collect(any_broker, EVENTS)
    state, share = taught.learner.learning_state(), taught.estimator.learning()["learned_share"]
    on_learned = Track(taught.choice, NodeSettings(**STEADY), None)
    on_learned.recall(taught.learning())
    on_learned.start_cold(None)
    on_learned.estimator.feed(life()[:SO_FAR].samples())
    bad = {
        "missing": (b"", "does not have it"),
        "damaged": (taught.learning()[:-9], "damaged"),
        "emptied": (encode_checkpoint({}, taught.choice.lineage, "rbpf"), "damaged"),
        "foreign": (encode_checkpoint(state, "another", "rbpf"), "another model"),
    }
    for name, (payload, _) in bad.items():
        leave(any_broker, taught, name, learning=payload)
        leave(any_broker, on_learned, f"{name}-own", learning=payload)
    leave(any_broker, taught)
    leave(any_broker, taught, "cold", checkpoint=b"rubbish")
    leave(any_broker, taught, "cleared", checkpoint=b"")
    cleared = collect(any_broker, on("learning", "cleared"))
    expected = taught.estimator.feed(life()[SO_FAR : SO_FAR + 1].samples()).soc[0]
    own_expected = on_learned.estimator.feed(life()[SO_FAR : SO_FAR + 1].samples()).soc[0]
    with node_thread(any_broker, **STEADY):
        names = (*bad, *(f"{name}-own" for name in bad), "cold", "cleared", "van")
        found = {name: step(any_broker, answers, SO_FAR, name) for name in names}
        cleared.first(lambda got: got.payload == b"")
    for name in ("van", *bad):  # the checkpoint holds all that these have learned
        assert (found[name]["soc"], found[name]["learned_share"], kinds(events, name)) == (same(expected), share, [])
    for name, (_, reason) in bad.items():
        own = f"{name}-own"
        assert (found[own]["learning"], found[own]["samples"]) == ("family", SO_FAR + 1)
        assert found[own]["soc"] == pytest.approx(own_expected, abs=0.01)
        assert [(event["kind"], reason in event["message"]) for event in about(events, own)] == [("learning_lost", 1)]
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
    answers, learnings = collect(any_broker, ANSWERS), collect(any_broker, on("learning"))
    leave(any_broker, taught)
    with node_thread(any_broker, **STEADY):
        before = step(any_broker, answers, SO_FAR)
        describe(any_broker, **FAMILY, initial_soc=life().soc_ref[SO_FAR])
        told = step(any_broker, answers, SO_FAR + 1)
        any_broker.publish(on("telemetry"), encode_telemetry(life()[:1].samples(), starts_log=True))
        again = answer_at(answers, life().time_s[0])
        learnings.first(lambda got: got.payload == b"")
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
    save_model(taught.estimator.own_model(), tmp_path / "sibling.json")
    library = Library(NodeSettings(model=str(tmp_path / "sibling.json")), print)
    assert library.choose(Info()).model == taught.estimator.own_model()
    assert library.choose(Info(**FAMILY)).model == load_model("nmc").resized(series=1, capacity_ah=3.0)
