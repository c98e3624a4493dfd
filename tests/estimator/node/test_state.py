"""A node's state on disk, and what it makes of brokers that lose, withhold or refuse its retained messages."""

import contextlib
import json
import shutil
import socket
import sqlite3
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from estimator.node.batteries.track import Track
from estimator.node.models.library import Library
from estimator.node.node import Node
from estimator.node.settings import NodeSettings
from estimator.node.storage.handover import newer
from estimator.node.storage.state_file import FILE_NAME, Store
from packtwin.broker.listener import free_port
from tests.brokers import PATIENCE_S, wait_until
from twin.bus.client import Bus, BusSettings
from twin.bus.messages import Info
from twin.errors import PacktwinError

INFO = {"model": "nmc", "series": 96, "capacity_ah": 100.0}
FIXTURE = Path(__file__).parent / "format_1" / FILE_NAME


def at(battery, kind):
    return f"packtwin/v1/default/{battery}/{kind}"


def sample(time_s):
    return {"time_s": time_s, "current_a": -20.0, "voltage_v": 371.2}


def track_after(samples, **info):
    settings = NodeSettings()
    track = Track(Library(settings, print).choose(Info(**INFO | info)), settings, None)
    for time_s in range(samples):
        track.estimator.step(**sample(time_s))
    return track


class Withholding:
    """A relay to a broker which, as RabbitMQ and AWS IoT do, gives no retained message through a wildcard."""

    def __init__(self, broker):
        self._port, self.listener = broker.port, socket.create_server(("127.0.0.1", free_port()))
        self.settings = BusSettings(f"mqtt://127.0.0.1:{self.listener.getsockname()[1]}")
        threading.Thread(target=self._accept, daemon=True).start()

    def _accept(self):
        with contextlib.suppress(OSError):
            while True:
                client, named = self.listener.accept()[0], set()
                server = socket.create_connection(("127.0.0.1", self._port))
                for ends in ((client, server), (server, client)):
                    threading.Thread(target=self._relay, args=(*ends, named), daemon=True).start()

    def _relay(self, source, sink, named):
        with contextlib.suppress(OSError, IndexError), source.makefile("rb") as stream:
            while True:
                head, size, shift = stream.read(1), 0, 0
                while not shift or head[-1] & 0x80:
                    head += bytes([stream.read(1)[0]])
                    size, shift = size | (head[-1] & 0x7F) << shift, shift + 7
                body = stream.read(size)
                if head[0] == 0x82:
                    named.add(body[4:-1])
                if head[0] & 0xF1 == 0x31 and source.getpeername()[1] == self._port:
                    if (topic := body[2 : 2 + int.from_bytes(body[:2])]) not in named:
                        continue
                    named.remove(topic)
                sink.sendall(head + body)
        sink.close()


def test_a_restart_with_1500_batteries_on_a_stock_mosquitto_loses_none(stock, node_thread, collect):
    broker, names = stock(), [f"car{n}" for n in range(1500)]
    checkpoint = track_after(5, learn=False).checkpoint("car")
    with Bus(broker.settings) as bus:
        for name in names:
            bus.publish(at(name, "info"), json.dumps(INFO | {"learn": False}), retain=True)
            bus.publish(at(name, "checkpoint"), checkpoint, retain=True)
        bus.flush()
    answers = collect(broker, at("+", "soc"))
    with node_thread(broker), Bus(broker.settings) as bus:
        for first in range(0, len(names), 500):  # the broker queues no more than 1,000
            for name in names[first : first + 500]:
                bus.publish(at(name, "telemetry"), json.dumps(sample(5)))
            wait_until(lambda first=first: len({answer.topic for answer in list(answers.messages)}) >= first + 500)
    assert {answer.json["samples"] for answer in answers.messages} == {6}


def test_a_broker_that_withholds_retained_messages_from_wildcards_is_asked_by_name(mosquitto, node_thread, collect):
    mosquitto.publish(at("van", "info"), INFO, retain=True)
    mosquitto.publish(at("van", "checkpoint"), track_after(5).checkpoint("van"), retain=True)
    relay, answers, heard = Withholding(mosquitto), collect(mosquitto, at("van", "soc")), []
    with relay.listener:
        with Bus(relay.settings) as bus:
            for topic_filter in (at("+", "checkpoint"), at("van", "info")):
                bus.subscribe(topic_filter, heard.append)
            assert [message.topic for message in wait_until(lambda: heard)] == [at("van", "info")]
        with node_thread(relay):
            mosquitto.publish(at("van", "telemetry"), sample(5))
            assert answers.wait_for(1)[0].json["samples"] == 6


