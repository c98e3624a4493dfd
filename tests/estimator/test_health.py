"""The state of health comes with its interval, and says what it rests on."""

import numpy as np
import pytest

import packtwin
from estimator.filters.base import Output
from estimator.filters.comparison.coulomb import CoulombCounter
from estimator.node.storage.checkpoint import decode_checkpoint
from estimator.pipeline import Pipeline
from tests import ROOT
from tests.estimator.batteries import PLAIN, counter, drive
from twin.logs.log import Samples
from twin.models.model_file import load_model

FORMAT_2 = ROOT / "tests" / "estimator" / "node" / "format_2"


@pytest.mark.parametrize(("filter", "source"), [("coulomb", "rated"), ("ekf", "rated"), ("cdkf", "curve")])
def test_a_filter_that_takes_the_capacity_as_given_says_so(filter, source):
    found = Pipeline(PLAIN, filter=filter).feed(drive()[0])
    assert set(found.soh_source) == {source}
    assert found.soh_low == pytest.approx(found.capacity_low_ah / 10)
    assert found.soh_high == pytest.approx(found.capacity_high_ah / 10)


def test_the_health_of_a_battery_that_has_only_rested_is_a_guess():
    estimator = packtwin.Estimator("lfp", series=4, capacity_ah=100)
    found = [estimator.step(time_s, 0.0, 13.2) for time_s in range(0, 3600, 10)][-1]
    assert found.soh_source == "rated"
    assert found.soh_low < 0.95 < 1.0 < found.soh_high


def test_a_filter_s_own_interval_of_the_capacity_is_reported_as_it_is(monkeypatch):
    def run(self, inputs, outputs, counted=CoulombCounter.run):
        counted(self, inputs, outputs)
        outputs[:, Output.CAPACITY] = 0.95
        outputs[:, [Output.CAPACITY_SOURCE, Output.CAPACITY_LOW, Output.CAPACITY_HIGH]] = 2, 0.72, 1.06

    monkeypatch.setattr(CoulombCounter, "run", run)
    found = counter().step(0, 0.0, 4.0)
    assert (found.soh_low, found.soh, found.soh_high) == pytest.approx((0.72, 0.95, 1.06))
    assert (found.capacity_low_ah, found.soh_source) == (pytest.approx(7.2), "ends")


def test_the_released_fields_and_columns_keep_their_places():
    assert packtwin.Estimate(*range(15)).capacity_high_ah == 14
    one, _ = drive(10)
    pair = Samples(one.time_s, one.current_a, 2 * one.voltage_v, None, np.c_[one.voltage_v, one.voltage_v])
    names = list(Pipeline(PLAIN.resized(series=2)).feed(pair).columns())
    assert names[14:20] == ["capacity_high_ah", "cell_1_soc", "cell_2_soc", "soh_low", "soh_high", "soh_source"]
    assert names[20:] == ["deliverable_wh", "discharge_limit_w", "charge_limit_w"]


def test_a_released_checkpoint_has_the_interval_of_its_health():
    state, _ = decode_checkpoint((FORMAT_2 / "checkpoint.msgpack").read_bytes(), "rbpf")
    estimator = Pipeline(load_model(FORMAT_2 / "family.json"))
    estimator.restore(state, other_model=True)
    saved, found = state["latest"][0], estimator.latest()
    assert found["soh_low"] / found["soh"] == pytest.approx(saved["capacity_low_ah"] / saved["capacity_ah"])
