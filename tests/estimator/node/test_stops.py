"""An owner's stops follow `info`, and cost a battery nothing of its state."""

from dataclasses import replace

import pytest

from estimator.node.storage.checkpoint import read_label
from estimator.stops import Stops
from tests.estimator.logs import house
from tests.estimator.node.desk import SETTINGS, Desk
from tests.estimator.node.drives import payloads, same
from twin.bus.messages import Info
from twin.errors import PacktwinError

HOUSE = {"model": "lfp", "capacity_ah": 100}  # so that the number in series is the node's own inference
WISHED = {"reserve_soc": 0.2, "min_v": 48.0}


def stops_of(desk):
    return desk.battery.to_ask(0)[0].stops


def news_of(desk):
    return [event for event in desk.events if event["kind"] != "series_inferred"]  # which is said at each start


def describe(desk, **info):
    desk.events.clear()
    desk.battery.describe(Info(**info), (), 0)
    desk.battery.flush_checkpoint()


@pytest.fixture
def running():
    desk = Desk(**HOUSE)
    desk.serve_singly(payloads(house(16, 30, cells=True)[:10].samples()))
    return desk


def test_new_stops_hold_at_once_and_after_a_handover_and_change_no_estimate(running):
    later, undisturbed = payloads(house(16, 30)[10:].samples()), Desk(**HOUSE)
    undisturbed.serve_singly(payloads(house(16, 30, cells=True)[:10].samples()) + later)
    describe(running, **HOUSE, **WISHED)
    assert (stops_of(running), running.events) == (Stops(0.2, 48.0), [])
    for info, stops in ((WISHED, Stops(0.2, 48.0)), ({"max_v": 55}, Stops(max_v=55)), ({}, Stops())):
        successor = Desk(running.kept, **HOUSE, **info)
        successor.serve_singly(later)
        assert (stops_of(successor), news_of(successor)) == (stops, [])
        for field in ("soc", "soc_low", "capacity_ah", "samples", "series"):
            assert successor.answers[-1][field] == same(undisturbed.answers[-1][field])


@pytest.mark.parametrize(
    ("wrong", "cause"), [({"min_v": 3.0}, "min_v is 3.0. Give the whole battery's"), ({"min_v": 70}, "below max_v")]
)
def test_impossible_stops_are_named_and_the_earlier_ones_hold_through_a_restart(running, wrong, cause):
    describe(running, **HOUSE, **WISHED)
    describe(running, **HOUSE, **wrong)
    for desk in (running, Desk(running.kept, **HOUSE, **wrong)):
        assert stops_of(desk) == Stops(0.2, 48.0)
        [event] = news_of(desk)
        assert event["kind"] == "impossible_stops"
        assert cause in event["message"]
        assert "reserve_soc 0.2, min_v 48" in event["message"]


def test_stops_outlast_an_unreadable_info_and_a_change_of_model_but_not_of_size(running):
    describe(running, **HOUSE, **WISHED)
    successor = Desk(running.kept, **HOUSE, reserve_soc=20)
    assert stops_of(successor) == Stops(0.2, 48.0)
    assert [event["kind"] for event in news_of(successor)] == ["earlier_info_used"]
    describe(running, model="lfp", capacity_ah=120, series=16, **WISHED)
    assert stops_of(running) == Stops(0.2, 48.0)
    describe(running, model="lfp", capacity_ah=120, series=4, **WISHED)
    assert read_label(running.kept["checkpoint"]).stops == Stops()
    assert "impossible_stops" in [event["kind"] for event in running.events]


def test_a_node_s_flags_fill_in_for_the_batteries_that_get_its_model():
    settings = replace(SETTINGS, stops=Stops(0.1, 3.0))
    for info, stops in (({"min_v": 3.2}, Stops(0.1, 3.2)), ({"model": SETTINGS.model}, Stops())):
        desk = Desk(settings=settings, **info)
        desk.serve([b'{"time_s": 0, "current_a": 0, "voltage_v": 3.7}'])
        assert stops_of(desk) == stops
    with pytest.raises(PacktwinError, match="go with --model"):
        replace(settings, model=None)
