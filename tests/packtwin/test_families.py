import math
from dataclasses import replace

import numpy as np
import pytest

import packtwin
from packtwin import PacktwinError
from tests.estimator.logs import house


def test_an_inferred_series_gives_the_estimates_of_a_given_one_and_is_logged_once(caplog):
    log, estimator = house(), packtwin.Estimator("lfp", capacity_ah=100)
    assert estimator.model.needs == ("series",)
    stepped = [estimator.step(*row).soc for row in zip(log.time_s, log.current_a, log.voltage_v, strict=True)]
    assert stepped == list(packtwin.estimate(log, "lfp", capacity_ah=100, series=4).soc)
    assert estimator.model.series == 4
    assert ["4 in series" in message for message in caplog.messages] == [True]


@pytest.mark.parametrize("first", [0, 2, 5, 80])
def test_samples_before_the_first_voltage_are_counted_however_they_are_split(first):
    log = house()
    log = replace(log, voltage_v=np.r_[math.nan, 0.0, 0.0, math.nan, 0.0, log.voltage_v[5:]])
    said = {"capacity_ah": 100, "full_v": 14.0, "initial_soc": 0.7}
    expected = packtwin.estimate(log, "lfp", series=4, **said)
    estimator = packtwin.Estimator("lfp", **said)
    soc = [estimator.step(log.time_s[0], log.current_a[0], log.voltage_v[0]).soc]
    soc += [*estimator.feed(log[1 : first + 1]).soc, *estimator.feed(log[first + 1 :]).soc]
    assert soc[5:] == list(expected.soc[5:])
    assert soc[:5] == pytest.approx(expected.soc[:5], abs=0.002)


def test_the_energy_is_unknown_while_the_series_is():
    assert math.isnan(packtwin.Estimator("lfp", capacity_ah=100).step(0, -1.0, math.nan).energy_wh)


def test_a_voltage_that_settles_nothing_raises_and_leaves_the_estimator_as_it_was():
    estimator = packtwin.Estimator("lfp", capacity_ah=100)
    with pytest.raises(PacktwinError, match="15, 16 or 17"):
        estimator.step(0, 0.0, 53.0)
    with pytest.raises(PacktwinError, match="must hold numbers"):
        estimator.step(0, 0.0, "high")
    assert estimator.step(1, 0.0, 53.0, None, [3.3125] * 16).samples == 1
    assert len(estimator.cells()["soc"]) == 16


def test_a_given_series_is_checked_until_a_voltage_has_fitted_it():
    estimator = packtwin.Estimator("lfp", capacity_ah=100, series=4)
    with pytest.raises(PacktwinError, match="does not fit 4 in series"):
        estimator.feed(house(16))
    estimator.step(0, 0.0, 13.2)
    estimator.step(1, 0.0, 53.0)
    assert "impossible_voltage" in [event.kind for event in estimator.take_events()]


def test_a_resized_bundled_model_is_its_family_unless_learning_is_off(caplog):
    log, size = house(), {"series": 4, "capacity_ah": 100}
    assert packtwin.Estimator("a123-lfp", learn=False, **size).model == packtwin.load_model("a123-lfp").resized(**size)
    assert caplog.messages == []
    switched = packtwin.estimate(log, packtwin.load_model("a123-lfp").resized(**size))
    assert list(switched.soc) == list(packtwin.estimate(log, "lfp", **size).soc)
    assert ["the family lfp" in message for message in caplog.messages] == [True]


def test_other_follows_the_voltage_between_its_ends():
    def rested(voltage_v):
        log = packtwin.Log(np.arange(0.0, 1200, 10), np.zeros(120), np.full(120, voltage_v))
        return packtwin.estimate(log, "other", capacity_ah=17, full_v=14.1, empty_v=10.5).soc[-1]

    assert rested(11.2) < rested(12.3) < rested(13.4)


def test_fit_does_not_start_from_a_family():
    with pytest.raises(PacktwinError, match=r"lfp is a family\. Leave out --from"):
        packtwin.fit([house()], start="lfp", capacity_ah=100)
