import json
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest

from tests.estimator.node.drives import ANSWERS, STEADY, about, answer_at, describe
from tests.estimator.owners import DAY_S, Cell, later
from tests.packtwin.transfer import house
from tests.packtwin.transfer.house import HEALTH, INFO, counted, history, live, past, tell, write, write_config
from twin.bus.client import Bus
from twin.bus.messages import encode_telemetry
from twin.logs.writing import write_log


def imported(cli, *arguments):
    return json.loads(cli("import", *arguments, "--id", "house", "--json").stdout)


def test_a_month_beside_a_live_stream_loses_no_sample_and_counts_once(
    mosquitto, node_thread, dashboard, collect, cli, tmp_path
):
    month, stream, done = past(), live(), threading.Event()
    files = [write(tmp_path / "late.csv", month[20_000:]), write(tmp_path / "early.csv", month[:20_500])]
    answers = collect(mosquitto, ANSWERS)
    describe(mosquitto, "house", **INFO)

    def keep_sending():
        """All but the last hundred are spread over the import, however long it takes."""
        with Bus(mosquitto.settings) as bus:
            for row in range(100, len(stream)):
                bus.publish("packtwin/v1/default/house/telemetry", encode_telemetry(stream[row : row + 1].samples()))
                done.wait(0.01 if row < len(stream) - 100 else None)
            bus.flush()

    with node_thread(mosquitto, **STEADY), dashboard(mosquitto, tmp_path / "state"), ThreadPoolExecutor(1) as thread:
        assert tell(mosquitto, answers, slice(100))["soh_source"] == "rated"
        sending = thread.submit(keep_sending)
        try:
            first = imported(cli, *files, "--broker", mosquitto.url)
        finally:
            done.set()
        sending.result()
        last = answer_at(answers, stream.time_s[-1], "house")
        again = imported(cli, *files, "--broker", mosquitto.url)

    assert first["samples"] == first["samples_taught"] == first["samples_added"] == len(month)
    assert (again["samples_taught"], again["samples_added"]) == (0, 0)
    assert first["after"]["soc"] == pytest.approx(first["before"]["soc"], abs=1e-3)
    assert first["after"]["samples"] == first["before"]["samples"] < len(stream)
    assert last["soh_source"] == "ends"
    assert last["soh_low"] < HEALTH < last["soh_high"] < last["soh_low"] + 0.1

    assert {answer["time_s"] for answer in about(answers, "house")} >= set(stream.time_s[100:])
    assert last["samples"] == len(stream)
    assert last["net_charge_ah"] == pytest.approx((stream.current_a * stream.dt_s).sum() / 3600)
    energy_wh = stream.current_a * stream.voltage_v * stream.dt_s / 3600
    for answer in about(answers, "house"):
        so_far = energy_wh[stream.time_s <= answer["counted_to_s"]]
        assert answer["charged_wh"] == pytest.approx(so_far.clip(min=0).sum(), rel=2e-3, abs=1e-6)
        assert answer["discharged_wh"] == pytest.approx(-so_far.clip(max=0).sum(), rel=2e-3, abs=1e-6)

    quarters = history(tmp_path / "state")[900]
    old = quarters[quarters["first_s"] < house.LIVE_S]
    assert (old["first_s"][0], old["last_s"][-1]) == (month.time_s[0], month.time_s[-1])
    assert counted(tmp_path / "state") == len(month) + 100 // 20 + len(stream) - 100


def test_a_stopped_run_takes_logs_in_any_order_and_goes_on_from_them(mosquitto, node_thread, collect, cli, tmp_path):
    days, stream = past(3), later(live(), past(3).time_s[-1] + DAY_S - house.LIVE_S)
    write_config(tmp_path)
    parts = [days[1000:2000], days[2000:3000], days[:1500], days[:3000]]
    taught = [imported(cli, write(tmp_path / "part.csv", part))["samples_taught"] for part in parts]
    assert taught == [1000, 1000, 1000, 0]
    assert counted(tmp_path / "state") == 3000

    answers = collect(mosquitto, ANSWERS)
    with node_thread(mosquitto, state_dir=tmp_path / "state", **STEADY):
        answer = tell(mosquitto, answers, slice(40), stream)
    assert answer["soh_low"] < HEALTH < answer["soh_high"] < answer["soh_low"] + 0.1
    assert answer["charged_wh"] == 0.0
    assert answer["discharged_wh"] < 0.3 * 100 * 3.3

    between = imported(cli, write(tmp_path / "between.csv", days[3000:]), write(tmp_path / "seen.csv", stream[:40]))
    assert between["samples_taught"] == len(days) - 3000


def test_logs_that_contradict_a_measured_capacity_fill_only_the_history(cli, tmp_path):
    write_config(tmp_path)
    imported(cli, write(tmp_path / "now.csv", later(past(2), 40 * DAY_S)))
    result = imported(cli, write(tmp_path / "other.csv", past(2, Cell("lfp", 1.0))))
    assert (result["samples_taught"], result["samples_added"]) == (0, len(past(2)))
    assert "it has been measured at 7" in result["declined"]


@pytest.mark.parametrize(
    ("change", "flags", "cause"),
    [
        (lambda log: later(log, -house.PAST_S), (), "it has no dates"),
        (lambda log: later(log, time.time() - house.PAST_S), (), "not all in the past"),
        (
            lambda log: replace(log, voltage_v=16 * log.voltage_v),
            ("good.csv",),
            "log.csv: its voltage is mostly about 5",
        ),
        (lambda log: log, ("--id", "barn"), "has no battery 'barn'. It has default/house"),
        (lambda log: log, ("--model", "nmc", "--capacity-ah", 5), "is described already"),
        (lambda log: log, ("--start", "yesterday"), "is not a date"),
    ],
)
def test_a_log_that_cannot_be_placed_is_refused_and_changes_nothing(change, flags, cause, cli, tmp_path):
    write_config(tmp_path)
    write_log("log.csv", change(past(1)))
    write_log("good.csv", later(past(1), -2 * DAY_S))
    assert cause in cli("import", "log.csv", "--id", "house", *flags, status=1 + ("--start" in flags)).output
    assert counted(tmp_path / "state") == 0
    assert "no estimate" in cli("backup", status=1).output


@pytest.mark.usefixtures("no_dashboard")
def test_a_new_battery_is_described_and_dated_by_flags_and_needs_no_dashboard(start_broker, node_thread, collect, cli):
    broker = start_broker("embedded")
    write_log("log.csv", later(past(1), -house.PAST_S))
    flags = ("log.csv", "--broker", broker.url, "--start", "2024-07-01T12:00", "--time-zone", "Europe/Berlin")
    assert "no node has answered" in cli("import", *flags, "--id", "house", "--wait-s", 0.1, status=1).output
    with node_thread(broker, **STEADY):
        assert "no model" in cli("import", *flags, "--id", "house", status=1).output
        result = imported(cli, *flags, "--model", "lfp", "--capacity-ah", 100)
        assert result["from_s"] == np.datetime64("2024-07-01T10:00", "s").astype(float)
        assert (result["samples_taught"], result["samples_added"]) == (len(past(1)), None)
        assert collect(broker, "packtwin/v1/default/house/info").wait_for(1)[0].json["model"] == "lfp"
        assert collect(broker, ANSWERS).wait_for(1)[0].json["time_s"] == result["to_s"]
