"""What callers of the Python API really pass: numpy's times, masks, generators, names, and the wrong thing."""

import numpy as np
import pytest

import packtwin
from packtwin import Log, PacktwinError

CELL = "panasonic-18650pf"
LOG = Log([0, 1], [0, 0], [3.7, 3.7])


@pytest.mark.parametrize("unit", ["s", "ms", "ns"])
def test_numpy_times_become_seconds_whatever_their_unit(unit):
    dates = np.array(["1970-01-02T00:00:00", "1970-01-02T00:00:10"], f"datetime64[{unit}]")
    assert Log(dates, [0, 0], [3.7, 3.7]).time_s.tolist() == [86400, 86410]
    assert Log(list(dates - dates[0]), [0, 0], [3.7, 3.7]).time_s.tolist() == [0, 10]
    assert packtwin.Estimator(CELL).step(dates[1], 0, 3.7).time_s == 86410
    assert packtwin.simulate_current(dates - dates[0], -1, "cell", model=CELL).log.time_s.tolist() == [0, 10]


def test_a_masked_value_was_not_measured():
    log = Log([0, 1], [0, 0], np.ma.masked_equal([4, -999], -999))
    np.testing.assert_array_equal(log.voltage_v, [4, np.nan])


def test_fit_takes_a_generator_of_logs_and_a_bundled_name_to_start_from():
    logs = [packtwin.simulate("cell", duration_s=200)[0].log]
    assert packtwin.fit(iter(logs), ocv=None, start=CELL) == packtwin.fit(logs, start=packtwin.load_model(CELL))


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: Log([0, 1], None, [3.7, 3.7]), "needs time_s, current_a and voltage_v"),
        (lambda: LOG[0], "slices"),
        (lambda: packtwin.load_model(None), "path must be"),
        (lambda: packtwin.save_model("cell.json", packtwin.load_model(CELL)), "first argument must be a model"),
        (lambda: packtwin.save_model(packtwin.load_model(CELL), ""), "not the name of a file"),
        (lambda: packtwin.write_log(LOG, "log.csv"), "second argument must be a Log"),
        (lambda: packtwin.write_log(f"{__file__}/log.csv", LOG), "cannot write"),
        (lambda: packtwin.read_log(["log.csv"]), "path must be"),
        (lambda: packtwin.read_log("log.csv", columns=["current"]), "dictionary"),
        (lambda: packtwin.fit(LOG), "lists of logs"),
        (lambda: packtwin.fit([LOG], capacity_ah="3"), "capacity_ah must be a number"),
        (lambda: packtwin.simulate(None), "scenario must be"),
    ],
)
def test_a_wrong_argument_is_refused_with_its_cause(call, cause):
    with pytest.raises(PacktwinError, match=cause):
        call()
