"""`packtwin report` on a state folder."""

import json
import re
import shutil
import sqlite3
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import pytest
from hypothesis import given
from hypothesis import strategies as st

import packtwin
from estimator.node.storage.state_file import Store
from packtwin.dashboard.history import tables
from packtwin.dashboard.running import run_dashboard
from packtwin.health.assessment import assess
from packtwin.health.evidence import MEANS, Evidence
from packtwin.health.from_state import snapshot
from packtwin.health.gathering import Report
from packtwin.health.page import as_html
from packtwin.health.tables import as_csv, as_json
from tests import ROOT
from tests.brokers import wait_until
from tests.estimator.owners import RATED_AH, Cell, later
from tests.packtwin.dashboard.test_history import DAY_S, START_S, running
from tests.packtwin.health.pasts import answer, past
from tests.packtwin.health.test_logs import NMC, batteries, report, used
from twin.bus.client import Bus
from twin.bus.faults import encode_faults
from twin.bus.messages import Info

VAN = "packtwin/v1/default/van"


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def discharge(dashboard, times_s):
    for time_s in times_s:
        dashboard.answer(START_S + time_s, current_a=-10.0, **answer())


def test_a_running_node_s_folder_gives_the_same_report_as_its_log(mosquitto, node_thread, tmp_path):
    log, state = later(used(Cell("nmc", 0.85), 4), START_S), tmp_path / "state"
    packtwin.write_log(tmp_path / "van.csv", log)
    [expected], stop, addresses = batteries(tmp_path / "van.csv", *NMC), threading.Event(), []

    def caught_up():
        done = report("--state-dir", state, "--json")
        found = json.loads(done.stdout)["batteries"][0] if done.exit_code == 0 else {}
        return (found.get("last_s") or 0) >= log.time_s[-3] and found

    with ThreadPoolExecutor() as pool, node_thread(mosquitto, state_dir=state, profile="600s", particles=16):
        options = {"port": 0, "state_dir": state, "ready": addresses.append}
        dashboard = pool.submit(run_dashboard, mosquitto.settings, stop, print, **options)
        try:
            wait_until(lambda: addresses)
            with Bus(mosquitto.settings) as bus:
                bus.announce(f"{VAN}/info", Info(model="nmc", series=1, capacity_ah=RATED_AH).encode())
                for row in range(len(log)):
                    fields = {"time_s": log.time_s[row], "current_a": log.current_a[row], "bms_soc": log.soc_ref[row]}
                    fields |= {"voltage_v": log.voltage_v[row], "temperature_c": log.temperature_c[row]}
                    bus.publish(f"{VAN}/telemetry", json.dumps(fields).encode())
            found = wait_until(caught_up)
        finally:
            stop.set()
            dashboard.result()
    for name in ("soh", "soh_low", "soh_high", "resistance_ohm", "cycles", "full_share", "bms_soh", "capacity_kwh"):
        assert found[name] == pytest.approx(expected[name], rel=0.02), name
    assert (found["id"], found["group"], found["soh_source"]) == ("van", "default", expected["soh_source"])


def test_a_writer_neither_waits_for_a_report_nor_makes_it_wait(tmp_path):
    with running(tmp_path) as dashboard:
        discharge(dashboard, range(0, 3601, 60))
        dashboard.archive.save()
        with closing(sqlite3.connect(tmp_path / "history.sqlite", timeout=0)) as writer:
            writer.execute("DELETE FROM summaries")  # and not committed
            assert batteries(tmp_path)[0]["cycles"] == pytest.approx(0.1, rel=1e-3)
        discharge(dashboard, range(3660, 4000, 60))
        dashboard.archive.save()  # these minutes are not yet filed
        assert batteries(tmp_path)[0]["cycles"] == pytest.approx(0.11, rel=1e-3)
        with snapshot(tmp_path / "history.sqlite", tables.FORMAT) as reading:
            before = reading.execute("SELECT count(*) FROM summaries").fetchone()
            dashboard.archive.save(file_all=True)
            assert reading.execute("SELECT count(*) FROM summaries").fetchone() == before
    assert dashboard.notes == []


def test_a_thinned_history_counts_each_hour_once_and_a_wild_time_not_at_all(tmp_path, monkeypatch):
    monkeypatch.setitem(tables.KEPT, 60, 100)
    monkeypatch.setitem(tables.KEPT, 900, 4 * 96)
    with running(tmp_path) as dashboard:
        discharge(dashboard, range(300, 6 * DAY_S, 300))
        dashboard.archive.save(file_all=True)
        discharge(dashboard, [200 * 365 * DAY_S, 6 * DAY_S])
        dashboard.send("event", {"kind": "weak_cell", "message": "Cell 2 holds 80%.", "time_s": START_S + DAY_S})
    [found] = batteries(tmp_path)
    assert (found["first_s"] - START_S, found["last_s"] - START_S) == (21_300, 6 * DAY_S)
    assert found["logged_days"] == pytest.approx(4, abs=0.25)
    assert found["cycles"] == pytest.approx(2.4 * found["logged_days"], rel=1e-3)
    assert [(fault["kind"], fault["last_s"]) for fault in found["earlier_faults"]] == [("weak_cell", START_S + DAY_S)]
    assert [finding["kind"] for finding in found["findings"]] == ["weak_cell", "silent"]


