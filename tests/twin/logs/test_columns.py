"""Which column is taken for what, and when the reader asks instead."""

import logging

import numpy as np
import pytest

from tests.twin.logs.drive import CLEAN, assert_is_the_drive, export
from twin.errors import PacktwinError
from twin.logs.reading.reader import read_log


def test_two_possible_currents_are_named_with_the_flag_that_chooses(read):
    content = export("time,I_pack,I_string,voltage", lambda t, i, v, c: f"{t},{i},{i / 2},{v}")
    with pytest.raises(PacktwinError) as error:
        read(content)
    assert str(error.value).endswith(
        'two columns could be the current ("I_pack", "I_string"). Choose one with --column current=I_pack.'
    )
    assert_is_the_drive(read(content, columns={"current": "i_pack"})[0], temperature=False)


@pytest.mark.parametrize(
    "header",
    [
        "time,Current A,Current B,voltage",
        "time,current_1,current_2,voltage",
        "time,Current,Battery Current,voltage",
        "time_s,current_a,current_a,voltage_v",
        "time,Voltage,current,Pack Voltage",
        "time,current,time,voltage",
    ],
)
def test_columns_with_an_equal_claim_and_equal_evidence_are_never_chosen_between(read, header):
    second = header.split(",")[2].lower()
    with pytest.raises(PacktwinError, match=r"two columns could be .* --column"):
        read(
            export(header, lambda t, i, v, c: f"{t},{v * 2},{i},{v}" if second == "current" else f"{t},{i},{i / 2},{v}")
        )


def test_the_same_current_in_two_units_is_no_ambiguity(read):
    content = export("time,Current(mA),Current(A),voltage", lambda t, i, v, c: f"{t},{i * 1000},{i},{v}")
    assert_is_the_drive(read(content)[0], temperature=False)


def test_columns_without_a_header_are_chosen_by_number(read):
    content = CLEAN.partition("\n")[2]
    with pytest.raises(PacktwinError, match="--column time=NAME, or give its number"):
        read(content)
    assert_is_the_drive(read(content, columns={"time": "1", "current": "2", "voltage": "3", "temperature": "4"})[0])


@pytest.mark.parametrize(
    ("options", "said"),
    [
        ({"columns": {"curent": "x"}}, 'Did you mean "current"'),
        ({"columns": {"current": "x"}}, 'no column "x" .* The columns are "time_s", "current_a"'),
        ({"units": {"current": "V"}}, "The units are A, mA"),
        ({"current_sign": "up"}, "charge-positive or discharge-positive"),
    ],
)
def test_a_wrong_option_is_refused_with_the_right_ones(read, options, said):
    with pytest.raises(PacktwinError, match=said):
        read(CLEAN, **options)


@pytest.mark.parametrize(
    ("header", "units"),
    [
        ("time,current,voltage", {"current": "mA"}),
        ("time,current (mA),Volts", {"voltage": "mV"}),
        ("time,current (raw),voltage (mV)", {"current": "mA"}),
    ],
)
def test_a_doubtful_unit_is_asked_for(read, header, units):
    content = export(header, lambda t, i, v, c: f"{t},{i * 1000},{v * 1000}")
    with pytest.raises(PacktwinError, match=f"--unit {next(iter(units))}="):
        read(content)
    assert_is_the_drive(read(content, units=units)[0], temperature=False)


def with_columns(names, values):
    return export(f"time,current,voltage,{names}", lambda t, i, v, c: f"{t},{i},{v},{values(t, v, c)}")


def test_a_loggers_soc_is_the_reference_only_without_a_rival_and_is_reported(read):
    content = with_columns("SoC [%],displayed SoC [%],min. SoC [%]", lambda t, v, c: f"{80 - t / 30},100,8")
    log, said = read(content)
    assert list(log.soc_ref[:2]) == [0.8, 0.79]
    assert "soc_ref is the file's own" in said
    assert len(read(content + "Total,-25,155,2420,4000,320\n")[0].soc_ref) == 40
    assert read(content, columns={"soc": "none"})[0].soc_ref is None
    log, said = read(with_columns("SoC,BMS SoC", lambda t, v, c: f"{80 - t / 30},{70 - t / 30}"))
    assert log.soc_ref is None
    assert "took no soc_ref" in said
    assert read(with_columns("cell_1_soc,soc_low", lambda t, v, c: f"{t / 2000},{t / 2000}"))[0].soc_ref is None


def test_cells_come_in_the_order_of_their_numbers_and_must_add_up(read):
    content = with_columns("Cell10 (mV),Cell9 (mV),Cell11 (mV)", lambda t, v, c: f"{v * 600},{v * 400},0")
    log, _ = read(content)
    np.testing.assert_allclose(log.cell_voltages_v, np.outer(log.voltage_v, [0.4, 0.6]))
    content = with_columns("U1,U2", lambda t, v, c: "1.0,1.1")
    log, said = read(content)
    assert log.cell_voltages_v is None
    assert "do not add up" in said
    assert list(read(content, columns={"cells": "U*"})[0].cell_voltages_v[0]) == [1.0, 1.1]


def test_a_gap_in_the_cells_numbers_is_not_closed_silently(read):
    log, said = read(with_columns("cell_1_v,cell_3_v", lambda t, v, c: f"{v / 3},{v / 3}"))
    assert log.cell_voltages_v is None
    assert 'ignored "cell_1_v" and "cell_3_v"' in said


def test_without_a_pack_voltage_the_cells_are_added(read):
    log, said = read(export("time,current,cell_1_v,cell_2_v", lambda t, i, v, c: f"{t},{i},{v - 2},2"))
    assert_is_the_drive(log, temperature=False)
    assert "voltage_v from the sum of the cells" in said


def test_thermometers_are_averaged_without_the_unconnected(read):
    content = with_columns("Temp 1,Temp 2,Temp 3,Temp 4,Ambient Temp", lambda t, v, c: f"{c - 1},{c + 1},0,-273,5")
    assert_is_the_drive(read(content)[0])


def test_a_name_cannot_command_the_terminal(read):
    _, said = read(export("time,current \x1b[2J\x07,voltage", lambda t, i, v, c: f"{t},{i},{v}"))
    assert r"\x1b[2J\x07" in said


def test_without_a_listener_changes_are_logged_as_warnings(tmp_path, caplog):
    (tmp_path / "log.csv").write_text(CLEAN + "1200,,3.9,20\n")
    with caplog.at_level(logging.WARNING, "packtwin"):
        read_log(tmp_path / "log.csv")
    assert "left out 1 row (line 42) with no current" in caplog.text
