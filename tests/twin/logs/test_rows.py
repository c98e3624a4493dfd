"""Missing values and time that does not run forward: what happens to the rows, and that it is always said."""

import numpy as np
import pytest

from tests.twin.logs.drive import CLEAN, CURRENT_A, TIME_S, VOLTAGE_V, assert_is_the_drive, export
from twin.errors import PacktwinError
from twin.logs.log import Log
from twin.logs.reading.gaps import gaps, where_voltage_is_known

HEADER, *LINES = CLEAN.splitlines()


def timed(times, name="time_s"):
    return f"{name},current_a,voltage_v\n" + "".join(f"{time},-1,3.7\n" for time in times)


@pytest.mark.parametrize("cell", ["", "NaN", "inf", "9.9e37", "n/a", "#DIV/0!", "about 2", "1_0", "1.2.3", "2 Ah"])
def test_a_row_without_a_current_is_left_out_and_named(read, cell):
    log, said = read("\n".join([HEADER, *LINES[:3], f"90,{cell},3.8,20", *LINES[4:]]))
    assert list(log.time_s) == list(np.delete(TIME_S, 3))
    assert "left out 1 row (line 5) with no current" in said


def test_a_row_without_a_temperature_is_kept_and_named(read):
    log, said = read("\n".join([HEADER, *LINES[:3], "90,-1.25,3.847,error", *LINES[4:]]))
    assert list(np.flatnonzero(np.isnan(log.temperature_c))) == [3]
    assert 'temperature_c is missing in 1 row (line 5): line 5 has "error"' in said


def test_rows_that_do_not_line_up_are_left_out_even_where_their_commas_add_up(read):
    log, said = read("\n".join([HEADER, *LINES[:3], "90,-1,25,3.847,20", "120,0,3.896", *LINES[5:], "1200,0,3."]))
    assert list(log.time_s) == list(np.delete(TIME_S, 3))
    assert "left out 2 rows (line 5, line 42)" in said


def test_decimal_commas_between_commas_are_refused(read):
    with pytest.raises(PacktwinError, match="do not line up"):
        read(CLEAN.replace(".", ","))


def test_a_column_of_words_is_refused(read):
    with pytest.raises(PacktwinError, match='"current", taken for the current, is mostly unreadable: line 2 has "on"'):
        read(export("time,current,voltage", lambda t, i, v, c: f"{t},on,{v}"))


def test_a_voltage_that_stops_is_not_held_for_long(read):
    log, said = read(export("time,current,voltage", lambda t, i, v, c: f"{t},{i},{v if t < 300 else ''}"))
    assert log.time_s[np.isfinite(log.voltage_v)][-1] == 360
    assert list(log.current_a) == list(CURRENT_A)
    assert "voltage_v is missing in 27 rows" in said


def test_repeated_times_are_kept(read):
    log, said = read(timed([0, 1, 1, 2]))
    assert list(log.time_s) == [0, 1, 1, 2]
    assert "kept 1 row (line 4) with the same time" in said


def test_a_file_with_the_newest_row_first_is_reversed(read):
    log, said = read("\n".join([HEADER, *reversed(LINES)]))
    assert_is_the_drive(log)
    assert "reversed" in said


@pytest.mark.parametrize("stray", [0, 9999])
def test_a_stray_time_costs_its_own_row_alone(read, stray):
    log, said = read(timed([1, 2, 3, stray, 5, 6, 7]))
    assert list(log.time_s) == [1, 2, 3, 5, 6, 7]
    assert "Left out 1 row out of order" in said


def test_a_clock_that_starts_again_is_refused_until_the_user_says_what_it_means(read):
    content = timed([0, 10, 20, 30, 0, 10, 20, 30])
    with pytest.raises(PacktwinError, match=r"backwards at line 6, from 30 s to 0 s.*--time-backwards join"):
        read(content)
    assert list(read(content, time_backwards="join")[0].time_s) == [0, 10, 20, 30, 40, 50, 60, 70]
    assert list(read(content, time_backwards="sort")[0].time_s) == [0, 0, 10, 10, 20, 20, 30, 30]


