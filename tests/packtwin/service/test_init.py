import contextlib
import getpass
import itertools
import json
import threading
import tomllib
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
from click.testing import CliRunner

from packtwin.cli import main
from packtwin.service.config import Config
from packtwin.service.proposal import propose
from twin.bus.client import Bus
from twin.errors import PacktwinError

JK = {"current": -5.5, "total_voltage": 52.8} | {f"cell_voltage_{n}": 3.3 for n in range(1, 17)}


@pytest.fixture
def init(tmp_path):
    def run(*arguments, answers=""):
        with contextlib.chdir(tmp_path):
            result = CliRunner().invoke(main, ["init", *map(str, arguments)], input=answers)
            path = Path("packtwin.toml")
            return result, tomllib.loads(path.read_text()) if path.exists() else None

    return run


def publish_jk(broker, readings):
    with Bus(broker.settings) as bus:
        for name, value in readings.items():
            bus.publish(f"jk/sensor/{name}/state", str(value), retain=True)
        bus.flush()


def test_a_logger_is_recognised_and_only_its_capacity_is_asked(any_broker, init):
    publish_jk(any_broker, JK)
    result, written = init("--broker", any_broker.url, "--listen", 1, answers="lots\n280 Ah\n")
    assert result.exit_code == 0, result.output
    assert "Cells in series" not in result.output
    logger = {"id": "jk", "bridge": "esphome", "prefix": "jk", "device": ""}
    assert written["battery"] == [logger | {"model": "lfp", "series": 16, "capacity_ah": 280}]
    assert (written["broker"], written["homeassistant"]) == (any_broker.url, {})


def test_a_named_battery_whose_logger_is_not_heard_is_said_to_have_none(any_broker, init):
    result, written = init("--broker", any_broker.url, "--listen", 0.5, "--id", "house", answers="lfp\n16\n280\n")
    assert result.output.index("No logger was found") < result.output.index("Its cells")
    assert "bridge" not in written["battery"][0]


def test_with_nobody_to_ask_the_missing_flag_is_named(any_broker, init):
    result, written = init("--broker", any_broker.url, "--listen", 0.2)
    assert (result.exit_code, written) == (1, None)
    assert "no logger" in result.output
    publish_jk(any_broker, {"current": 1, "total_voltage": 52.8})
    result, written = init("--broker", any_broker.url, "--listen", 1)
    assert (result.exit_code, written) == (1, None)
    assert "16, which is a guess" in result.output
    assert "--capacity-ah is needed" in result.output


def test_flags_alone_serve_and_the_password_stays_out_of_the_file(init, tmp_path):
    flags = ["--bridge", "esphome", "--prefix", 'a "b"', "--model", "lfp", "--series", 16, "--capacity-ah", 280]
    flags += ["--broker", "mqtt://me:hunter2@127.0.0.1:1"]
    result, written = init(*flags)
    assert result.exit_code == 0, result.output
    assert "hunter2" not in (tmp_path / "packtwin.toml").read_text() + result.output
    secret = tmp_path / written["password_file"]
    assert (secret.read_text(), secret.stat().st_mode & 0o777, written["username"]) == ("hunter2\n", 0o600, "me")
    assert written["battery"][0]["prefix"] == 'a "b"'
    assert "exists already" in init(*flags)[0].output
    assert init(*flags, "--force", "--full-v", 5)[1] == written


@pytest.mark.parametrize(
    ("voltage_v", "cells_v", "expected"),
    [
        (52.8, [3.3] * 16, ("lfp", True, 16, True)),
        (54.6, [3.9] * 14, ("nmc", True, 14, True)),
        (56.0, [3.5] * 16, ("nmc", False, 16, True)),
        (52.8, [3.3] * 2, ("lfp", True, 16, False)),
        (52.8, [], ("lfp", False, 16, False)),
        (13.2, [], ("lfp", False, 4, False)),
        (371.0, [], ("nmc", False, 96, False)),
        (12.6, [2.1] * 6, (None, False, 6, True)),
        (None, [], (None, False, None, False)),
    ],
)
def test_the_voltages_propose_a_family_and_a_series(voltage_v, cells_v, expected):
    assert propose(voltage_v, cells_v) == expected


