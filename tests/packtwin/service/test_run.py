import contextlib
import json
import sqlite3
import urllib.request
import zlib

import psutil
import pytest

from packtwin.broker.listener import free_port
from tests.brokers import Broker, wait_until
from tests.estimator.lives import FAMILY, life
from twin.bus.client import Bus
from twin.bus.messages import encode_telemetry

SOC, TELEMETRY, MODEL = (f"packtwin/v1/default/house/{kind}" for kind in ("soc", "telemetry", "model"))


def write_config(folder, broker, battery, *, own=False):
    page = free_port()
    named = "" if own else f'broker = "{broker.url}"'
    lines = [named, 'state_dir = "state"', f"[own_broker]\nport = {broker.port}" * own, f"[dashboard]\nport = {page}"]
    lines += ["[homeassistant]", "[[battery]]", 'id = "house"', *(f"{k} = {json.dumps(v)}" for k, v in battery.items())]
    (folder / "packtwin.toml").write_text("\n".join(lines))
    return folder / "packtwin.toml", f"http://127.0.0.1:{page}"


def history(page):
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    return opener.open(f"{page}/history.csv?group=default&name=house").read().decode().splitlines()


def has_rows(path):
    with contextlib.closing(sqlite3.connect(path)) as database:
        return any(line.startswith("INSERT") for line in database.iterdump())


def test_kills_and_a_wiped_broker_cost_at_most_a_minute_and_a_clean_stop_nothing(tmp_path, spawn, collect):
    broker, samples = Broker("mosquitto", tmp_path), life().samples()
    path, page = write_config(tmp_path, broker, FAMILY, own=True)

    def start():
        return spawn("run", path).wait_for("is online").wait_for("dashboard is at"), collect(broker, SOC)

    def send(rows):
        with Bus(broker.settings) as bus:
            for first in range(rows.start, rows.stop, 50):
                bus.publish(TELEMETRY, encode_telemetry(samples[first : min(first + 50, rows.stop)]))
        return answers.first(lambda answer: answer.json["time_s"] == samples.time_s[rows.stop - 1]).json

    def on_disk():
        with contextlib.closing(sqlite3.connect(tmp_path / "state" / "state.sqlite")) as database:
            rows = database.execute("SELECT kind, payload FROM kept").fetchall()
        return {kind: zlib.decompress(payload) for kind, payload in rows}

    run, answers = start()
    assert spawn("run", path).wait_for("already running").wait() == 1
    models, count = collect(broker, MODEL), len(samples) - 100
    send(slice(0, count - 50))
    models.wait_for(1)
    before = send(slice(count - 50, count))
    wait_until(lambda: "soc" in on_disk())
    wait_until(lambda: json.loads(on_disk()["soc"])["time_s"] > before["time_s"] - 60)
    rows_before = wait_until(lambda: history(page)[1:])
    wait_until(lambda: has_rows(tmp_path / "state" / "history.sqlite"))
    for process in (*psutil.Process(run.pid).children(), run):
        process.kill()

    run, answers = start()
    after = send(slice(count, count + 1))
    assert after["samples"] - 1 >= (samples.time_s[:count] <= before["time_s"] - 60).sum()
    assert after["capacity_ah"] == pytest.approx(before["capacity_ah"], rel=0.01)
    assert after["soc"] == pytest.approx(before["soc"], abs=0.01)
    assert after["learning"] != "family"
    assert collect(broker, MODEL).wait_for(1)[0].json["spread"]["learned_soc"]
    assert history(page)[1].split(",")[:3] == rows_before[0].split(",")[:3]
    assert "from nothing" not in run.output

    before = send(slice(count + 1, count + 20))
    assert run.stop() == 0
    run, answers = start()
    assert send(slice(count + 20, count + 21))["samples"] == before["samples"] + 1


def test_it_waits_for_its_broker_and_brings_a_logger_to_home_assistant(tmp_path, spawn, collect, cleanup):
    broker = Broker("embedded", tmp_path)
    battery = {"bridge": "esphome", "prefix": "jk", "model": "lfp", "series": 16, "capacity_ah": 280}
    run = spawn("run", write_config(tmp_path, broker, battery)[0]).wait_for("node is waiting")
    cleanup.callback(broker.start().stop)
    states = collect(broker, "packtwin/homeassistant/default/house/state")
    run.wait_for("bridge is listening")

    def has_state():
        for name, value in (("total_voltage", "53.1"), ("current", "-5.5")):
            broker.publish(f"jk/sensor/{name}/state", value)
        return states.messages

    assert wait_until(has_state)[0].json["current_a"] == -5.5
