"""The retained `faults` topic, and the counters of energy."""

import json

import numpy as np
import pytest

from tests.estimator.node.desk import Desk
from tests.estimator.node.drives import payloads
from tests.estimator.test_standing_faults import lfp
from twin.bus.messages import Info

HOUSE = {"model": "lfp", "capacity_ah": 100, "series": 4}


def play(desk, samples):
    desk.serve(payloads(samples))
    desk.battery.publish_faults(0)
    return json.loads(desk.kept["faults"])["faults"]


def test_the_topic_follows_a_fault_through_a_handover_and_empties():
    desk = Desk(**HOUSE)
    assert play(desk, lfp(30)) == []
    [fault] = play(desk, lfp(30, from_s=30, temperature_c=65))
    assert (fault["kind"], fault["severity"], fault["since_s"]) == ("high_temperature", "critical", 40)
    successor = Desk(desk.kept, **HOUSE)
    successor.battery.doubt_broker(0)
    successor.battery.maintain(0, waiting=False)
    assert successor.kept["faults"] == desk.kept["faults"]
    [later] = play(successor, lfp(5, from_s=60, temperature_c=68))
    assert later == fault | {"temperature_c": 68, "message": fault["message"].replace("65", "68")}
    play(successor, lfp(5, from_s=65, temperature_c=68))
    assert successor.messages["faults"] == 2
    assert play(successor, lfp(70, from_s=70)) == []


def test_the_owners_limits_come_from_info_and_keep_the_estimate():
    desk = Desk(**HOUSE)
    assert play(desk, lfp(30, temperature_c=45)) == []
    desk.battery.describe(Info(**HOUSE, max_temperature_c=40), (), 0)
    assert [fault["kind"] for fault in play(desk, lfp(30, from_s=30, temperature_c=45))] == ["high_temperature"]
    assert desk.answers[-1]["samples"] == 60


def test_a_battery_without_a_model_has_that_fault_until_it_is_described():
    desk = Desk(model="no-such-cell")
    play(desk, lfp(3))
    desk = Desk(desk.kept, model="no-such-cell")
    desk.battery.doubt_broker_has_faults()
    [fault] = play(desk, lfp(3, from_s=500))
    assert (fault["kind"], fault["since_s"]) == ("no_model", 2)
    desk.battery.describe(Info(**HOUSE), (), 0)
    assert play(desk, lfp(3, from_s=600)) == []


def test_the_energy_counters_match_the_closed_form_and_run_on_through_any_restart():
    desk = Desk(**HOUSE)
    play(desk, lfp(361, current_a=-50))
    assert (desk.answers[-1]["charged_wh"], desk.answers[-1]["discharged_wh"]) == pytest.approx((0, 66), abs=0.1)
    successor = Desk(desk.kept, **HOUSE)
    successor.serve(payloads(lfp(361, current_a=-50)[-1:]), repeated=True)
    successor.serve(payloads(lfp(180, current_a=20, from_s=361)))
    successor.battery.describe(Info(**HOUSE, initial_soc=0.3), (), 0)
    successor.serve(payloads(lfp(181, current_a=20, from_s=541)))
    counts = np.array([(answer["charged_wh"], answer["discharged_wh"]) for answer in successor.answers])
    assert (np.diff(counts, axis=0) >= 0).all()
    assert counts[-1] == pytest.approx((26.4, 66), abs=0.1)
