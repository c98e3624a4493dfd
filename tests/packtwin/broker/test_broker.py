"""`packtwin broker` as a process, and either broker on a thread."""

import contextlib
import socket
import threading
from concurrent.futures import ThreadPoolExecutor

import psutil
import pytest

from packtwin.broker import mosquitto as launcher
from packtwin.broker import saving
from packtwin.broker.listener import Listener, free_port
from packtwin.broker.mosquitto import find_mosquitto
from packtwin.broker.running import run_broker
from packtwin.broker.saved_state import backlog
from tests.brokers import PATIENCE_S, wait_until
from twin.bus.client import Bus, BusSettings
from twin.errors import PacktwinError


@contextlib.contextmanager
def on_a_thread(serve):
    """Run `serve(stop, ready)` until the block ends, and give its future."""
    stop, ready = threading.Event(), threading.Event()
    with ThreadPoolExecutor() as pool:
        future = pool.submit(serve, stop, ready.set)
        try:
            wait_until(lambda: ready.is_set() or (future.done() and future.result()), "the broker")
            yield future
        finally:
            stop.set()


@pytest.fixture
def saving_mosquitto(need, tmp_path):
    """`with saving_mosquitto(notes) as settings` runs one that keeps its database in `tmp_path`."""
    need(program := find_mosquitto(), "needs Mosquitto")

    @contextlib.contextmanager
    def start(notes):
        listener = Listener(free_port())
        with on_a_thread(lambda stop, ready: launcher.serve(program, listener, tmp_path, stop, ready, notes.append)):
            yield BusSettings(listener.url)

    return start


def send(settings, topic, payloads, retain=False):
    with Bus(settings) as bus:
        for payload in payloads:
            bus.publish(topic, payload, retain=retain)
        bus.flush()


def test_a_broker_listens_on_loopback_alone_and_stops_cleanly(broker):
    family = [psutil.Process(broker.process.pid), *psutil.Process(broker.process.pid).children()]
    sockets = [link for process in family for link in process.net_connections() if link.status == "LISTEN"]
    assert [tuple(link.laddr) for link in sockets] == [("127.0.0.1", broker.port)]
    assert broker.process.stop() == 0
    assert not any(process.is_running() for process in family)


def test_a_busy_port_is_one_plain_message(broker, packtwin):
    result = packtwin("broker", "--port", broker.port, "--temporary", *["--embedded"] * (broker.kind == "embedded"))
    assert result.returncode == 1
    assert result.stderr.count("\n") == 1
    assert "address already in use" in result.stderr


@pytest.mark.skipif(not psutil.LINUX, reason="only Linux ends a child with its parent")
def test_mosquitto_does_not_outlive_a_killed_launcher(mosquitto):
    (child,) = psutil.Process(mosquitto.process.pid).children()
    mosquitto.process.kill()

    def ended():
        try:
            return child.status() == psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return True

    assert wait_until(ended)


def test_mosquitto_keeps_retained_messages_over_a_restart(mosquitto, collect):
    mosquitto.publish("kept", "this", retain=True)
    mosquitto.restart()
    assert collect(mosquitto, "kept").wait_for(1)[0].payload == b"this"


@pytest.mark.parametrize(("flag", "said"), [("--acl-file", "Install Mosquitto"), ("--password-file", "line 1")])
def test_the_embedded_broker_refuses_what_it_cannot_enforce(packtwin, tmp_path, flag, said):
    path = tmp_path / "users"
    path.write_text("me:plain-text\n")
    result = packtwin("broker", "--embedded", "--port", free_port(), "--password-file", path, flag, path)
    assert result.returncode == 1
    assert said in result.stderr
    assert "plain-text" not in result.stderr


def test_a_fault_in_the_acl_names_the_users_file_and_not_our_copy(packtwin, need, tmp_path):
    need(find_mosquitto(), "needs Mosquitto")
    (passwords := tmp_path / "passwords").touch()
    (acl := tmp_path / "rules").write_text("nonsense here\n")
    done = packtwin("broker", "--port", free_port(), "--temporary", "--password-file", passwords, "--acl-file", acl)
    assert done.returncode == 1
    assert str(acl) in done.stderr


