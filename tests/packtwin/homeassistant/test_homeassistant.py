import json
import re
import time

import pytest
from hypothesis import given
from hypothesis import strategies as st
from jinja2 import StrictUndefined
from jinja2.sandbox import ImmutableSandboxedEnvironment

from packtwin.homeassistant.announcer import Announcer
from packtwin.homeassistant.discovery import STATUS_TOPIC, configurations
from tests.brokers import wait_until
from twin.bus.client import Message

SOC = "packtwin/v1/default/van/soc"
STATE = "packtwin/homeassistant/default/van/state"
ANSWER = {"soc": 0.6437, "soh": 0.912, "time_to_empty_s": 5400.0, "time_to_full_s": None, "status": "ok"}
HEALTH = ("soh", "soh_low", "soh_high", "soh_source")
ENTITIES = len(configurations("homeassistant", "default", "van"))
NAMES = st.text(st.sampled_from("ab_-5f2d é<"), min_size=1, max_size=6).filter(lambda name: name[0] != "_")


def kept(collector):
    """The last payload on each topic."""
    return {message.topic: message.payload for message in list(collector.messages)}


def retained(broker, collect):
    """All that a client would be given if it connected now."""
    newcomer = collect(broker, "#")
    broker.publish("end", "end")
    newcomer.first(lambda got: got.topic == "end")
    return [got for got in newcomer.messages if got.retained]


def shown(collector, field):
    """What Home Assistant would show for an entity, from all that has passed on its broker."""
    topics = kept(collector)
    found = [payload for topic, payload in topics.items() if topic.endswith(f"/{field}/config") and payload]
    if not found:
        return None
    entity = json.loads(found[0])
    if any(topics.get(source["topic"]) != b"online" for source in entity["availability"]):
        return "unavailable"
    template = ImmutableSandboxedEnvironment(undefined=StrictUndefined).from_string(entity["value_template"])
    return template.render(value_json=json.loads(topics[entity["state_topic"]]))


def test_entities_have_the_classes_and_units_that_home_assistant_pairs():
    entities = {topic.split("/")[-2]: entity for topic, entity in configurations("ha", "default", "van").items()}
    kinds = {
        field: (entity.get("device_class"), entity.get("unit_of_measurement")) for field, entity in entities.items()
    }
    assert kinds["soc"] == ("battery", "%")
    assert kinds["soh"] == (None, "%")
    assert kinds["time_to_empty_s"] == ("duration", "min")
    assert kinds["energy_wh"] == kinds["deliverable_wh"] == ("energy_storage", "Wh")
    assert kinds["discharge_limit_w"] == kinds["charge_limit_w"] == ("power", "W")
    assert (*kinds["charged_wh"], entities["charged_wh"]["state_class"]) == ("energy", "kWh", "total_increasing")
    assert kinds["status"] == ("enum", None)
    assert "state_class" not in entities["status"]
    assert [kind for kind, _ in kinds.values()].count("battery") == 1


@given(st.lists(st.tuples(NAMES, NAMES), min_size=2, max_size=20, unique=True))
def test_any_names_give_legal_discovery_topics_and_distinct_ids(batteries):
    entities = [entity for names in batteries for entity in configurations("homeassistant", *names).items()]
    assert all(
        re.fullmatch("homeassistant/(sensor|binary_sensor|button)/[a-zA-Z0-9_-]+/[a-zA-Z0-9_-]+/config", topic)
        for topic, _ in entities
    )
    assert len({entity["unique_id"] for _, entity in entities}) == len(entities)


def test_a_guessed_health_is_unknown_and_its_range_and_basis_are_shown(broker, spawn, collect):
    everything = collect(broker, "#")
    spawn("homeassistant", "--broker", broker.url).wait_for("Announcing")
    for health, expected in [
        ({}, ["91.2", "None", "None", "None"]),
        ({"soh_source": "rated", "soh_low": 0.72, "soh_high": 1.06}, ["None", "72.0", "106.0", "not measured yet"]),
        ({"soh_source": "curve", "soh_low": 0.85, "soh_high": 0.97}, ["91.2", "85.0", "97.0", "rough estimate"]),
        ({"soh_source": "ends", "soh_low": 0.9, "soh_high": 0.92}, ["91.2", "90.0", "92.0", "measured"]),
    ]:
        broker.publish(SOC, ANSWER | health)
        wait_until(lambda expected=expected: [shown(everything, field) for field in HEALTH] == expected, str(health))


def test_a_problem_stands_while_the_battery_is_silent_and_energy_is_counted_in_kwh(any_broker, spawn, collect):
    everything, faults = collect(any_broker, "#"), SOC.replace("soc", "faults")
    weak = {"kind": "weak_cell", "severity": "warning", "message": "Cell 7 is weak.", "remedy": "Test it."}
    any_broker.publish(faults, {"faults": [weak]}, retain=True)
    spawn("homeassistant", "--broker", any_broker.url).wait_for("Announcing")
    any_broker.publish(SOC, ANSWER | {"charged_wh": 12345.6, "discharged_wh": 0.0})
    wait_until(lambda: shown(everything, "charged_wh") == "12.346", "the counter")
    any_broker.publish(SOC, ANSWER | {"status": "stale"})
    wait_until(lambda: shown(everything, "soc") == "unavailable", "the silence")
    assert shown(everything, "problem") == "ON"
    assert json.loads(kept(everything)[STATE.replace("state", "problem")])["summary"] == "Cell 7 is weak. Test it."
    any_broker.publish(faults, {"faults": [weak | {"severity": "notice"}]})
    wait_until(lambda: shown(everything, "problem") == "OFF", "the problem's end")


