"""The dashboard's history: what it keeps, what it costs the disk, and what it survives."""

import csv
import io
import json
import math
import shutil
import sqlite3
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager
from pathlib import Path

import numpy as np
import psutil
import pytest

from benchmarks import history as benchmark
from packtwin.dashboard.history import archive as archive_module
from packtwin.dashboard.history import tables
from packtwin.dashboard.history.archive import Archive
from packtwin.dashboard.history.curves import LONG_SPANS_S, detail
from packtwin.dashboard.history.export import events_csv, history_csv
from packtwin.dashboard.history.summaries import QUANTITIES
from packtwin.dashboard.running import run_dashboard
from packtwin.fleet.history import SPANS_S
from packtwin.fleet.view import FleetView, Report
from tests.brokers import wait_until
from tests.packtwin.dashboard.test_commands import get
from twin.errors import PacktwinError

VAN = ("default", "van")
DAY_S = 86_400
START_S = 20_000 * DAY_S


class Dashboard:
    """A fleet and its archive, on a clock that the test sets."""

    def __init__(self, folder, now_s=START_S):
        self.now_s, self.notes, self.fleet = now_s, [], FleetView(curves=True)
        self.archive = Archive(folder, self.notes.append, lambda: self.now_s)
        self.archive.recall(self.fleet)

    def send(self, kind, fields, retained=False):
        for taker in (self.fleet, self.archive):
            taker.take(Report(*VAN, kind, fields, retained))

    def answer(self, time_s, **fields):
        self.send("soc", {"time_s": time_s, "soc": 0.5, "soc_low": 0.48, "soc_high": 0.52, "status": "ok"} | fields)

    def shown(self, span_s):
        return detail(self.fleet, self.archive, VAN, span_s)

    def exported(self, table=history_csv, span_s=math.inf):
        return list(csv.DictReader(io.StringIO(b"".join(table(self.archive, VAN, span_s)).decode())))

    def estimates(self):
        return sum(int(row["estimates"]) for row in self.exported())


@contextmanager
def running(folder, **options):
    dashboard = Dashboard(folder, **options)
    with dashboard.archive:
        yield dashboard


def test_thinning_keeps_extremes_intervals_means_gaps_and_events(tmp_path, monkeypatch):
    monkeypatch.setitem(tables.KEPT, 60, 100)
    monkeypatch.setitem(tables.KEPT, 900, 200)
    times_s = np.r_[0 : 4 * DAY_S : 300, 304 * DAY_S : 308 * DAY_S : 300]
    currents_a = np.random.default_rng(0).normal(-3, 5, len(times_s))
    currents_a[100] = -250
    with running(tmp_path) as before:
        for place, (time_s, current_a) in enumerate(zip(times_s.tolist(), currents_a.tolist(), strict=True)):
            odd = {"soc_low": 0.1, "status": "degraded"} if place == 200 else {}
            before.answer(START_S + time_s, current_a=current_a, **odd)
            if place in (200, 201):
                before.send("event", {"kind": "stuck_sensor", "message": "Check it."})
            if place % 77 == 0:
                before.archive.save()
    with running(tmp_path) as after:
        year, rows = after.shown(LONG_SPANS_S[-1]), after.exported()
        assert after.shown(DAY_S)["events"] == []
    for curves in (year["curves"], {name: [float(row[name] or "nan") for row in rows] for name in list(rows[0])[3:]}):
        assert np.nanmin(curves["current_min_a"]) == -250
        assert np.nanmin(curves["soc_low"]) == pytest.approx(0.1)
        assert np.nansum(curves["gap_s"]) == 300 * DAY_S + 300
        assert np.count_nonzero(np.nan_to_num(curves["degraded_share"])) == 1
    assert np.isnan(year["curves"]["soc"]).sum() == 1
    assert [(event["kind"], event["count"], event["fault"]) for event in year["events"]] == [("stuck_sensor", 2, True)]
    counts = [int(row["estimates"]) for row in rows]
    assert (counts[0], counts[-1], sum(counts)) == (72, 1, len(times_s))
    assert float(rows[1]["current_a"]) == pytest.approx(currents_a[72:144].mean(), rel=1e-5)


def test_a_mean_is_over_time_and_skips_what_was_not_known(tmp_path):
    with running(tmp_path) as dashboard:
        for time_s, current_a in ((-1, 0), (39, 10), (49, None), (59, -40)):
            dashboard.answer(START_S + time_s, current_a=current_a)
        assert float(dashboard.exported()[1]["current_a"]) == (40 * 10 - 10 * 40) / 50
        assert dashboard.exported()[1]["voltage_v"] == ""