def test_a_running_mosquitto_saves_when_it_is_asked(saving_mosquitto, tmp_path, monkeypatch):
    monkeypatch.setattr(saving, "PERIOD_S", 0.1)
    database = tmp_path / "mosquitto.db"
    with saving_mosquitto(notes := []) as settings:
        send(settings, "kept", [b"a checkpoint"], retain=True)
        wait_until(lambda: database.exists() and b"a checkpoint" in database.read_bytes(), "a save")
    assert notes == []


def test_a_queue_slows_the_saves_and_is_kept_whole_until_its_client_returns(saving_mosquitto, tmp_path, monkeypatch):
    def saves_in_an_hour():
        pace = saving.SaveSchedule(tmp_path / "mosquitto.db", notes.append, 0)
        return sum(pace.is_due(now_s) for now_s in range(1, 3601))

    with saving_mosquitto(notes := []) as settings:
        with Bus(settings, durable_id="gone") as bus:
            bus.subscribe("samples", print)
        send(settings, "kept", [bytes(700_000)], retain=True)
        send(settings, "samples", [bytes(1000)] * 100)
    assert (saves_in_an_hour(), notes) == (120, [])  # retained messages do not count

    with saving_mosquitto(notes) as settings:
        send(settings, "samples", [bytes(1000)] * 900)
    assert 1e6 < backlog(tmp_path / "mosquitto.db").size < 1.2e6
    assert saves_in_an_hour() == 6
    [note] = notes
    assert "for 'gone'" in note
    back_at_once = saving.SaveSchedule(tmp_path / "mosquitto.db", pytest.fail, 0)
    back_at_once.see_subscriber("gone")
    assert back_at_once.is_due(saving.PERIOD_S)

    monkeypatch.setattr(saving, "PERIOD_S", 0.1)
    with saving_mosquitto(notes := []) as settings:
        wait_until(lambda: notes, "the saves to slow down")
        returned, got = Bus(settings, durable_id="gone"), []
        returned.subscribe("samples", got.append)
        with returned:
            wait_until(lambda: len(got) == 1000, "the queue")
            wait_until(lambda: backlog(tmp_path / "mosquitto.db") is None, "a save without the queue")


def test_a_damaged_database_is_named_and_set_aside(saving_mosquitto, tmp_path):
    database = tmp_path / "mosquitto.db"
    with saving_mosquitto([]) as settings:
        send(settings, "kept", [bytes(500)], retain=True)
    sound = database.read_bytes()
    wrong_inside = sound[:23] + (2).to_bytes(4) + (40).to_bytes(4) + b"\x7f" * 40  # only Mosquitto can tell
    for spoilt in (b"", b"some text, and no database", sound[:-100], sound[:60].ljust(900, b"\0"), wrong_inside):
        database.write_bytes(spoilt)
        with saving_mosquitto(notes := []) as settings:
            send(settings, "kept", [b"again"], retain=True)
        [note] = notes
        assert f"{database}: damaged" in note
        assert (tmp_path / "mosquitto.db.damaged").read_bytes() == spoilt
        assert b"again" in database.read_bytes()
        (tmp_path / "mosquitto.db.damaged").unlink()


@pytest.mark.parametrize("embedded", [False, True])
def test_a_broker_on_a_thread_drops_its_clients_and_frees_its_port_for_the_next(embedded):
    listener = Listener(free_port())

    def serve(stop, ready):
        run_broker(listener, stop, print, embedded=embedded, ready=ready)

    got = []
    with contextlib.ExitStack() as stack:
        with on_a_thread(serve) as first:
            bus = stack.enter_context(Bus(BusSettings(listener.url), note=print))
            bus.subscribe("news", got.append)
            send(bus.settings, "news", [b"first"])
            wait_until(lambda: got, "the message")
        assert first.result() is None
        wait_until(lambda: not bus.connected, "the client to be dropped")
    with on_a_thread(serve):
        send(bus.settings, "news", [b"second"])


def test_a_broker_on_a_thread_waits_for_its_port_and_tells_of_its_death(need):
    need(find_mosquitto(), "needs Mosquitto")
    listener, others = Listener(free_port()), set(psutil.Process().children())
    threading.Timer(0.2, socket.create_server((listener.host, listener.port)).close).start()
    with on_a_thread(lambda stop, ready: run_broker(listener, stop, print, ready=ready)) as future:
        [child] = set(psutil.Process().children()) - others
        child.kill()
        with pytest.raises(PacktwinError, match="Mosquitto stopped: exit status -9"):
            future.result(PATIENCE_S)
