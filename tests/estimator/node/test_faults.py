"""A node through kills, restarts, silence and bad input."""

import itertools
import random
import threading

import msgpack
import pytest

from estimator.node.publishing import publisher, silence
from estimator.node.storage import checkpoint
from estimator.node.storage.checkpoint import encode_checkpoint
from estimator.pipeline import Pipeline
from tests.brokers import start_node, wait_until
from tests.estimator.node.drives import (
    ANSWERS,
    EVENTS,
    MODEL,
    STATUS,
    about,
    answer_at,
    assert_all_answered_as_if_undisturbed,
    describe,
    drive,
    payloads,
    same,
    send,
    undisturbed,
)
from tests.twin.bus.malformed import malformed
from twin.bus.client import Bus
from twin.bus.topics import topic
from twin.models.model_file import load_model

TELEMETRY, CHECKPOINT = topic("default", "van", "telemetry"), topic("default", "van", "checkpoint")


def test_a_killed_node_answers_every_sample_after_its_restart(mosquitto, spawn, collect):
    answers, samples = collect(mosquitto, ANSWERS), drive(6000, period_s=0.25)
    node = start_node(spawn, mosquitto, "--model", MODEL)
    source = threading.Thread(target=send, args=(mosquitto, samples[:4000]))
    source.start()
    answers.wait_for(500)
    node.kill()
    source.join()
    send(mosquitto, samples[4000:])  # more than Mosquitto keeps by default
    start_node(spawn, mosquitto, "--model", MODEL)
    assert_all_answered_as_if_undisturbed(answers, samples)


def test_charge_acknowledged_since_the_last_checkpoint_survives_a_kill(broker, spawn, collect):
    """Counting alone has no voltage to hide a loss, and at 5 C a second is 0.14 points."""
    answers, samples = collect(broker, ANSWERS), drive(60, c_rate=-5)
    arguments = ("--model", MODEL, "--filter", "coulomb", "--profile", "600s")
    describe(broker, initial_soc=0.9)
    node = start_node(spawn, broker, *arguments)
    send(broker, samples[:37])
    answer_at(answers, 36)
    node.kill()
    start_node(spawn, broker, *arguments)
    send(broker, samples[37:])
    last = answer_at(answers, 59)
    assert last["samples"] == 60
    assert last["soc"] == pytest.approx(undisturbed(samples, filter="coulomb", initial_soc=0.9).soc[-1], abs=1e-6)


def test_after_a_clean_stop_another_node_goes_on_exactly(broker, spawn, collect):
    answers, samples, status = collect(broker, ANSWERS), drive(200), collect(broker, STATUS)
    node = start_node(spawn, broker, "--model", MODEL, "--id", "first")
    send(broker, samples[:97])
    answer_at(answers, 96)
    assert node.stop() == 0
    status.first(lambda got: got.json == {"online": False})
    start_node(spawn, broker, "--model", MODEL, "--id", "second")
    send(broker, samples[97:])
    answer_at(answers, 199)
    assert [answer["soc"] for answer in about(answers)] == same(undisturbed(samples).soc)


def test_a_clean_restart_of_mosquitto_in_mid_stream_loses_nothing(mosquitto, spawn, collect):
    answers, samples = collect(mosquitto, ANSWERS), drive(3000, period_s=0.5)
    messages = payloads(samples)
    node = start_node(spawn, mosquitto, "--model", MODEL)
    with Bus(mosquitto.settings) as source:
        for number, payload in enumerate(messages):
            source.publish(TELEMETRY, payload)
            if number == 1500:
                mosquitto.stop()
                wait_until(lambda: not source.connected)
        mosquitto.start()
        source.flush()
    assert_all_answered_as_if_undisturbed(answers, samples)
    assert "connected again" in node.output


def test_after_the_embedded_broker_restarts_a_node_resubscribes_and_saves_again(start_broker, collect, node_thread):
    broker, samples = start_broker("embedded"), drive(20)
    with node_thread(broker, model=MODEL):
        answers = collect(broker, ANSWERS)
        send(broker, samples[:10])
        answer_at(answers, 9)
        broker.restart()
        collect(broker, CHECKPOINT).wait_for(1)
        answers = collect(broker, ANSWERS)
        send(broker, samples[10:])
        assert answer_at(answers, 19)["soc"] == same(undisturbed(samples).soc[-1])


@pytest.mark.parametrize("period_s", [3.0, 60.0, 500.0])
def test_checkpoints_are_at_most_five_minutes_of_battery_time_apart(any_broker, collect, node_thread, period_s):
    heard, samples = (
        collect(any_broker, "packtwin/v1/default/van/+"),
        drive(300, period_s=period_s, c_rate=-1 / period_s),
    )
    with node_thread(any_broker, model=MODEL):
        send(any_broker, samples)
        wait_until(lambda: sum(got.topic.endswith("soc") for got in heard.messages) == 300)
    messages = [got for got in heard.messages if got.topic.endswith(("soc", "checkpoint"))]
    pairs = itertools.pairwise(messages)  # a checkpoint goes just before its answer
    saved_s = [after.json["time_s"] for got, after in pairs if got.topic == CHECKPOINT != after.topic]
    gaps_s = [later - earlier for earlier, later in zip(saved_s, [*saved_s[1:], samples.time_s[-1]], strict=True)]
    assert saved_s[0] == 0
    assert max(gaps_s) <= max(300, period_s)
    assert len(saved_s) <= 3 + samples.time_s[-1] / 9


