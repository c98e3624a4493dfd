import re
import shutil
import subprocess
import threading
from pathlib import Path

import pytest
from click.testing import CliRunner

from estimator.stops import Stops
from packtwin.cli import main
from packtwin.service.config import Config
from packtwin.service.parts import Part, run_parts
from packtwin.service.running import check_batteries
from packtwin.service.systemd import unit_for
from packtwin.service.writing import config_text
from twin.bus.client import UndeliveredError
from twin.bus.messages import Info
from twin.errors import PacktwinError

FIXTURE = Path(__file__).parent / "format_1" / "packtwin.toml"


def test_a_file_of_format_1_opens_whole():
    config = Config(FIXTURE)
    check_batteries(config)
    assert (config.bus.url, config.bus.username) == ("mqtt://127.0.0.1:1883", "packtwin")
    assert (config.state_dir, config.document.dashboard.port) == (FIXTURE.parent / "state", 8080)
    (house, no_source), (boat, source) = config.bridges
    assert (house.bridge, house.prefix, house.capacity_ah, no_source) == ("esphome", "jk", 280, None)
    assert (boat.group, boat.full_v, source.port) == ("water", 14.1, 1884)
    assert config.document.battery[2].info.model == "panasonic-18650pf"


@pytest.mark.parametrize(
    ("right", "wrong", "cause"),
    [
        ("capacity_ah = 280", "capacity = 280", "capacity_ah"),
        ("[dashboard]", "[dashbord]", "dashboard"),
        ("state_dir", "statedir", "state_dir"),
        ('"esphome"', '"esp-home"', 'Did you mean "esphome"'),
        ('"lfp"', '"lifepo4"', "no model 'lifepo4'"),
        ("capacity_ah = 280", "", "battery house: .*capacity"),
        ("capacity_ah = 280", "capacity_ah = 280\nreserve_soc = 20", "reserve_soc: .*less than or equal to 1"),
        ("capacity_ah = 280", "capacity_ah = 280\nmin_v = 3.0", "battery house: min_v is 3.0. Give the whole"),
        ("capacity_ah = 280", "capacity_ah = 280\nmin_v = 55\nmax_v = 50", "min_v must be below max_v"),
        ("format = 1", "format = 2", "its format is 2"),
        ('username = "packtwin"', 'password = "hunter2"', "password_file"),
        ('id = "bench"', 'id = "house"', "two batteries"),
        ('id = "bench"', 'id = "bench"\nprefix = "jk"', "prefix goes with a bridge"),
        ('id = "house"', 'id = "my/house"', "cannot name a battery"),
        ("[homeassistant]", "[own_broker]", "none is named"),
    ],
)
def test_a_mistake_is_refused_with_its_cause(right, wrong, cause, tmp_path):
    path = tmp_path / "packtwin.toml"
    path.write_text(FIXTURE.read_text().replace(right, wrong))
    with pytest.raises(PacktwinError, match=f"packtwin.toml.*{cause}") as refusal:
        check_batteries(Config(path))
    assert "hunter2" not in str(refusal.value)


def test_the_stops_go_from_init_s_flags_through_the_file_into_the_info(tmp_path):
    flags = "--bridge esphome --prefix jk --model lfp --series 16 --capacity-ah 280 --reserve-soc 0.2 --min-v 48"
    assert CliRunner().invoke(main, ["init", str(tmp_path / "a.toml"), *flags.split()]).exit_code == 0
    info = Config(tmp_path / "a.toml").bridges[0][0].info
    assert (info.reserve_soc, info.min_v, info.max_v) == (0.2, 48, None)


@pytest.mark.parametrize("host", ["127.0.0.1", "127.0.0.2", "::1", "localhost"])
def test_a_broker_of_its_own_needs_users_only_beyond_loopback(host, tmp_path):
    path = tmp_path / "packtwin.toml"
    path.write_text(f'format = 1\n[own_broker]\nhost = "{host}"\n')
    Config(path)
    path.write_text('format = 1\n[own_broker]\nhost = "0.0.0.0"\n')
    with pytest.raises(PacktwinError, match="needs a users_file"):
        Config(path)


@pytest.mark.parametrize("folder", ["plain", 'my "100%" $HOME'])
def test_systemd_accepts_the_unit(folder, need, tmp_path):
    need(shutil.which("systemd-analyze"), "needs systemd")
    unit = tmp_path / "packtwin.service"
    unit.write_text(unit_for(tmp_path / folder / "packtwin.toml"))
    done = subprocess.run(["systemd-analyze", "verify", unit], capture_output=True, text=True)
    assert (done.returncode, "packtwin" in done.stderr) == (0, False), done.stderr


def test_a_part_that_fails_is_started_again_and_the_last_stage_stops_first():
    stop, log, faults = threading.Event(), [], [ZeroDivisionError("a bug"), PacktwinError("no broker")]

    def failing(own_stop):
        if faults:
            raise faults.pop()
        stop.set()
        own_stop.wait()
        log.append("second")

    def steady(own_stop):
        own_stop.wait()
        log.append("first")

    run_parts([[Part("broker", steady, log.append)], [Part("node", failing, log.append)]], stop)
    assert [line.rpartition(": ")[2] for line in log] == ["no broker", "a bug", "second", "first"]


def test_samples_that_a_part_could_not_deliver_fail_the_run_once_all_have_stopped():
    stop, stopped = threading.Event(), []

    def node(own_stop):
        stop.set()
        stopped.append(own_stop.wait())

    def bridge(own_stop):
        started.set()
        own_stop.wait()
        raise UndeliveredError("the broker is away", 1, 3)

    started = threading.Event()
    with pytest.raises(PacktwinError, match="the bridge: the broker is away, and 3 samples were not delivered"):
        run_parts([[Part("node", node, print, after=started)], [Part("bridge", bridge, print)]], stop)
    assert stopped == [True]


@pytest.mark.parametrize("key", Stops._fields)
def test_each_of_an_owners_limits_goes_from_the_file_to_the_node_and_is_no_part_of_what_the_battery_is(key, tmp_path):
    path = tmp_path / "packtwin.toml"
    path.write_text(config_text({}, [{"id": "house", "model": "lfp", key: 0.5}], False, False))
    assert re.search(rf"(?m)^{key} = 0.5 +# \w", path.read_text())
    info = Config(path).document.battery[0].info
    assert getattr(info, key) == 0.5
    assert info.without_stops() == Info(model="lfp")