def test_a_released_folder_is_reported_on_and_left_as_it_is(tmp_path, monkeypatch):
    state, fleet = tmp_path / "state", ROOT / "tests" / "estimator" / "node" / "format_2" / "fleet"
    state.mkdir()
    shutil.copy(fleet / "state.sqlite", state)
    shutil.copy(ROOT / "tests" / "packtwin" / "dashboard" / "format_1" / "history.sqlite", state)
    before = contents(state)
    monkeypatch.chdir(tmp_path)
    (tmp_path / "packtwin.toml").write_text('state_dir = "state"')
    found = {each["id"]: each for each in batteries("--out", "r.html")}
    assert contents(state) == before
    assert [fault["message"] for fault in found.pop("van")["earlier_faults"]] == ["Cell 2."]
    released = json.loads((fleet / "after.json").read_text())
    assert {name: each["soh"] for name, each in found.items()} == pytest.approx(
        {name: each["last"]["soh"] for name, each in released.items()}, rel=1e-5
    )
    assert {each["rank"] for each in found.values()} == {None}  # that release did not say what a health rests on


@pytest.mark.parametrize("harm", ["garbage", "newer", "row"])
def test_a_history_that_cannot_be_read_is_named_and_kept_and_the_rest_is_reported(tmp_path, harm):
    shutil.copy(ROOT / "tests" / "estimator" / "node" / "format_2" / "fleet" / "state.sqlite", tmp_path)
    with running(tmp_path) as dashboard:
        discharge(dashboard, range(0, 600, 60))
    if harm == "garbage":
        (tmp_path / "history.sqlite").write_bytes(b"x" * 5000)
    else:
        with closing(sqlite3.connect(tmp_path / "history.sqlite")) as file:
            file.executescript("PRAGMA user_version = 99" if harm == "newer" else "UPDATE summaries SET summary = 7")
    before, done = contents(tmp_path), report(tmp_path, "--json")
    assert (done.exit_code, "history.sqlite" in done.stderr, contents(tmp_path) == before) == (1, True, True)
    assert len(json.loads(done.stdout)["batteries"]) > 1


def test_a_node_s_standing_faults_need_no_history_nor_an_estimate(tmp_path):
    fault = {"kind": "no_model", "severity": "warning", "since_s": None, "message": "None.", "remedy": "Name one."}
    store = Store(tmp_path, print)
    store.put(("depot", "bus"), "faults", encode_faults([fault]))
    store.put(("depot", "mended"), "faults", encode_faults([]))
    store.close()
    [found] = batteries(tmp_path, "--out", tmp_path / "r.html")
    assert (found["id"], found["soh"], found["attention"]) == ("bus", None, "act")
    assert found["faults"] == [fault | {"cell": None}]


def test_a_battery_that_was_removed_is_left_out(tmp_path):
    with running(tmp_path, now_s=time.time()) as dashboard:
        discharge(dashboard, range(0, 600, 60))
        dashboard.send("soc", None)
    assert "no battery has had an estimate" in report(tmp_path).stderr


NUMBERS = st.sampled_from([0, -1, 1e-30, 0.5, 0.9, 1, 80, 90, 100, 1e12]) | st.floats()
VALUES = NUMBERS | st.none() | st.text(max_size=3) | st.lists(NUMBERS | st.none(), max_size=3)


@given(
    st.dictionaries(st.sampled_from([*answer(), "resistance_ohm", "learning_advice"]), VALUES, max_size=2),
    st.dictionaries(st.sampled_from(["soc", "capacity_ah", "weakest_cell"]), VALUES, max_size=2),
    st.dictionaries(st.sampled_from(MEANS), st.sampled_from([0.0, -1.0, 1e-30, 1e12]), max_size=4),
)
def test_whatever_was_published_gives_a_report(fields, cells, means):
    cells = {"soc": [0.5, 0.4], "capacity_ah": [90, 91], "weakest_cell": 2} | cells
    history = past(range(0, 80 * DAY_S, 10 * DAY_S), **{"capacity_ah": 90.0} | means)
    made = Report([assess(Evidence("van", "default", answer() | fields, history, cells))] * 2, [], START_S)
    assert len(json.loads(as_json(made))["batteries"]) == len(as_csv(made).splitlines()) - 1 == 2
    assert not re.search(rb"\b(nan|inf)\b", as_html(made))