def test_a_damaged_or_foreign_checkpoint_gives_an_event_and_a_cold_start(broker, collect, node_thread):
    answers, events, saves = collect(broker, ANSWERS), collect(broker, EVENTS), collect(broker, CHECKPOINT)
    with node_thread(broker, model=MODEL):
        send(broker, drive(5))
        good = saves.wait_for(1)[0].payload
    bad = {
        "flipped": (good[:-50] + bytes([good[-50] ^ 1]) + good[-49:], "damaged"),
        "short": (good[:100], "damaged"),
        "text": (b"{}", "damaged"),
        "future": (msgpack.packb({"format": 4}), "format 4"),
        "foreign": (encode_checkpoint(Pipeline(load_model("bmw-i3-pack")).state(), "", "rbpf"), "another size"),
    }
    for name, (payload, _) in bad.items():
        broker.publish(topic("default", name, "checkpoint"), payload, retain=True)
    with node_thread(broker, model=MODEL):
        for name, (_, reason) in bad.items():
            send(broker, drive(5), name)
            assert answer_at(answers, 4, name)["soc"] == same(undisturbed(drive(5)).soc[-1])
            event = events.first(lambda got, name=name: f"/{name}/" in got.topic).json
            assert event["kind"] == "checkpoint_refused"
            assert reason in event["message"]


def test_a_checkpoint_too_large_for_the_broker_is_not_sent(any_broker, collect, node_thread, monkeypatch):
    monkeypatch.setattr(checkpoint, "MAX_BYTES", 100)
    heard = collect(any_broker, "packtwin/v1/default/van/+")
    with node_thread(any_broker, model=MODEL):
        send(any_broker, drive(1))
        _, event, answer = heard.wait_for(3)[:3]
    assert (event.json["kind"], answer.json["samples"]) == ("checkpoint_too_large", 1)


def test_a_silent_battery_turns_stale_even_if_its_node_has_restarted(any_broker, collect, node_thread, monkeypatch):
    answers, samples = collect(any_broker, ANSWERS), drive(3)
    monkeypatch.setattr(silence, "LOGGER_S", 1.0)
    with node_thread(any_broker, model=MODEL):
        send(any_broker, samples[:1], "parked")
        answer_at(answers, 0, "parked")
    with node_thread(any_broker, model=MODEL):
        send(any_broker, samples[:1])
        stale = answers.first(lambda got: "/van/" in got.topic and got.json["status"] == "stale").json
        assert stale == answer_at(answers, 0) | {"status": "stale", "last_status": "converging"}
        send(any_broker, samples[1:2])
        assert answer_at(answers, 1)["status"] != "stale"
        answers.first(lambda got: "/parked/" in got.topic and got.json["status"] == "stale")


def test_retained_telemetry_is_not_taken_for_a_new_sample(broker, collect, node_thread):
    answers, events = collect(broker, ANSWERS), collect(broker, EVENTS)
    broker.publish(TELEMETRY, {"time_s": 5000, "current_a": -3, "voltage_v": 3.3}, retain=True)
    with node_thread(broker, model=MODEL):
        assert "retained" in events.wait_for(1)[0].json["message"]
        send(broker, drive(1))
        assert answer_at(answers, 0)["samples"] == 1


def test_thousands_of_malformed_payloads_change_nothing_for_a_healthy_battery(broker, spawn, collect):
    answers, events, status = (collect(broker, topic_filter) for topic_filter in (ANSWERS, EVENTS, STATUS))
    node = start_node(spawn, broker, "--model", MODEL, "--max-batteries", 2)
    samples, draw = drive(300), random.Random(1)
    with Bus(broker.settings) as bus:
        for payload in payloads(samples):
            for _ in range(10):
                name = draw.choice(["van", "van", "broken", f"ghost{draw.randrange(100)}"])
                bus.publish(topic("default", name, "telemetry"), malformed(draw))
            bus.publish(TELEMETRY, payload)
        bus.flush()
    answer_at(answers, 299)
    report = status.first(lambda got: got.json["rejected"] == 3000).json
    assert node.alive
    assert [answer["soc"] for answer in about(answers)] == same(undisturbed(samples).soc)
    assert report["batteries"] == 1
    assert "internal_error" not in {got.json["kind"] for got in events.messages}
    rejections = [event for event in about(events) if event["kind"] == "rejected"]
    assert (
        publisher.EVENT_BURST
        <= len(rejections)
        <= publisher.EVENT_BURST + publisher.EVENTS_PER_S * report["uptime_s"] + 1
    )


def test_bad_info_and_a_battery_too_many_each_get_an_event(any_broker, collect, node_thread):
    answers, events = collect(any_broker, ANSWERS), collect(any_broker, EVENTS)
    with node_thread(any_broker, model=MODEL, max_batteries=1):
        describe(any_broker, initial_soc=80)
        send(any_broker, drive(2))
        assert answer_at(answers, 1)["soc"] == same(undisturbed(drive(2)).soc[-1])
        send(any_broker, drive(1), "extra")
        assert "limit of 1 batteries" in events.first(lambda got: "/extra/" in got.topic).json["message"]
    assert "initial_soc" in about(events)[0]["message"]
