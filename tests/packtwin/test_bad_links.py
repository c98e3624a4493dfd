"""Over a link that is cut and slowed, every sample arrives, or the command fails and says how many did not."""

import json
import math
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from packtwin.bridges.running import run_bridge
from packtwin.bridges.settings import BridgeSettings
from tests.brokers import wait_until
from tests.links import Link
from tests.seeds import every_seed
from twin.bus import client, connection, size_limit
from twin.bus.batches import halves
from twin.bus.client import Bus, UndeliveredError
from twin.bus.messages import decode_map, decode_telemetry, encode_telemetry
from twin.logs.log import Samples

INFO = {"model": "nmc", "series": 96, "capacity_ah": 100.0, "learn": False}


def at(kind):
    return f"packtwin/v1/default/van/{kind}"


@pytest.fixture(autouse=True)
def _quick_retries(monkeypatch):
    monkeypatch.setattr(connection, "_LONGEST_RETRY_S", 0.05)


@pytest.fixture
def link(mosquitto):
    with Link(mosquitto) as opened:
        yield opened


def write_log(folder, rows, cells=0):
    names = ["time_s", "current_a", "voltage_v", *(f"cell_{number + 1}_v" for number in range(cells))]
    lines = [",".join(names), *(f"{time_s},-20,371.2" + ",3.7" * cells for time_s in range(rows))]
    (folder / "log.csv").write_text("\n".join(lines) + "\n")
    return folder / "log.csv"


def first_seen(telemetry, of="time_s"):
    """In the order of arrival. What was sent again after a cut counts once."""
    batches = (getattr(decode_telemetry(message.payload).samples, of) for message in list(telemetry.messages))
    return list(dict.fromkeys(value for batch in batches for value in batch.tolist()))


def replay(packtwin, url, path, batch):
    return packtwin("replay", path, "--broker", url, "--id", "van", "--speed", "max", "--batch", batch, "--json")


@every_seed
def test_a_replay_delivers_every_sample_in_order(mosquitto, link, collect, packtwin, tmp_path, seed):
    telemetry = collect(mosquitto, at("telemetry"))
    link.trouble(seed, cuts=12, most_bytes=9000)
    result = replay(packtwin, link.url, write_log(tmp_path, 3000), [500, 40][seed % 2])
    assert (result.returncode, json.loads(result.stdout)["samples_sent"]) == (0, 3000)
    wait_until(lambda: len(first_seen(telemetry)) == 3000)
    assert first_seen(telemetry) == list(range(3000))
    assert link.cuts >= 6


@pytest.mark.parametrize("limit", [8192, 600])
def test_a_batch_over_the_brokers_limit_is_split(stock, collect, packtwin, tmp_path, limit):
    broker = stock(f"max_packet_size {limit}")
    telemetry = collect(broker, at("telemetry"))
    assert replay(packtwin, broker.url, write_log(tmp_path, 3000), 500).returncode == 0
    wait_until(lambda: len(first_seen(telemetry)) == 3000)
    assert first_seen(telemetry) == list(range(3000))
    assert [decode_map(message.payload).get("starts_log") for message in telemetry.messages[:2]] == [True, None]


def test_halves_say_what_the_whole_said():
    whole = Samples(np.arange(5.0), -np.arange(5.0), np.full(5, 18.0), None, np.arange(25.0).reshape(5, 5))
    first, second = map(decode_telemetry, halves(at("telemetry"), encode_telemetry(whole, 0.5)))
    assert (first.bms_soc, second.bms_soc) == (None, 0.5)
    for name in ("time_s", "current_a", "cell_voltages_v"):
        joined = np.concatenate([getattr(part.samples, name) for part in (first, second)])
        np.testing.assert_array_equal(joined, getattr(whole, name))
    assert halves(at("truth"), encode_telemetry(whole)) == halves(at("telemetry"), encode_telemetry(whole[:1])) == []


def test_a_replay_whose_single_samples_are_too_large_fails_with_their_number(stock, packtwin, tmp_path):
    result = replay(packtwin, stock("max_packet_size 2500").url, write_log(tmp_path, 1500, cells=300), 1)
    assert (result.returncode, result.stdout) == (1, "")
    assert "1,500 samples were not delivered" in result.stderr