def test_a_steps_timer_is_joined_end_to_end(read):
    log, said = read(timed([10, 20, 30, 1, 11, 21], "Step Time (s)"))
    assert list(log.time_s) == [10, 20, 30, 31, 41, 51]
    assert "Joined the pieces" in said


@pytest.mark.parametrize("cell", ["", "unavailable"])
def test_a_row_without_a_voltage_keeps_its_current(read, cell):
    log, said = read("\n".join([HEADER, *LINES[:3], f"90,-1.25,{cell},unavailable", *LINES[4:]]))
    assert list(log.current_a) == list(CURRENT_A)
    assert list(np.flatnonzero(np.isnan(log.voltage_v))) == [3]
    assert "voltage_v is missing in 1 row (line 5)" in said
    [for_fitting] = where_voltage_is_known([log])
    assert list(for_fitting.voltage_v) == list(np.delete(VOLTAGE_V, 3))
    assert for_fitting.current_a @ for_fitting.dt_s == pytest.approx(log.current_a @ log.dt_s)


@pytest.mark.parametrize(
    ("usual", "last", "is_read"),
    [
        ("53.7", "5", False),
        ("53.7", "53.", False),
        ("53.7", "53", False),
        ("53.72", "53.7", False),
        ("53720", "537", False),
        ("5.372e+01", "5.372e+0", False),
        ("53.7", "53.6", True),
        ("10.0", "9.9", True),
        ("10000", "9999", True),
    ],
)
def test_a_last_row_that_ends_inside_a_number_is_no_reading(read, usual, last, is_read):
    log, said = read(
        "time,current (A),voltage\n" + "".join(f"{time},-1,{usual}\n" for time in range(9)) + f"9,-1,{last}"
    )
    assert (len(log), "left out 1 row (line 11) cut short" in said) == ((10, False) if is_read else (9, True))


def test_a_row_of_totals_is_no_sample_even_with_a_time(read):
    log, said = read(export("step,time,current,voltage", lambda t, i, v, c: f"1,{t},{i},{v}") + "Total,23400,-16,154\n")
    assert_is_the_drive(log, temperature=False)
    assert "left out 1 row (line 42)" in said


def test_a_cut_in_a_column_of_no_use_costs_nothing(read):
    content = export("time,current,voltage,odometer", lambda t, i, v, c: f"{t},{i},{v},1234.5")
    assert_is_the_drive(read(content[:-4])[0], temperature=False)


def test_rows_that_a_comma_has_shifted_are_not_taken_for_longer_ones(read):
    content = export("time,current (mA),voltage", lambda t, i, v, c: f"{t},{i * 500:,},{v}")
    log, said = read(content)
    assert list(log.current_a) == [current_a / 2 for current_a in CURRENT_A if abs(current_a) < 2]
    assert "left out 10 rows" in said


def test_blanks_are_held_in_a_column_that_is_written_only_on_change(read):
    changes = dict(zip(TIME_S, np.diff(CURRENT_A, prepend=9) != 0, strict=True))
    log, said = read(export("time,current,voltage", lambda t, i, v, c: f"{t},{i if changes[t] else ''},{v}"))
    assert_is_the_drive(log, temperature=False)
    assert "current_a: a value is written only when it changes" in said


@pytest.mark.parametrize(
    ("steps_s", "last_a", "is_gap"),
    [
        ([6] * 9 + [28_800] + [6] * 9, -20.0, True),
        ([6] * 9 + [600] + [6] * 9, -20.0, True),
        ([6] * 9 + [600] + [6] * 9, -1.0, False),
        ([1] * 9 + [60] + [1] * 9, -20.0, False),
        ([1] * 9 + [900] * 10, -20.0, False),
    ],
)
def test_a_gap_is_an_interval_that_breaks_the_loggers_pace(steps_s, last_a, is_gap):
    log = Log(np.cumsum([0, *steps_s]), [-1.0] * 10 + [last_a] * 10, [3.7] * 20)
    assert list(np.flatnonzero(gaps(log))) == [10] * is_gap