def test_an_uptime_that_starts_again_or_a_wild_time_loses_nothing(tmp_path):
    for _ in range(2):
        with running(tmp_path) as dashboard:
            for time_s in (*range(0, 600, 10), 5e7, *range(600, 1200, 10)):
                dashboard.answer(time_s)
            times_s = dashboard.shown(3600)["curves"]["time_s"]
            estimates = dashboard.estimates()
    assert estimates == 2 * 120
    assert times_s == sorted(times_s)
    assert (times_s[0], times_s[-1]) == (25, 2 * 1190 + 10)


@pytest.mark.parametrize("place", [0, 30])
def test_one_sample_dated_2099_leaves_no_trace(tmp_path, place):
    times_s = [*range(START_S, START_S + 600, 10)]
    with running(tmp_path) as dashboard:
        for time_s in (*times_s[:place], 4.08e9, *times_s[place:]):
            dashboard.answer(time_s)
        assert dashboard.fleet.detail(*VAN)["curves"]["time_s"] == times_s
        assert (dashboard.estimates(), float(dashboard.exported()[-1]["until_s"])) == (60, times_s[-1])


def test_a_cold_start_is_dated_by_the_batterys_clock_and_later_events_go_above_it(tmp_path):
    with running(tmp_path) as dashboard:
        dashboard.send("event", {"kind": "cold_start", "message": "new"})
        dashboard.answer(100)
        dashboard.send("event", {"kind": "gap", "message": "", "time_s": 900})
        dashboard.answer(900)
        events = [(event["kind"], event["time_s"]) for event in dashboard.shown(3600)["events"]]
    assert events == [("gap", 900), ("cold_start", 100)]


def test_after_a_restart_faults_and_a_degraded_status_stand_and_minute_means_are_named(tmp_path):
    fault = {"kind": "weak_cell", "severity": "warning", "since_s": 5.0, "message": "Cell 7", "remedy": "Test it."}
    with running(tmp_path) as dashboard:
        dashboard.send("faults", {"faults": [fault]})
        for time_s in range(0, 300, 10):
            dashboard.answer(time_s, status="degraded")
        assert dashboard.shown(600)["means_until_s"] is None
    with running(tmp_path) as dashboard:
        shown = dashboard.shown(600)
    assert [shown["battery"][name] for name in ("faults", "status", "degraded")] == [[fault], "stale", True]
    assert shown["means_until_s"] == 265


def test_an_estimate_that_comes_again_counts_once(tmp_path):
    with running(tmp_path) as dashboard:
        dashboard.answer(START_S, samples=1)
        dashboard.answer(START_S - 500, samples=1)
        dashboard.answer(START_S, status="stale")
    with running(tmp_path) as dashboard:
        dashboard.send("soc", {"time_s": START_S, "soc": 0.5}, retained=True)
        assert dashboard.estimates() == 1


def test_a_crash_at_any_moment_loses_under_a_minute_and_every_span_goes_on(tmp_path):
    with running(tmp_path / "live") as live:
        for second in range(1, 1500):
            live.now_s += 1
            live.answer(live.now_s)
            live.archive.maintain()
            if second % 299 == 0:
                copy = shutil.copytree(tmp_path / "live", tmp_path / str(second))
                with running(copy) as after:
                    assert second - 60 < after.estimates() <= second
    with running(copy) as after:
        after.answer(live.now_s + 200, soc=0.75)
        after.answer(live.now_s + 260, soc=0.75)
        for span_s in SPANS_S + LONG_SPANS_S:
            assert after.shown(span_s)["curves"]["soc"][-4:] == pytest.approx([0.5, math.nan, 0.75, 0.75], nan_ok=True)


def test_a_cleared_battery_is_not_listed_again_but_keeps_its_history(tmp_path):
    with running(tmp_path) as before:
        before.answer(START_S)
        before.send("soc", None)
        before.send("info", None)
    with running(tmp_path) as after:
        assert (after.fleet.overview()["batteries"], after.estimates()) == ([], 1)


def test_a_chatty_event_does_not_push_out_a_fault(tmp_path, monkeypatch):
    monkeypatch.setattr(tables, "EVENTS_OF_A_KIND", 250)
    with running(tmp_path) as before:
        before.answer(START_S)
        for count in range(400):
            before.send(
                "event", {"kind": "spike" if count else "weak_cell", "time_s": START_S + count, "message": f"{count}"}
            )
    with running(tmp_path) as after:
        assert [row["message"] for row in after.exported(events_csv)] == [f"{n}" for n in (0, *range(150, 400))]
        assert after.shown(DAY_S)["events"][0]["kind"] == "weak_cell"


