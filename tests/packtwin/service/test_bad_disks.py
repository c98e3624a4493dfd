"""State folders that are full, removed or used twice, and a signal that reaches the wrong thread."""

import contextlib
import json
import shutil
import signal
import sqlite3
import subprocess
import sys
import zlib

import psutil
import pytest

from estimator.node.storage.state_file import Store
from packtwin.broker.listener import free_port
from tests.brokers import PATIENCE_S, Broker, wait_until
from tests.packtwin.service.test_run import SOC, TELEMETRY, has_rows, write_config
from twin.errors import PacktwinError
from twin.storage.lock import only_copy

BATTERY = {"model": "nmc", "series": 96, "capacity_ah": 100.0, "learn": False}
linux_only = pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's limits and signals")


def answer_on_disk(folder):
    with contextlib.suppress(sqlite3.Error):
        address = f"{(folder / 'state.sqlite').as_uri()}?mode=ro"
        with contextlib.closing(sqlite3.connect(address, uri=True)) as database:
            for (payload,) in database.execute("SELECT payload FROM kept WHERE kind = 'soc'"):
                return json.loads(zlib.decompress(payload))
    return {}


@linux_only
def test_run_goes_on_from_its_state_through_a_removed_folder_and_a_full_disk(tmp_path, spawn, collect):
    import resource

    broker, state = Broker("mosquitto", tmp_path), tmp_path / "state"
    path, _ = write_config(tmp_path, broker, BATTERY, own=True)

    def start(**options):
        return spawn("run", path, **options).wait_for("is online").wait_for("dashboard is at"), collect(broker, SOC)

    def count_after(*times_s):
        broker.publish(TELEMETRY, *({"time_s": t, "current_a": -20.0, "voltage_v": 371.2} for t in times_s))
        return answers.first(lambda answer: answer.json["time_s"] == times_s[-1]).json["samples"]

    run, answers = start()
    assert count_after(*range(0, 200, 10)) == 20
    wait_until(lambda: answer_on_disk(state) and has_rows(state / "history.sqlite"))
    shutil.rmtree(state.rename(tmp_path / "removed"))
    run.wait_for("state.sqlite: it was removed").wait_for("history.sqlite: it was removed")
    assert has_rows(state / "history.sqlite")
    assert run.stop() == 0

    # No file can grow, as on a full disk.
    run, answers = start(preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (0, resource.RLIM_INFINITY)))
    assert count_after(200) == 21
    assert "not being saved" in run.output
    psutil.Process(run.pid).rlimit(resource.RLIMIT_FSIZE, (resource.RLIM_INFINITY,) * 2)
    assert count_after(*range(210, 300, 10)) == 30
    assert run.stop() == 0
    assert answer_on_disk(state)["samples"] == 30


def test_a_state_that_is_removed_just_before_the_stop_is_written_whole(tmp_path):
    key, folder = ("default", "van"), tmp_path / "state"
    with contextlib.closing(Store(folder, print)) as store:
        store.put(key, "info", b"old")
    with contextlib.closing(Store(folder, print)) as store:
        shutil.rmtree(folder)
        store.put(key, "soc", b"new")
    with contextlib.closing(Store(folder, pytest.fail)) as store:
        assert store.read(lambda _: True) == {key: {"info": b"old", "soc": b"new"}}


def test_a_lock_serves_one_copy_at_a_time_even_after_it_was_removed(tmp_path):
    path = tmp_path / "state" / "run.lock"

    def is_refused():
        try:
            with only_copy(path, "taken", print):
                return False
        except PacktwinError as error:
            return str(error) == "taken"

    with only_copy(path, "taken", print):
        assert is_refused()
        shutil.rmtree(path.parent)
        wait_until(path.exists)
        wait_until(is_refused)
    assert not is_refused()


def test_a_second_dashboard_on_one_folder_is_refused(any_broker, spawn, tmp_path):
    arguments = ("dashboard", "--broker", any_broker.url, "--state-dir", tmp_path, "--port")
    spawn(*arguments, free_port()).wait_for("http://")
    assert spawn(*arguments, free_port()).wait_for("already keeping its history").wait() == 1


@linux_only
def test_a_signal_that_reaches_another_thread_stops_the_main_one():
    program = f"""
import signal, threading
from packtwin.stopping import stop_on_signals
stop = stop_on_signals()
threading.Timer(0.2, lambda: signal.pthread_kill(threading.get_ident(), {signal.SIGTERM:d})).start()
stop.wait()
"""
    subprocess.run([sys.executable, "-c", program], check=True, timeout=PATIENCE_S)
