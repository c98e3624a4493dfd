"""Checkpoints are rare, and a killed node still loses no charge and little else."""

import json
from dataclasses import replace

import numpy as np
import pytest

import packtwin
from tests.estimator.node.desk import Desk
from tests.estimator.node.drives import MODEL, drive, payloads

MOST_BYTES_A_DAY = 22.8e6


@pytest.fixture(scope="module")
def life():
    (recording,) = packtwin.simulate("cell", duration_s=4 * 3600, seed=3, model=packtwin.load_model(MODEL))
    assert np.median(recording.log.dt_s) == 1
    return recording.log.samples()


@pytest.mark.parametrize("info", [{"model": MODEL}, {"model": "nmc", "capacity_ah": 2.9, "series": 1}])
def test_a_node_killed_at_any_time_loses_no_charge_although_checkpoints_are_rare(life, info):
    desk, messages, left = Desk(**info), payloads(life), {}
    for row, message in enumerate(messages):
        desk.serve([message])
        if row % 701 == 0:
            left[row + 1] = dict(desk.kept)
    assert desk.bytes["checkpoint"] * 86_400 / np.ptp(life.time_s) < MOST_BYTES_A_DAY
    for row, kept in left.items():
        heir = Desk(kept, **info)
        heir.serve([messages[row]])
        (found,), expected = heir.answers, desk.answers[row]
        assert found["samples"] == expected["samples"]
        assert found["net_charge_ah"] == pytest.approx(expected["net_charge_ah"], abs=1e-9)
        assert found["soc"] == pytest.approx(expected["soc"], abs=0.01)
        assert found["soc_high"] - found["soc_low"] == pytest.approx(
            expected["soc_high"] - expected["soc_low"], abs=0.05
        )


def test_what_the_voltage_has_shown_is_saved_without_waiting_for_the_period():
    desk, samples = Desk(), drive(200)
    blind = replace(samples, voltage_v=np.where(samples.time_s < 150, np.nan, samples.voltage_v))
    desk.serve_singly(payloads(blind[:165]))
    heir = Desk(desk.kept)
    heir.serve(payloads(replace(samples, voltage_v=np.full(200, np.nan))[165:166]))
    assert desk.answers[149]["soc"] < 0.6 < 0.8 < desk.answers[-1]["soc"]
    assert heir.answers[0]["soc"] == pytest.approx(desk.answers[-1]["soc"], abs=0.02)


def test_a_sample_that_is_held_is_not_lost():
    desk, samples = Desk(), drive(100)
    desk.serve_singly(payloads(samples[:80]))
    desk.serve([json.dumps({"time_s": 110, "current_a": -2.0, "voltage_v": 3.9}).encode()])
    assert desk.answers[-1]["counted_to_s"] == 79
    heir = Desk(desk.kept)
    for node in (desk, heir):
        node.serve([json.dumps({"time_s": 111, "current_a": -3.0, "voltage_v": 3.86}).encode()])
    assert heir.answers[-1]["net_charge_ah"] == desk.answers[-1]["net_charge_ah"]