def test_a_guessed_limit_is_tried_again_with_the_latest_retained_message(mosquitto, link, collect, monkeypatch):
    monkeypatch.setattr(size_limit, "_FIRST_TRIAL_S", 0.5)
    kept, notes = collect(mosquitto, "kept"), []
    link.set(lambda: 3000)
    with Bus(link.settings, note=notes.append) as bus:
        bus.publish("kept", b"a" * 5000, retain=True)
        wait_until(lambda: any("held back" in note for note in notes))
        bus.publish("kept", b"b" * 5000, retain=True)
        with pytest.raises(UndeliveredError):
            bus.flush(timeout_s=0.1)
        link.set(lambda: math.inf)
        bus.flush()
    assert kept.first(lambda message: message.payload == b"b" * 5000) == kept.messages[-1]


@pytest.fixture
def bridge(mosquitto, link, cleanup):
    """`report(amperes)` is one report of a logger. `finish()` stops the bridge, and raises what it raises."""
    notes, stop, thread = [], threading.Event(), cleanup.enter_context(ThreadPoolExecutor(1))
    cleanup.callback(stop.set)
    settings = BridgeSettings(id="van", bridge="battery-emulator", prefix="BE")
    running = thread.submit(run_bridge, settings, link.settings, stop, notes.append, source=mosquitto.settings)
    wait_until(lambda: any("is listening" in note for note in notes))
    logger = cleanup.enter_context(Bus(mosquitto.settings))

    def report(current_a):
        logger.publish("BE/info", json.dumps({"battery_current": current_a, "battery_voltage": 371.2}))
        logger.flush()
        stop.wait(0.02)  # reports that come within a millisecond are one

    return report, lambda: (stop.set(), running.result()), notes


@every_seed
def test_a_bridge_delivers_every_sample(mosquitto, link, bridge, collect, seed):
    (report, finish, _), telemetry = bridge, collect(mosquitto, at("telemetry"))
    link.trouble(seed, cuts=8, most_bytes=600)
    for current_a in range(1, 41):
        report(current_a)
    wait_until(lambda: len(first_seen(telemetry, "current_a")) == 40)
    finish()
    assert first_seen(telemetry, "current_a") == list(range(1, 41))
    assert link.cuts >= 4


def test_a_bridge_that_is_stopped_during_an_outage_fails_with_the_number_lost(link, bridge, monkeypatch):
    monkeypatch.setattr(client, "_FINISHING_S", 0.1)
    report, finish, notes = bridge
    link.set(lambda: 0)
    report(5)
    wait_until(lambda: any("First sample" in note for note in notes))
    with pytest.raises(UndeliveredError, match="1 sample was not delivered"):
        finish()


def drive(broker, times_s):
    broker.publish(at("telemetry"), *({"time_s": t, "current_a": -20.0, "voltage_v": 371.2} for t in times_s))


def assert_a_successor_has_it_all(broker, node_thread, answers, count):
    with node_thread(broker):
        drive(broker, [count])
        answer = answers.first(lambda message: message.json["time_s"] == count).json
    assert (answer["samples"], answer["net_charge_ah"]) == (count + 1, pytest.approx(-20 * count / 3600))


@every_seed
def test_a_node_answers_every_sample_and_hands_all_over(mosquitto, link, node_thread, collect, monkeypatch, seed):
    monkeypatch.setattr(
        "estimator.node.storage.handover.Handover.check_alone", lambda *_, **__: None
    )  # 2.5 s for each cut
    mosquitto.publish(at("info"), INFO, retain=True)
    answers = collect(mosquitto, at("soc"))
    with node_thread(link):
        link.trouble(seed, cuts=10, most_bytes=25_000)
        drive(mosquitto, range(200))
        wait_until(lambda: {message.json["time_s"] for message in list(answers.messages)} >= set(range(200)))
        link.set(lambda: math.inf)
    assert link.cuts >= 4
    assert_a_successor_has_it_all(mosquitto, node_thread, answers, 200)


def test_a_checkpoint_that_seemed_too_large_is_saved_at_a_clean_stop(
    mosquitto, link, node_thread, collect, monkeypatch
):
    monkeypatch.setattr("estimator.node.storage.handover.Handover.check_alone", lambda *_, **__: None)
    monkeypatch.setattr(size_limit, "_FIRST_TRIAL_S", 3600.0)
    mosquitto.publish(at("info"), INFO, retain=True)
    answers, checkpoints = collect(mosquitto, at("soc")), collect(mosquitto, at("checkpoint"))
    with node_thread(link) as notes:
        link.set(lambda: 5000)
        drive(mosquitto, range(2))
        wait_until(lambda: any("held back" in note for note in notes))
        link.set(lambda: math.inf)
        drive(mosquitto, range(2, 30))
        answers.first(lambda message: message.json["time_s"] == 29)
        assert not checkpoints.messages
    assert_a_successor_has_it_all(mosquitto, node_thread, answers, 30)