@pytest.mark.skipif(not psutil.LINUX, reason="only Linux counts a process's writes to the disk")
def test_an_hour_at_1_hz_keep_within_the_days_allowance_of_writes(tmp_path, monkeypatch):
    monkeypatch.setattr(benchmark, "DAY_S", 3600)
    hour = benchmark.written_in_a_day(tmp_path / "hour", START_S)
    monkeypatch.setattr(benchmark, "DAY_S", 1)
    start_and_stop = benchmark.written_in_a_day(tmp_path / "second", START_S)
    assert start_and_stop + 24 * (hour - start_and_stop) < 25e6


@pytest.mark.parametrize("from_the_start", [False, True])
def test_a_full_disk_is_told_once_and_what_waited_is_saved_later(tmp_path, from_the_start):
    resource = pytest.importorskip("resource")
    usual = resource.getrlimit(resource.RLIMIT_FSIZE)
    with running(tmp_path) as earlier:
        earlier.answer(START_S)
    try:
        resource.setrlimit(resource.RLIMIT_FSIZE, (0, usual[1]) if from_the_start else usual)
        dashboard = Dashboard(tmp_path)
        resource.setrlimit(resource.RLIMIT_FSIZE, (0, usual[1]))
        for minute in range(1, 31):
            dashboard.answer(START_S + 60 * minute, soc=minute / 100)
            dashboard.archive.save()
        shown, trouble = dashboard.shown(DAY_S), dashboard.archive.trouble
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, usual)
    assert trouble
    assert shown["curves"]["soc"][-1] == 0.3
    with dashboard.archive:
        dashboard.archive.save()
    assert ["cannot be saved" in note for note in dashboard.notes] == [True, False]
    with running(tmp_path) as after:
        assert (after.estimates(), after.notes) == (31, [])


@pytest.mark.parametrize("statement", ["UPDATE summaries SET summary = x'00'", "UPDATE batteries SET track = x'00'"])
def test_damage_inside_a_row_sets_the_file_aside_and_the_history_goes_on(tmp_path, statement):
    with running(tmp_path) as before:
        before.answer(START_S)
    with closing(sqlite3.connect(tmp_path / "history.sqlite")) as file, file:
        file.execute(statement)
    with running(tmp_path) as hurt:
        hurt.answer(START_S + 60)
        assert hurt.shown(DAY_S)["curves"]["soc"][-1] == 0.5
    [note] = hurt.notes
    assert "history.sqlite.damaged" in note
    with running(tmp_path) as after:
        assert after.estimates() == 1


def test_a_newer_format_and_an_unusable_folder_are_refused(tmp_path):
    with closing(sqlite3.connect(tmp_path / "history.sqlite")) as file:
        file.execute(f"PRAGMA user_version = {tables.FORMAT + 1}")
    with pytest.raises(PacktwinError, match="Upgrade packtwin"):
        Archive(tmp_path, print)
    with pytest.raises(PacktwinError, match="Not a directory"):
        Archive(tmp_path / "history.sqlite" / "state", print)


def test_a_file_of_format_1_is_read_and_carried_on(tmp_path):
    """It has 25 minutes at 10 s, of which the last 5 were not yet filed. The SoC fell from 0.9 by 0.001 a sample."""
    shutil.copy(Path(__file__).with_name("format_1") / "history.sqlite", tmp_path)
    with running(tmp_path, now_s=START_S + 1500) as dashboard:
        shown = dashboard.shown(DAY_S)
        dashboard.answer(START_S + 1500)
        rows, events = dashboard.exported(), dashboard.exported(events_csv)
    assert dashboard.notes == []
    assert [shown["battery"][name] for name in ("status", "model", "soc")] == ["stale", "lfp", pytest.approx(0.751)]
    assert shown["cells"]["soc"] == [0.8, 0.7]
    assert [int(row["estimates"]) for row in rows] == [6] * 25 + [1]
    assert [float(row["soc_max"]) for row in rows[:25]] == pytest.approx([0.9 - 0.006 * n for n in range(25)])
    assert (rows[0]["utc"], rows[0]["current_a"], rows[0]["voltage_v"]) == ("2024-10-04 00:00:00", "-12.5", "52.5")
    assert [(event["kind"], event["message"]) for event in events] == [("weak_cell", "Cell 2."), ("spike", "Late.")]
    assert {row["soh_source"] for row in rows} == {""}
    with running(tmp_path, now_s=START_S + 1500) as dashboard:
        assert dashboard.exported() == rows
    with closing(sqlite3.connect(tmp_path / "history.sqlite")) as file:  # so that an older release leaves it alone
        assert file.execute("PRAGMA user_version").fetchone() == (tables.FORMAT,)


