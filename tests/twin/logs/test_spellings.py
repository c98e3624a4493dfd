"""The same table, as people, Windows and spreadsheets save it."""

import re

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from tests.twin.logs.drive import CLEAN, assert_is_the_drive, export
from twin.errors import PacktwinError
from twin.logs.reading import source
from twin.logs.reading.reader import read_table

FORMS = {
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-be"),
    "utf-32": CLEAN.encode("utf-32"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN.strip(),
    "empty rows": CLEAN.replace("\n", "\n\n,,,\n  \n"),
    "upper case": CLEAN.upper(),
    "spaces after commas": CLEAN.replace(",", " , "),
    "aligned with spaces": CLEAN.replace(",", "    "),
    "bars": CLEAN.replace(",", "|"),
    "trailing separator": CLEAN.replace("\n", ",\n"),
    "trailing separator in the rows alone": re.sub(r"(\d)\n", r"\1,\n", CLEAN),
    "decimal comma": "sep=;\n" + CLEAN.replace(",", ";").replace(".", ","),
    "quoted decimal comma": re.sub(r"[^,\n]+", lambda cell: f'"{cell[0].replace(".", ",")}"', CLEAN),
    "thousands": re.sub(r"\n1(\d{3})", r"\n1.\1", CLEAN.replace(",", ";").replace(".", ",")),
    "typographic minus": CLEAN.replace("-", "\u2212"),
    "accountants' minus": re.sub(r"-([\d.]+)", r"(\1)", CLEAN),
    "trailing minus": re.sub(r"-([\d.]+)", r"\1-", CLEAN),
    "title and details": "Cell test,,,\nExported,2024-01-01,12:00,\nCurrent,Voltage,Time,\n,,,\n" + CLEAN,
    "comment mark": "# " + CLEAN,
    "units in the cells": export(
        "time,current,voltage,temp",
        lambda t, i, v, c: f"{t / 60} min,{f'{i * 1000} mA' if i > 0 else f'{i}A'},{v}V,{c} °C",
    ),
    "row of units": export(
        "Time,Current,Voltage,Temp\nh,mA,-,K", lambda t, i, v, c: f"{t / 3600},{i * 1000},{v},{c + 273.15}"
    ),
    "line breaks in quotes": export(
        'remark,"Time\n(s)",Current,Voltage,Temp', lambda t, i, v, c: f'"so,\n""far""",{t},{i},{v},{c}'
    ),
    "stray quotes": export("remark,Time,Current,Voltage,Temp", lambda t, i, v, c: f'"big,{t},{i},{v},{c}'),
    "whole lines in quotes": re.sub(r"(?m)^.+$", r'"\g<0>";;', CLEAN),
    "a field that the header lacks": re.sub(r"(\d)\n", r"\1,7\n", CLEAN),
    "fields that are added midway": re.sub(r"(?m)^(\d{4}\..*)$", r"\1,0,on,00", CLEAN),
    "row numbers that the header lacks": export(
        "time_s,current_a,voltage_v,temperature_c", lambda t, i, v, c: f'"{t / 30 + 1:.0f}",{t},{i},{v},{c}'
    ),
    "index column": export(",time_s,current_a,voltage_v,temperature_c", lambda t, i, v, c: f"7,{t},{i},{v},{c}"),
}


@pytest.mark.parametrize("name", FORMS)
def test_a_table_reads_the_same_however_it_is_saved(read, name):
    log, said = read(FORMS[name])
    assert_is_the_drive(log)
    assert "left out" not in said


@pytest.mark.parametrize("name", FORMS)
def test_the_edges_of_blocks_change_nothing(read, monkeypatch, name):
    monkeypatch.setattr(source, "_BLOCK_CHARACTERS", 37)
    assert_is_the_drive(read(FORMS[name])[0])


def test_a_comma_that_could_mark_thousands_is_not_guessed(read):
    content = "time;current (mA);voltage (mV)\n0;-1,500;3,700\n1;-1,500;3,699\n"
    with pytest.raises(PacktwinError, match="--decimal"):
        read(content)
    assert list(read(content, decimal="point")[0].voltage_v) == [3.7, 3.699]


def dated(*stamps):
    return "stamp;current_a;voltage_v\n" + "".join(f"{stamp};-1;3.7\n" for stamp in stamps)


@pytest.mark.parametrize(
    ("stamps", "seconds"),
    [
        (["2024-03-31T01:59:59+01:00", "2024-03-31T03:00:01.5+0200"], 2.5),
        (["2024-01-01 05:30:00+05:30", "2024-01-01T00:00:01Z"], 1),
        (["1/2/2024 11:59:59 AM", "1/2/2024 12:00:01 PM"], 2),
        (["1/2/2024 11:59:59 PM", "1/3/2024 12:00:01 AM"], 2),
        (["1/2/2024 23:59", "2/2/2024 0:01"], 120),
        (["12/01/2024 10:00", "13/01/2024 10:00"], 86400),
        (["01.02.2024 10:00:00,25", "01.03.2024 10:00:00,5"], 29 * 86400 + 0.25),
        (["Jan 31, 2024 10:00", "Feb 1, 2024 10:00"], 86400),
        (["Wed, 31 Jan 2024 10:00:00 GMT", "1 February 2024 10:00:00"], 86400),
        (["31-Okt.-2024 23:59:59.5", "01-nov.-2024 00:00:01.0"], 1.5),
        (["23:59:58", "00:00:01"], 3),
        (["0 days 23:59:58", "1 days 00:00:01"], 3),
        (["0:23:59:58", "1:00:00:01"], 3),
        (["1700000000000", "1700000001500"], 1.5),
        (["1700000000000000000", "1700000002000000000"], 2),
    ],
)
def test_dates_and_clocks_give_the_seconds_between_them(read, stamps, seconds):
    assert np.diff(read(dated(*stamps))[0].time_s) == [seconds]


def test_dates_that_read_both_ways_are_not_guessed(read):
    content = dated("01/02/2024 10:00", "01/03/2024 10:00")
    with pytest.raises(PacktwinError, match="--date-order"):
        read(content)
    assert read(content, date_order="month-first")[0].time_s[1] == 86400
    assert read(content, date_order="day-first")[0].time_s[1] == 29 * 86400


def test_a_clock_of_two_parts_is_not_guessed(read):
    with pytest.raises(PacktwinError, match="--unit time=min"):
        read(dated("10:00", "10:01"))
    assert np.diff(read(dated("10:00", "10:01"), units={"time": "min"})[0].time_s) == [60]


def test_a_drive_cycle_comes_in_packtwins_units(tmp_path):
    (path := tmp_path / "cycle.csv").write_text("Time (min);Speed (mph);Battery Power [kW]\n0;0;0\n0,5;10;-2\n")
    np.testing.assert_equal(
        read_table(path, ["speed_kmh", "current_a", "power_w"]),
        {"time_s": [0, 30], "speed_kmh": [0, 16.09344], "power_w": [0, -2000]},
    )
    path.write_text("time,speed\n0,0\n1,10\n")
    with pytest.raises(PacktwinError, match='"speed" has no unit'):
        read_table(path, ["speed_kmh"])


DAMAGE = st.lists(
    st.tuples(st.integers(0, 400), st.integers(0, 30), st.text(',;\t\n".-+:eE019 /()[]{}T\0é', max_size=6))
)


@pytest.mark.filterwarnings("error")
@settings(max_examples=300, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(st.sampled_from([CLEAN[:300], dated("1/2/2024 23:59:01", "2/2/2024 0:01:02"), dated("0:0:1", "0:0:2")]), DAMAGE)
def test_a_damaged_file_gives_a_sound_log_or_a_plain_error(read, text, damage):
    for start, length, insert in damage:
        text = text[:start] + insert + text[start + length :]
    try:
        log, _ = read(text)
    except PacktwinError:
        return
    assert np.isfinite([log.time_s, log.current_a]).all()
    assert np.isfinite(log.voltage_v).any()
    assert not np.isinf(log.voltage_v).any()
    assert (log.dt_s >= 0).all()
