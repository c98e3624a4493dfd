"""The fleet view: what it makes of the messages that it is given."""

import io
import json
import time
import tracemalloc

import orjson
import pytest
from hypothesis import given
from hypothesis import strategies as st
from rich.cells import cell_len
from rich.console import Console

from packtwin.fleet import view
from packtwin.fleet.history import POINTS, SPANS_S, RecentCurves
from packtwin.fleet.table import render
from packtwin.fleet.view import FleetView, Report


class Clock:
    now_s = 0.0

    def __call__(self):
        return self.now_s


@pytest.fixture
def clock():
    return Clock()


@pytest.fixture
def fleet(clock):
    return FleetView(curves=True, clock=clock)


def answer(name="van", retained=False, **fields):
    usual = {"time_s": 0, "soc": 0.5, "soc_low": 0.48, "soc_high": 0.52, "status": "ok", "deadline_met": True}
    return Report("default", name, "soc", usual | fields, retained)


def row(fleet, name="van"):
    return fleet.detail("default", name)["battery"]


def drawn(fleet, width=120, height=40):
    console = Console(file=io.StringIO(), width=width)
    console.print(render(fleet.overview(), "caption", width, height))
    return console.file.getvalue()


def test_a_silent_battery_turns_stale_and_recovers(fleet, clock):
    fleet.take(answer(stale_after_s=60))
    clock.now_s = 59
    assert row(fleet)["status"] == "ok"
    clock.now_s = 61
    assert row(fleet)["status"] == "stale"
    fleet.take(answer(time_s=61))
    assert row(fleet)["status"] == "ok"


def test_a_retained_estimate_is_as_old_as_its_node_says(fleet):
    fleet.take(answer("old", retained=True, answered_at_s=time.time() - 7200, stale_after_s=3600))
    fleet.take(answer("new", retained=True, answered_at_s=time.time(), stale_after_s=3600))
    assert (row(fleet, "old")["status"], row(fleet, "new")["status"]) == ("stale", "ok")


def test_a_miss_counts_once_though_its_message_comes_again(fleet):
    fleet.take(answer())
    fleet.take(answer(deadline_met=False))
    fleet.take(answer(deadline_met=False, status="stale"))
    fleet.take(answer(deadline_met=False, retained=True))
    assert (fleet.overview()["misses"], fleet.overview()["answers"]) == (1, 2)


def test_the_truth_shown_is_that_of_the_estimates_time(fleet):
    for time_s in range(10):
        fleet.take(Report("default", "van", "truth", {"time_s": time_s, "soc": time_s / 10}))
    fleet.take(answer(time_s=4))
    assert row(fleet)["truth"] == 0.4
    fleet.take(answer(time_s=1e6))
    assert row(fleet)["truth"] is None
    assert fleet.detail("default", "van")["truth"]["soc"] == []


def test_clearing_the_retained_estimate_removes_the_battery(fleet):
    fleet.take(answer())
    fleet.take(Report("default", "van", "soc", None))
    assert fleet.overview()["batteries"] == []


def test_a_repeated_event_is_one_entry_with_a_count(fleet):
    for name, kind in [("van", "gap"), ("bus", "gap"), ("van", "gap"), ("van", "gap")]:
        fleet.take(Report("default", name, "event", {"kind": kind, "message": "no data"}))
    assert [(event["name"], event["count"]) for event in fleet.overview()["events"]] == [("van", 3), ("bus", 1)]


def test_a_full_view_gives_up_only_silent_batteries(fleet, clock, monkeypatch):
    monkeypatch.setattr(view, "MAX_BATTERIES", 2)
    for name in "abc":
        fleet.take(answer(name))
    assert fleet.overview()["turned_away"]
    assert fleet.detail("default", "c") is None
    clock.now_s = 100
    fleet.take(answer("a"))
    fleet.take(answer("c"))
    assert {battery["name"] for battery in fleet.overview()["batteries"]} == {"a", "c"}


def test_memory_stops_growing_once_a_day_is_held(fleet):
    def run(start, end):
        for step in range(start, end):
            fleet.take(answer(time_s=30 * step, latency_ms=1.0))
            fleet.take(Report("default", "van", "truth", {"time_s": 30 * step, "soc": 0.5}))
            fleet.take(Report("default", "van", "event", {"message": str(step)}))
        return tracemalloc.get_traced_memory()[0]

    tracemalloc.start()
    try:
        assert -run(0, 5500) + run(5500, 8000) < 10_000
    finally:
        tracemalloc.stop()


@given(st.lists(st.floats(-2e5, 2e5), min_size=1, max_size=60))
def test_a_curve_runs_forward_to_its_latest_row_whatever_the_clock_does(times):
    history = RecentCurves(["value"])
    for count, time_s in enumerate(times):
        history.add(time_s, [count])
    for span_s in SPANS_S:
        curve = history.columns(span_s)
        assert curve["time_s"] == sorted(set(curve["time_s"]))
        assert curve["value"] == sorted(curve["value"])
        assert (curve["time_s"][-1], curve["value"][-1]) == (times[-1], len(times) - 1)


