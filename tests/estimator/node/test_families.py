"""Families on a node, through a real broker."""

from dataclasses import replace

import numpy as np

import packtwin
from estimator.node.models.library import Library
from estimator.node.settings import NodeSettings
from tests.brokers import start_node
from tests.estimator.logs import house
from tests.estimator.node.drives import ANSWERS, EVENTS, MODEL, about, answer_at, describe, same, send
from twin.bus.messages import Info
from twin.models.model_file import load_model, save_model

SLOW = "telematics-5s"  # so that a busy machine takes no particles away


def kinds(events, battery="van"):
    return [event["kind"] for event in about(events, battery)]


def flush(broker, events):
    """Wait until every event about earlier messages has come."""
    broker.publish("packtwin/v1/default/last/telemetry", b"rubbish")
    events.first(lambda got: "/last/" in got.topic)


def test_a_node_with_a_family_serves_each_battery_at_its_own_size(any_broker, spawn, collect):
    answers, events, log = collect(any_broker, ANSWERS), collect(any_broker, EVENTS), house(count=40)
    describe(any_broker, capacity_ah=200, full_v=14.0)
    describe(any_broker, "lead", model="other", capacity_ah=17, full_v=14.1, empty_v=10.5)
    node = start_node(spawn, any_broker, "--model", "lfp", "--capacity-ah", 100, "--profile", SLOW, "--particles", 20)
    said = {
        "van": {"model": "lfp", "capacity_ah": 200, "full_v": 14.0},
        "lead": {"model": "other", "capacity_ah": 17, "full_v": 14.1, "empty_v": 10.5},
        "plain": {"model": "lfp", "capacity_ah": 100},
    }
    for battery, options in said.items():
        send(any_broker, log, battery)
        answer, expected = answer_at(answers, 195, battery), packtwin.estimate(log, particles=20, **options)
        known_as = options["model"], 6 if battery == "lead" else 4
        assert (answer["model"], answer["series"], answer["soc"]) == (*known_as, same(expected.soc[-1]))
    flush(any_broker, events)
    assert [kinds(events, battery).count("series_inferred") for battery in said] == [1, 1, 1]
    node.wait_for("4 in series")


def test_each_lack_is_one_event_and_the_battery_starts_once_it_is_mended(any_broker, collect, node_thread):
    answers, events, log = collect(any_broker, ANSWERS), collect(any_broker, EVENTS), house(16, 20)
    with node_thread(any_broker, model="lfp"):
        for step, info in enumerate(({}, {"capacity_ah": 100}, {"capacity_ah": 100, "series": 4})):
            describe(any_broker, **info)
            send(any_broker, log[5 * step : 5 * step + 5])
        describe(any_broker, capacity_ah=100, series=16)
        send(any_broker, log[15:])
        assert answer_at(answers, 95)["samples"] == 5
        flush(any_broker, events)
    assert kinds(events) == ["no_model"] * 3
    for event, cause in zip(about(events), ("rated capacity", "could be 15, 16 or 17", "not fit 4"), strict=True):
        assert cause in event["message"]


def test_a_battery_waits_for_its_first_voltage(any_broker, collect, node_thread):
    answers, events, log = collect(any_broker, ANSWERS), collect(any_broker, EVENTS), house(count=5)
    describe(any_broker, model="LFP", capacity_ah=100)
    with node_thread(any_broker):
        send(any_broker, replace(log, voltage_v=np.r_[0.0, 0.0, 0.0, log.voltage_v[3:]]))
        assert answer_at(answers, 20)["series"] == 4
        flush(any_broker, events)
    assert kinds(events) == ["no_model", "series_inferred"]


def test_after_a_restart_a_battery_keeps_a_count_that_its_voltage_would_not_settle(any_broker, collect, node_thread):
    answers, events, log = collect(any_broker, ANSWERS), collect(any_broker, EVENTS), house(16, 40, cells=True)
    halves = log[:20], replace(log[20:], cell_voltages_v=None)
    describe(any_broker, capacity_ah=100)
    unbroken = packtwin.Estimator("lfp", capacity_ah=100, particles=20)
    for half in halves:
        with node_thread(any_broker, model="lfp", profile=SLOW, particles=20):
            send(any_broker, half)
            answer = answer_at(answers, half.time_s[-1])
        assert (answer["series"], answer["soc"]) == (16, same(unbroken.feed(half).soc[-1]))
    assert answer["samples"] == 40
    assert "checkpoint_refused" not in kinds(events)


def test_a_running_battery_that_is_given_a_family_gets_its_series_from_the_next_sample(
    any_broker, collect, node_thread
):
    answers, log = collect(any_broker, ANSWERS), house(count=3)
    with node_thread(any_broker, model=MODEL):
        for row, info in enumerate(({}, {"model": "lfp", "capacity_ah": 100}, {"model": "lfp", "capacity_ah": 90})):
            describe(any_broker, **info)
            send(any_broker, log[row : row + 1])
        found = [answer_at(answers, time_s) for time_s in log.time_s]
    assert [(got["model"], got["series"], got["samples"]) for got in found] == [
        (MODEL, 1, 1),
        ("lfp", 4, 1),
        ("lfp", 4, 2),
    ]


def test_a_resized_bundled_model_is_its_family_with_one_event_unless_learning_is_off(any_broker, collect, node_thread):
    answers, events = collect(any_broker, ANSWERS), collect(any_broker, EVENTS)
    info = {"model": "a123-lfp", "series": 4, "capacity_ah": 100}
    describe(any_broker, **info)
    describe(any_broker, "exact", learn=False, **info)
    with node_thread(any_broker):
        for battery in ("van", "exact"):
            send(any_broker, house(count=5), battery)
        describe(any_broker, profile=SLOW, **info)
        assert [answer_at(answers, 20, battery)["model"] for battery in ("van", "exact")] == ["lfp", "a123-lfp"]
        send(any_broker, house(count=6)[5:])
        answer_at(answers, 25)
        flush(any_broker, events)
    assert (kinds(events), kinds(events, "exact")) == (["family_used"], [])


def test_the_identity_changes_with_the_ends_and_not_with_the_name_or_learn():
    library = Library(NodeSettings(), print)

    def identity(model, **info):
        return library.choose(Info(model=model, series=4, capacity_ah=100, **info)).identity

    assert identity("nmc") == f"{load_model('nmc').fingerprint()} 4 100.0"
    assert identity("nmc") == identity("nca", learn=False) == identity(MODEL)
    assert len({identity("nmc", **ends) for ends in ({}, {"full_v": 16.0}, {"full_v": 16.4}, {"empty_v": 13.0})}) == 4
    assert [library.choose(Info(model="lfp", capacity_ah=9, learn=on)).learn for on in (None, False)] == [True, False]


def test_a_model_file_named_like_a_family_keeps_its_name(tmp_path):
    own = load_model(MODEL).changed(noise_v=[[0.02]])
    save_model(own, tmp_path / "nmc.json")
    for settings in (NodeSettings(models_dir=tmp_path), NodeSettings(model=str(tmp_path / "nmc.json"))):
        assert Library(settings, print).choose(Info(model="nmc")).model == own
