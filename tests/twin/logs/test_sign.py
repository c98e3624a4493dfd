"""The current's sign: found where a file does not define it, and left alone where it does."""

import numpy as np
import pytest

from tests.twin.logs.drive import CURRENT_A, export
from twin.logs.reading.reader import read_log
from twin.logs.reading.sign import charge_positive

BATTERIES = {"panasonic-18650pf": (2.997, 1), "a123-lfp": (2.05, 1), "bmw-i3-pack": (61.7, 96)}


def settled(time_s, current_a, voltage_v, defined):
    notes = []
    return charge_positive(time_s, current_a, voltage_v, defined=defined, warn=notes.append), notes


@pytest.mark.parametrize("battery", BATTERIES)
def test_no_short_or_noisy_piece_of_a_real_drive_is_reversed(data, battery):
    capacity_ah, series = BATTERIES[battery]
    random = np.random.default_rng(0)
    for path in sorted((data / battery / "test").glob("*.csv")):
        whole = read_log(path)
        for rows in [2, 6, 12, 30, 100, 1000] * 8:
            log = whole[:: random.choice([1, 5, 60])]
            log = log[random.integers(max(1, len(log) - rows)) :][:rows]
            noise = random.choice([0, 1])
            current_a = log.current_a + noise * capacity_ah * random.normal(
                random.choice([-0.02, 0.02]), 0.005, len(log)
            )
            voltage_v = log.voltage_v + noise * series * random.normal(0, 0.002, len(log))
            assert np.array_equal(settled(log.time_s, current_a, voltage_v, defined=True)[0], current_a)


@pytest.mark.parametrize("battery", BATTERIES)
def test_every_whole_drive_with_the_wrong_sign_is_turned_back(data, battery):
    for path in sorted((data / battery / "test").glob("*.csv")):
        log = read_log(path)
        for defined in (True, False):
            current_a, notes = settled(log.time_s, -log.current_a, log.voltage_v, defined)
            assert np.array_equal(current_a, log.current_a), path
            assert "reversed the current's sign" in notes[0]


def test_a_steady_current_gets_its_sign_from_the_voltages_trend():
    time_s, voltage_v = np.arange(3600.0), np.linspace(4.1, 3.3, 3600)
    assert settled(time_s, np.ones(3600), voltage_v, defined=False)[0][0] == -1
    current_a, notes = settled(time_s, np.ones(3600), voltage_v, defined=True)
    assert current_a[0] == 1
    assert "may be positive on discharge" in notes[0]


@pytest.mark.parametrize("rows", [8, 20, 60, 3600])
def test_current_and_voltage_that_drift_apart_are_no_reversal(rows):
    time_s, voltage_v = np.linspace(0, 3600, rows), np.linspace(3.0, 4.2, rows)
    at_constant_power, through_a_resistor = 10 / voltage_v, -voltage_v[::-1] / 2
    assert settled(time_s, at_constant_power, voltage_v, defined=False)[0][0] > 0
    assert settled(time_s, through_a_resistor, voltage_v[::-1], defined=False)[0][0] < 0


def test_a_sign_that_nothing_shows_is_said_to_be_assumed(read):
    log, said = read("time,current,voltage\n0,2,3.7\n1,2,3.7\n")
    assert log.current_a[0] == 2
    assert "positive was taken for charge. To settle it: --current-sign" in said


def test_the_flag_overrules_the_evidence(read):
    content = export("time,current,voltage", lambda t, i, v, c: f"{t},{-i},{v}")
    assert list(read(content)[0].current_a) == list(CURRENT_A)
    assert list(read(content, current_sign="charge-positive")[0].current_a) == list(-CURRENT_A)


@pytest.mark.parametrize("rows_late", [1, -1])
def test_a_voltage_that_is_logged_a_row_apart_does_not_turn_the_sign(rows_late):
    for seed in range(20):
        current_a = np.random.default_rng(seed).normal(-20, 30, 200)
        voltage_v = np.roll(380 + 0.1 * current_a, rows_late)
        assert np.array_equal(settled(np.arange(200.0), current_a, voltage_v, defined=False)[0], current_a)
