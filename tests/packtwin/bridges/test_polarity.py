import numpy as np
import pytest

from packtwin.bridges.polarity import PolarityCheck
from packtwin.bridges.readings import JoinedSample
from twin.logs.reading.reader import read_log


def first_found_s(time_s, current_a, voltage_v):
    check = PolarityCheck()
    rows = map(JoinedSample, time_s.tolist(), current_a.tolist(), voltage_v.tolist())
    return next((sample.time_s for sample in rows if check.finds_reversed(sample)), None)


@pytest.mark.parametrize("battery", ["panasonic-18650pf", "a123-lfp", "bmw-i3-pack"])
def test_a_real_drive_is_called_reversed_only_when_it_is(data, battery):
    paths = sorted((data / battery / "test").glob("*.csv"))
    assert paths
    for log in (whole[::every] for whole in map(read_log, paths) for every in (1, 5)):
        assert first_found_s(log.time_s, -log.current_a, log.voltage_v) is not None
        assert first_found_s(log.time_s, log.current_a, log.voltage_v) is None
        assert first_found_s(log.time_s[1:], log.current_a[1:], log.voltage_v[:-1]) is None


def test_noise_at_rest_is_not_called_reversed():
    current_a, voltage_v = np.random.default_rng(1).normal([[0.0], [50.0]], [[0.1], [0.05]], (2, 86_400))
    assert first_found_s(np.arange(86_400.0), current_a, voltage_v) is None


def test_a_charge_at_constant_power_is_not_called_reversed():
    voltage_v = 350.0 + np.arange(500) / 10 + np.random.default_rng(2).normal(0.0, 1.0, 500)
    assert first_found_s(10.0 * np.arange(500), 7000.0 / voltage_v, voltage_v) is None