def test_a_jks_full_charge_capacity_is_not_asked_for(any_broker, init):
    publish_jk(any_broker, JK | {"full_charge_capacity": 314})
    assert init("--broker", any_broker.url, "--listen", 1)[1]["battery"][0]["capacity_ah"] == 314


def test_two_bmss_on_the_same_topics_are_not_taken_for_one(any_broker, init):
    stop = threading.Event()

    def report():
        for soc in itertools.takewhile(lambda _: not stop.wait(0.1), itertools.cycle([40, 90])):
            publish_jk(any_broker, JK | {"state_of_charge": soc})

    with ThreadPoolExecutor(1) as thread:
        thread.submit(report)
        result, written = init("--broker", any_broker.url, "--capacity-ah", 280)
        stop.set()
    assert (result.exit_code, written) == (1, None)
    assert "names of their own" in result.output


def test_a_broker_that_denies_listening_to_everything_is_asked_another_way(stock, init, need, tmp_path):
    plugin = next(Path("/usr/lib").glob("*/mosquitto_dynamic_security.so"), None)
    need(plugin, "needs Mosquitto's dynamic security plugin")
    denied = [{"acltype": "subscribeLiteral", "topic": topic, "allow": False} for topic in ("#", "+/#")]  # as in EMQX
    rules = {
        "defaultACLAccess": dict.fromkeys(["publishClientSend", "publishClientReceive", "subscribe"], True),
        "roles": [{"rolename": "remote", "acls": denied}],
        "groups": [{"groupname": "all", "roles": [{"rolename": "remote"}]}],
        "anonymousGroup": "all",
    }
    (tmp_path / "rules.json").write_text(json.dumps(rules))
    broker = stock(f"user {getpass.getuser()}", f"plugin {plugin}", f"plugin_opt_config_file {tmp_path / 'rules.json'}")
    with Bus(broker.settings) as bus, pytest.raises(PacktwinError, match="may not read #"):
        bus.subscribe("#", print)
    publish_jk(broker, JK)
    assert init("--broker", broker.url, "--listen", 1, "--capacity-ah", 280)[1]["battery"][0]["series"] == 16


@pytest.mark.parametrize(("encoding", "newline"), [("utf-8", "\n"), ("utf-8-sig", "\r\n"), ("utf-16", "\r\n")])
def test_a_battery_is_added_and_no_byte_before_it_changes(encoding, newline, tmp_path):
    path, size = tmp_path / "packtwin.toml", ("--model", "lfp", "--series", "4", "--capacity-ah", "100")
    own = '# Später\n[[battery]]\nid = "house" # my\nmodel = "nmc"\ncapacity_ah = 5\n[dashboard]\nport = 81 # no end'
    path.write_bytes(before := own.replace("\n", newline).encode(encoding))

    def add(*flags):
        return CliRunner().invoke(main, ["init", str(path), "--add", *size, *flags])

    assert "two batteries have the id 'house'" in add("--id", "house").output
    assert "--no-dashboard" in add("--id", "boat", "--no-dashboard").output
    assert path.read_bytes() == before
    assert add("--id", "bötchen").exit_code == 0
    assert path.read_bytes().startswith(before)
    document = Config(path).document
    assert ([battery.id for battery in document.battery], document.dashboard.port) == (["house", "bötchen"], 81)


def test_adding_listens_on_the_files_broker_and_passes_over_the_loggers_that_it_has(any_broker, init):
    publish_jk(any_broker, JK)
    init("--broker", any_broker.url, "--capacity-ah", 280, "--listen", 1)
    assert "has every logger that was heard" in init("--add", "--listen", 1)[0].output
    for name, value in JK.items():
        any_broker.publish(f"shed/sensor/{name}/state", str(value), retain=True)
    _, document = init("--add", "--capacity-ah", 100, "--listen", 1)
    assert [(battery["id"], battery["capacity_ah"]) for battery in document["battery"]] == [("jk", 280), ("shed", 100)]