def test_the_whole_curve_starts_where_the_battery_did_and_has_few_points():
    history = RecentCurves(["value"])
    for time_s in range(3000):
        history.add(time_s, [time_s])
    assert history.columns()["time_s"][0] == 0
    assert history.columns(600)["time_s"][0] >= 2399
    assert POINTS / 2 <= len(history.columns()["time_s"]) <= POINTS + 2


_NAMES = ["time_s", "soc", "soc_low", "soc_high", "bms_soc", "status", "latency_ms", "kind", "message", "model"]
_NAMES += ["capacity_ah", "weakest_cell", "regime", "stale_after_s", "answered_at_s", "online", "deadline_met"]
_SCALARS = st.none() | st.booleans() | st.floats() | st.floats(0, 1) | st.integers() | st.text()
_FIELDS = st.dictionaries(st.sampled_from(_NAMES), _SCALARS | st.lists(_SCALARS, max_size=3), min_size=5)


@given(st.lists(st.tuples(st.sampled_from(["soc", "truth", "cells", "event", "info"]), _FIELDS, st.booleans())))
def test_no_fields_break_a_view(messages):
    fleet = FleetView(curves=True)
    fleet.take(answer("sound", soc=0.625))
    for kind, fields, retained in messages:
        fleet.take(Report("default", "van", kind, fields, retained))
        fleet.take_node("node", fields)
    json.dumps(fleet.overview(), allow_nan=False)
    orjson.dumps([fleet.detail("default", "van"), fleet.overview(trends=True)])
    table = drawn(fleet)
    assert "62.5" in table
    assert table.replace("\n", "").isprintable()


@pytest.mark.parametrize(
    ("source", "shown"), [("rated", "guess: 72 to 106"), ("curve", "about 91 (72 to 106)"), ("ends", "91"), ([], "91")]
)
def test_the_table_shows_a_health_as_surely_as_its_source_allows(fleet, source, shown):
    fleet.take(answer("van", soh=0.91, soh_low=0.72, soh_high=1.06, soh_source=source))
    assert drawn(fleet, 200, 50).rstrip().endswith(f"  {shown}")


def test_the_table_shows_the_deliverable_energy_and_the_power_limits(fleet):
    fleet.take(answer("van", deliverable_wh=18_250.4, discharge_limit_w=96_000, charge_limit_w=7.26))
    assert drawn(fleet, 200, 50).split()[-3:] == ["18,250", "96,000", "7.3"]


def test_markup_and_escapes_reach_the_terminal_as_text(fleet):
    fleet.take(answer("[red]:smile:"))
    fleet.take(Report("default", "van", "event", {"kind": "[/]", "message": "\x1b[2J\x9b0m\u202e[bold]x"}))
    table = drawn(fleet)
    assert "[red]:smile:" in table
    assert r"[/]: \x1b[2J\x9b0m\u202e[bold]x" in table


@pytest.mark.parametrize(("width", "height"), [(40, 12), (80, 24), (200, 50)])
def test_the_table_fits_the_terminal_and_keeps_the_battery_in_trouble(fleet, width, height):
    for number in range(500):
        fleet.take(answer(f"car-{number}", status="degraded" if number == 432 else "ok", current_a=-1, voltage_v=370))
    lines = drawn(fleet, width, height).splitlines()
    assert len(lines) < height
    assert max(map(cell_len, lines)) <= width
    assert any("car-432" in line and "degraded" in line and "50.0" in line for line in lines)
    assert "…" not in "".join(lines[3:-1])


def test_routine_events_push_no_fault_out_of_the_lists(fleet):
    fleet.take(Report("default", "van", "event", {"kind": "weak_cell", "message": "Cell 7"}))
    for number in range(200):
        fleet.take(Report("default", "van", "event", {"kind": "gap", "message": str(number)}))
    for events in (fleet.overview()["events"], fleet.detail("default", "van")["events"]):
        assert [event["message"] for event in events[:2]] == ["Cell 7", "199"]


def test_a_node_is_offline_once_its_status_is_no_longer_renewed(fleet, clock):
    fleet.take_node("garage", {"online": True})
    fleet.take(answer("van"))
    assert fleet.overview()["estimating"]
    clock.now_s = 6
    assert (fleet.overview()["estimating"], fleet.overview()["nodes"][0]["online"]) == (False, False)


def test_a_sync_for_a_mistyped_name_makes_no_battery_but_refused_telemetry_does(fleet):
    for name, what in (("hose", "sync"), ("house", "telemetry")):
        fleet.take(Report("default", name, "event", {"kind": "rejected", "message": f"{what} skipped: …"}, False))
    assert [each["name"] for each in fleet.overview()["batteries"]] == ["house"]
