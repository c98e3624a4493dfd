"""A log's dates are kept beside its `time_s`, which counts from the first row as it always has."""

import csv
from datetime import UTC, datetime
from zoneinfo import ZoneInfo

import numpy as np
import pytest
from click.testing import CliRunner

import packtwin
from packtwin.cli import main
from twin.bus.messages import decode_telemetry
from twin.errors import PacktwinError

START_S, BERLIN = datetime(2024, 5, 17, 8, 30, tzinfo=UTC).timestamp(), ZoneInfo("Europe/Berlin")
SECONDS = 30.0 * np.arange(400)


def written(path, heading, cells, start_s=START_S, zone=UTC, order=1):
    rows = [
        f"{cells(datetime.fromtimestamp(start_s + time_s, zone), time_s)},{-1 - n % 3},{3.9 - 0.03 * (n % 3) - n / 2e3}"
        for n, time_s in enumerate(SECONDS)
    ]
    path.write_text("\n".join([f"{heading},current_a,voltage_v", *rows[::order]]))
    return path


@pytest.mark.parametrize(
    ("heading", "cells"),
    [
        ("Date", lambda at, _: f"{at:%Y-%m-%d %H:%M:%S}"),
        ("Date", lambda at, _: at.astimezone(BERLIN).isoformat()),
        ("Date,Time", lambda at, _: f"{at:%d.%m.%Y,%H:%M:%S}"),
        ("Time", lambda at, _: f"{at:%Y%m%d%H%M%S}"),
        ("Date", lambda at, _: f"{at.timestamp() / 86400 + 25569:.9f}"),
        ("Test_Time(s),Date_Time", lambda at, time_s: f"{time_s},{at:%m/%d/%Y %H:%M:%S}"),
        ("time_s,unix_time_s", lambda at, time_s: f"{time_s},{at.timestamp()}"),
    ],
)
def test_every_way_of_writing_dates_gives_the_epoch(heading, cells, tmp_path):
    log = packtwin.read_log(written(tmp_path / "log.csv", heading, cells))
    assert log.time_s == pytest.approx(SECONDS, abs=1e-3)
    assert log[100:].dated().time_s == pytest.approx(START_S + SECONDS[100:], abs=1e-3, rel=0)


def test_seconds_and_a_day_that_could_be_the_month_give_no_epoch(tmp_path):
    for first_s in (0.0, START_S):
        log = packtwin.read_log(written(tmp_path / "log.csv", "time_s", lambda _, time_s, s=first_s: s + time_s))
        assert (log.epoch_s, log.dated().time_s[0]) == (None, first_s)
    path = written(tmp_path / "log.csv", "Date", lambda at, _: f"{at:%d/%m/%Y %H:%M:%S}", START_S - 14 * 86400)
    assert packtwin.read_log(path).epoch_s is None
    assert packtwin.read_log(path, date_order="day-first").epoch_s == START_S - 14 * 86400


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize("start", ["2024-03-30T23:00Z", "2024-10-26T23:30Z"])
def test_local_dates_run_on_through_a_change_of_daylight_saving(start, order, tmp_path):
    start_s = datetime.fromisoformat(start).timestamp()
    for form in ("%Y-%m-%d %H:%M:%S", "%Y-%m-%dT%H:%M:%S%z"):
        path = written(tmp_path / "log.csv", "Date", lambda at, _, f=form: f"{at:{f}}", start_s, BERLIN, order)
        assert list(packtwin.read_log(path, time_zone="Europe/Berlin").dated().time_s) == list(start_s + SECONDS)
    with pytest.raises(PacktwinError, match="no known time zone"):
        packtwin.read_log(path, time_zone="../Berlin")


def test_convert_estimate_and_replay_keep_the_dates(tmp_path, monkeypatch, any_broker, collect):
    def run(*arguments):
        assert CliRunner().invoke(main, arguments, catch_exceptions=False).exit_code == 0

    monkeypatch.chdir(tmp_path)
    written(tmp_path / "raw.csv", "Date", lambda at, _: f"{at:%Y-%m-%d %H:%M:%S}")
    run("convert", "raw.csv", "--out", "log.csv")
    run("estimate", "log.csv", "--model", "panasonic-18650pf", "--out-dir", "out")
    rows = list(csv.reader((tmp_path / "out" / "log.csv").read_text().splitlines()))
    assert (rows[0][0], rows[0][-1]) == ("time_s", "unix_time_s")
    assert [(float(row[0]), float(row[-1])) for row in rows[1:]] == list(zip(SECONDS, START_S + SECONDS, strict=True))

    sent = collect(any_broker, "packtwin/v1/+/+/telemetry")
    for flags in ((), ("--from-zero",)):
        run("replay", "log.csv", "--broker", any_broker.url, "--id", "van", "--speed", "inf", "--batch", "400", *flags)
    assert [decode_telemetry(got.payload).samples.time_s[0] for got in sent.wait_for(2)] == [START_S, 0.0]