def answer_health(dashboard):
    """25 minutes at 10 s of a battery rated at 200 Ah, whose health is guessed for 605 s, and rough until 1,205 s."""
    for time_s in range(0, 1500, 10):
        source, reach = [("rated", 30), ("curve", 10), ("ends", 2)][(time_s > 605) + (time_s > 1205)]
        capacity = {"capacity_ah": 180, "capacity_low_ah": 180 - reach, "capacity_high_ah": 180 + reach}
        dashboard.answer(START_S + time_s, soh=0.9, soh_source=source, resistance_ohm=0.008, **capacity)
        if time_s == 1190:
            dashboard.archive.save(file_all=True)


@pytest.mark.parametrize("stored", [None, "format_2", "format_3"])
def test_each_minute_keeps_its_resistance_and_the_least_sure_source_of_its_health(tmp_path, stored):
    if stored:  # of `answer_health`, whose last 5 minutes were not yet filed
        shutil.copy(Path(__file__).with_name(stored) / "history.sqlite", tmp_path)
    with running(tmp_path) as dashboard:
        if not stored:
            answer_health(dashboard)
        rows, capacity = dashboard.exported(), dashboard.shown(DAY_S)["capacity"]
        dashboard.answer(START_S + 1500, resistance_ohm=0.009)
        dashboard.archive.save(file_all=True)
        ohm = dashboard.archive.summaries(VAN, 60, 0, math.inf)["mean"][:, QUANTITIES.index("resistance_ohm")]
    assert ohm == pytest.approx([math.nan if stored == "format_2" else 0.008] * 25 + [0.009], nan_ok=True)
    assert {row["degraded_share"] for row in rows} == {"0.0"}
    assert list(rows[0])[-4:] == ["degraded_share", "soh_low", "soh_high", "soh_source"]
    assert [row["soh_source"] for row in rows] == ["rated"] * 11 + ["curve"] * 10 + ["ends"] * 4
    assert [float(row["soh_low"]) for row in rows] == pytest.approx([0.75] * 11 + [0.85] * 10 + [0.89] * 4)
    assert capacity["guessed"] == [1] * 11 + [0] * 14


def test_a_restarted_dashboard_shows_batteries_that_the_broker_lacks_and_exports_them_as_text(
    any_broker, start_dashboard, tmp_path, monkeypatch
):
    def batteries(address):
        return {row["name"]: row for row in json.loads(get(address, "/_page/fleet")[1])["batteries"]}

    monkeypatch.setattr(archive_module, "SAVE_PERIOD_S", 1e9)  # so that only the clean stop saves
    stop, addresses = threading.Event(), []
    with ThreadPoolExecutor() as pool:
        options = {"port": 0, "state_dir": tmp_path, "ready": addresses.append}
        thread = pool.submit(run_dashboard, any_broker.settings, stop, print, **options)
        try:
            wait_until(lambda: addresses or (thread.done() and thread.result()), "the page")
            any_broker.publish("packtwin/v1/default/=van/event", {"kind": "@kind", "message": '=1+1,"x"'})
            estimates = [{"time_s": START_S + n, "soc": 0.5, "status": "ok", "samples": n} for n in range(100)]
            any_broker.publish("packtwin/v1/default/=van/soc", *estimates)
            wait_until(lambda: batteries(addresses[0]).get("=van", {}).get("samples") == 99, "the estimates")
        finally:
            stop.set()
    assert thread.result() is None

    dashboard = start_dashboard(any_broker, "--state-dir", tmp_path)
    address = dashboard.address
    assert [batteries(address)["=van"][name] for name in ("status", "soc")] == ["stale", 0.5]
    history, events = (
        list(csv.DictReader(io.StringIO(get(address, f"/{table}.csv?name=%3Dvan")[1].decode())))
        for table in ("history", "events")
    )
    assert [(row["battery"], row["estimates"]) for row in history] == [("'=van", "60"), ("'=van", "40")]
    assert [(row["kind"], row["message"]) for row in events] == [("'@kind", '\'=1+1,"x"')]
    assert get(address, "/static/plot.js")[0] == 200
    mapped = psutil.Process(dashboard.pid).memory_maps() if psutil.LINUX else []
    assert not any(heavy in part.path for part in mapped for heavy in ("/scipy/", "/llvmlite/"))
    assert get(address, "/history.csv?name=nobody")[0] == 404
    assert get(address, "/history.csv?name=%3Dvan&span_s=soon")[0] == 400
    assert get(address, "/history.csv?name=%3Dvan", Host="rebound.example")[0] == 403