def test_a_battery_is_shown_announced_again_on_a_restart_and_removed(broker, spawn, collect):
    everything = collect(broker, "#")
    announcer = spawn("homeassistant", "--broker", broker.url).wait_for("Announcing")
    broker.publish("packtwin/v1/default/junk/soc", b"\xff not JSON")
    limits = {"deliverable_wh": 8120.4, "discharge_limit_w": 5200.7, "charge_limit_w": None}
    broker.publish(SOC, ANSWER | limits, retain=True)
    wait_until(lambda: shown(everything, "soc") == "64.4", "the SoC")
    assert [shown(everything, field) for field in limits] == ["8120.0", "5201.0", "None"]
    fields = ("soh", "time_to_empty_s", "time_to_full_s", "energy_wh", "status")
    assert [shown(everything, field) for field in fields] == ["91.2", "90.0", "None", "None", "ok"]

    broker.publish("homeassistant/status", "online")
    wait_until(lambda: sum(got.topic.endswith("/config") for got in everything.messages) == 2 * ENTITIES, "a repeat")

    broker.publish(SOC, b"", retain=True)
    announcer.wait_for("Removed default/van")
    wait_until(lambda: [topic for topic, got in kept(everything).items() if "van" in topic and got] == [STATE])
    assert all(got.json for got in everything.messages if got.topic == STATE)  # a template never meets an empty payload
    assert [got for got in retained(broker, collect) if "van" in got.topic] == []


@pytest.mark.parametrize("end", ["stop", "kill"])
def test_a_battery_reaches_another_broker_until_the_announcer_ends(any_broker, start_broker, spawn, collect, end):
    home = start_broker("embedded")
    everything = collect(home, "#")
    any_broker.publish(SOC, ANSWER | {"answered_at_s": time.time(), "stale_after_s": 600}, retain=True)
    announcer = spawn("homeassistant", "--broker", any_broker.url, "--homeassistant-broker", home.url)
    wait_until(lambda: shown(everything, "soc") == "64.4", "the SoC")
    syncs, button = (
        collect(any_broker, "packtwin/v1/+/+/sync"),
        everything.first(lambda got: "/button/" in got.topic).json,
    )
    home.publish(button["command_topic"], *[button["payload_press"]] * 2)
    first, second = (got.json for got in syncs.wait_for(2))
    assert (first["soc"], second["soc"], first["id"] != second["id"]) == (1, 1, True)
    getattr(announcer, end)()
    wait_until(lambda: shown(everything, "soc") == "unavailable", "the end")


def test_an_answer_is_unavailable_once_it_is_old_even_if_its_node_has_died(cleanup, any_broker, collect):
    everything, now_s = collect(any_broker, "#"), [90_000.0]
    announcer = Announcer(any_broker.settings, "homeassistant", print, forward=True, clock=lambda: now_s[0])
    cleanup.enter_context(announcer.home)

    def expect(state, answer=None, retained=False):
        if answer:
            announcer.hear(Message(SOC, json.dumps(ANSWER | {"stale_after_s": 30} | answer).encode(), retained))
        wait_until(lambda: announcer.step() or shown(everything, "soc") == state, state)

    expect("unavailable", {"answered_at_s": 3600.0}, retained=True)
    assert STATE not in kept(everything)
    expect("50.0", {"soc": 0.5, "answered_at_s": 0.0})  # a live answer is current, whatever the node's clock says
    now_s[0] += 20  # it is repeated before Home Assistant would drop it
    wait_until(lambda: announcer.step() or sum(got.topic == STATE for got in everything.messages) == 2, "a repeat")
    # So after a power cut, a Home Assistant that starts is given no state, and one that ran on drops the last.
    left = {got.topic: got for got in retained(any_broker, collect)}
    sensors = [got.json for topic, got in left.items() if topic.startswith("homeassistant/sensor/")]
    assert {(sensor["state_topic"] in left, sensor["expire_after"]) for sensor in sensors} == {(False, 60)}
    now_s[0] += 11
    expect("unavailable")
    expect("40.0", {"soc": 0.4})
    expect("unavailable", {"soc": 0.4, "status": "stale"})


def test_no_template_fails_on_a_payload_that_is_not_json():
    environment = ImmutableSandboxedEnvironment(undefined=StrictUndefined)
    sensors = [entity for entity in configurations("ha", "default", "van").values() if "value_template" in entity]
    assert {environment.from_string(sensor["value_template"]).render(value="") for sensor in sensors} == {"None"}


def test_the_will_of_a_connection_from_before_a_power_cut_is_put_right(any_broker, spawn, collect):
    status = collect(any_broker, STATUS_TOPIC)
    spawn("homeassistant", "--broker", any_broker.url)
    status.wait_for(1)
    any_broker.publish(STATUS_TOPIC, "offline", retain=True)
    wait_until(lambda: len(status.messages) >= 3, timeout_s=45)  # sooner than it is stated again in any case
    assert [message.payload for message in status.messages] == [b"online", b"offline", b"online"]