def test_a_node_goes_on_from_its_state_file_on_a_new_broker(start_broker, node_thread, collect, tmp_path):
    first, second = start_broker("embedded"), start_broker("embedded")
    first.publish(at("van", "info"), INFO, retain=True)
    for broker, times_s in ((first, range(30)), (second, range(30, 40))):
        answers, events = collect(broker, at("van", "soc")), collect(broker, at("van", "event"))
        with node_thread(broker, state_dir=tmp_path):
            broker.publish(at("van", "telemetry"), *map(sample, times_s))
            answer = answers.first(lambda message, last=times_s[-1]: message.json["time_s"] == last).json
        assert (events.messages, len(events.cold_starts)) == ([], broker is first)
    assert (answer["samples"], answer["soc"]) == (40, pytest.approx(track_after(40).estimator.latest()["soc"]))


def test_the_side_with_the_later_checkpoint_wins_and_the_brokers_info_always():
    old, new = (track_after(1).checkpoint("van", saved_at_s=saved_at_s) for saved_at_s in (1.0, 2.0))
    disk = {"checkpoint": new, "learning": b"disk", "info": b"disk"}
    assert newer({"checkpoint": old, "learning": b"broker", "info": b"broker"}, disk) == disk | {"info": b"broker"}
    assert newer({"checkpoint": new}, disk | {"checkpoint": old}) == disk
    assert newer({"checkpoint": b"damaged"}, disk) == disk


def test_a_state_file_of_format_1_opens_whole(any_broker, node_thread, collect, tmp_path):
    shutil.copy(FIXTURE, tmp_path)
    answers = collect(any_broker, at("van", "soc"))
    with node_thread(any_broker, state_dir=tmp_path):
        any_broker.publish(at("van", "telemetry"), sample(30))
        answer = answers.first(lambda message: message.json["time_s"] == 30).json
    assert (answer["samples"], answer["model"], answer["series"]) == (31, "nmc", 96)
    assert answer["net_charge_ah"] == pytest.approx(-20 * 30 / 3600)


@pytest.mark.parametrize("damage", ["garbage", "cut", "row"])
def test_a_damaged_state_file_is_named_and_set_aside(damage, tmp_path):
    path, notes = Path(shutil.copy(FIXTURE, tmp_path)), []
    if damage == "row":
        with contextlib.closing(sqlite3.connect(path)) as database, database:
            database.execute("UPDATE kept SET payload = x'00' WHERE kind = 'checkpoint'")
    else:
        path.write_bytes(b"garbage" * 999 if damage == "garbage" else path.read_bytes()[:9000])
    with contextlib.closing(Store(tmp_path, notes.append)) as store:
        kept = store.read(lambda _: True)
    assert "checkpoint" not in kept.get(("default", "van"), ())
    assert any(FILE_NAME in note and "damaged" in note for note in notes)
    assert len(list(tmp_path.iterdir())) == (1 if damage == "row" else 2)


def test_a_packet_that_is_too_large_is_named_and_the_node_goes_on(stock, node_thread, collect, tmp_path):
    broker = stock("max_packet_size 20000")
    broker.publish(at("van", "info"), INFO | {"learn": False}, retain=True)
    answers = collect(broker, at("van", "soc"))
    with node_thread(broker, state_dir=tmp_path) as notes:
        broker.publish(at("van", "telemetry"), *map(sample, range(40)))
        assert answers.first(lambda message: message.json["time_s"] == 39).json["samples"] == 40
    assert any("too large" in note and "checkpoint" in note for note in notes)
    assert not any("--id" in note for note in notes)


def test_a_second_node_with_the_same_id_is_refused(any_broker, node_thread):
    with node_thread(any_broker) as notes:
        with pytest.raises(PacktwinError, match="a node with the id node is running"):
            Node(any_broker.settings, NodeSettings(), print).prepare()
        assert not any("lost" in note for note in notes)


def test_a_node_that_is_displaced_by_a_namesake_does_not_come_back(mosquitto, cleanup):
    notes, stop, threads = [], threading.Event(), cleanup.enter_context(ThreadPoolExecutor(2))
    cleanup.callback(stop.set)
    nodes = [Node(mosquitto.settings, NodeSettings(), notes.append) for _ in range(2)]
    for node in nodes:
        node.prepare()  # at a time when there is no other
    first = threads.submit(nodes[0].serve, stop)
    wait_until(lambda: notes)
    second = threads.submit(nodes[1].serve, stop)
    assert "a node with the id node is running" in str(first.exception(PATIENCE_S))
    assert not second.done()


def test_a_status_that_a_power_cut_left_online_is_no_rival(any_broker, node_thread):
    status = {"online": True, "groups": None, "host": socket.gethostname()}
    any_broker.publish("packtwin/v1/_nodes/node", status, retain=True)
    with node_thread(any_broker) as notes:
        assert [note for note in notes if "is online" not in note] == []
