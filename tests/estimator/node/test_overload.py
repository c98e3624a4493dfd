"""What a node gives up when it has too much to do, and what it does not."""

import itertools
import time

import pytest

from estimator.filters.catalogue import filter_class
from estimator.node import inbox
from estimator.node.governor import Effort, Governor
from estimator.node.library import Library
from estimator.pipeline import Pipeline
from tests.brokers import wait_until
from tests.estimator.node.drives import (
    ANSWERS,
    MODEL,
    STATUS,
    about,
    answer_at,
    describe,
    drive,
    payloads,
    same,
    send,
    undisturbed,
)
from twin.bus.topics import topic

FULL = Effort(1.0, 1)
RBPF = filter_class("rbpf", "circuit")


class Load:
    """Takes a governor through windows of a made-up load."""

    def __init__(self, fixed_particles=False):
        self.now, self.governor = 0.0, Governor(0.0, fixed_particles=fixed_particles)

    def run(self, windows, *, busy, pace=1.0, waited_s=0.0, filter_share=0.8):
        efforts = []
        for _ in range(windows):
            self.governor.count_turn(busy / 4, filter_share * busy / 4, pace, waited_s, late=waited_s > 0.1)
            self.governor.count_idle((1 - busy) / 4)
            self.now += 0.25
            self.governor.review(self.now)
            efforts.append(self.governor.effort(waited_s))
        return efforts


def test_overload_takes_particles_before_voltages_and_gives_both_back():
    load = Load()
    down = load.run(10, busy=1.0, waited_s=0.5)
    assert [effort.particles for effort in down] == sorted((effort.particles for effort in down), reverse=True)
    assert all(effort.particles == 0 for effort in down if effort.correct_every > 1)
    assert (down[0], down[-1]) == (FULL, Effort(0.0, 64))
    assert load.run(12, busy=0.1)[-1] == FULL


def test_a_fixed_number_of_particles_goes_straight_to_counting():
    assert Load(fixed_particles=True).run(2, busy=1.0)[-1].correct_every > 1


@pytest.mark.parametrize(
    "load",
    [
        {"busy": 0.8},  # busy, and in time
        {"busy": 0.1, "waited_s": 2.0},  # late because the machine stalled
        {"busy": 1.0, "pace": 0.001, "waited_s": 3.0},  # a log replayed at full speed
        {"busy": 1.0, "pace": 0.001, "waited_s": 60.0, "filter_share": 0.1},  # a long one, held up by the bus
    ],
)
def test_these_are_not_overload(load):
    assert set(Load().run(40, **load)) == {FULL}


def test_a_long_backlog_of_filter_work_costs_only_the_batteries_that_are_behind():
    load = Load()
    assert load.run(10, busy=1.0, pace=0.001, waited_s=20.0)[-1].correct_every > 1
    assert load.governor.effort(0.01) == FULL
    assert load.run(6, busy=0.0, pace=0.0)[-1] == FULL
    assert not load.governor.overloaded


def test_an_overloaded_node_thins_then_counts_then_recovers_and_drops_no_charge(
    any_broker, collect, node_thread, monkeypatch
):
    """A filter slowed to 1 ms a sample cannot keep up with 10,000 a second, so this is overload on any machine."""
    feed = Pipeline.feed

    def slow_feed(estimator, samples):
        time.sleep(0.001 * len(samples) * estimator.particles / RBPF.default_particles / estimator.correct_every)
        return feed(estimator, samples)

    monkeypatch.setattr(Pipeline, "feed", slow_feed)
    answers, status, samples = collect(any_broker, ANSWERS), collect(any_broker, STATUS), drive(8001, period_s=1e-4)
    with node_thread(any_broker, model=MODEL):
        send(any_broker, samples[:-1], batch=50)
        answer_at(answers, samples.time_s[-2])
        overloaded = status.first(lambda got: got.json["overloaded"]).json
        wait_until(lambda: not status.messages[-1].json["overloaded"])
        send(any_broker, samples[-1:])
        last = answer_at(answers, samples.time_s[-1])
    heard = about(answers)
    before = list(itertools.takewhile(lambda answer: answer["status"] != "degraded", heard))
    assert overloaded["deadline_misses"] > 0
    assert len(heard) == 161
    assert before[-1]["particles"] < RBPF.default_particles == last["particles"]
    assert heard[len(before)]["particles"] == RBPF.fewest_particles
    assert last["status"] != "degraded"
    assert last["net_charge_ah"] == pytest.approx((samples.current_a * samples.dt_s).sum() / 3600)


@pytest.mark.parametrize(("count", "batch"), [(200_000, 10_000), (4000, 1)])
def test_a_flooding_battery_does_not_make_the_others_wait_for_it(mosquitto, collect, node_thread, count, batch):
    answers, flood = collect(mosquitto, ANSWERS), drive(count, period_s=0.1, c_rate=-0.1)
    with node_thread(mosquitto, model=MODEL):
        pass  # from now on the broker queues for it
    send(mosquitto, flood, "flood", batch=batch)
    send(mosquitto, drive(3))
    with node_thread(mosquitto, model=MODEL):
        assert answer_at(answers, 2)["soc"] == same(undisturbed(drive(3)).soc[-1])
        answers.wait_for(count // batch + 3)
    assert "/flood/" in answers.messages[count // batch + 2].topic
    assert about(answers, "flood")[-1]["samples"] == count


def test_a_full_inbox_leaves_messages_with_the_broker_and_loses_none(broker, collect, node_thread, monkeypatch):
    monkeypatch.setattr(inbox, "MAX_MESSAGES", 5)
    answers, samples = collect(broker, ANSWERS), drive(600)
    with node_thread(broker, model=MODEL):
        broker.publish(topic("default", "van", "telemetry"), *payloads(samples))
        answer_at(answers, 599)
    assert [answer["soc"] for answer in about(answers)] == same(undisturbed(samples).soc)


@pytest.mark.parametrize("fixed", [None, 77])
def test_a_tight_deadline_gets_fewer_particles_unless_they_are_fixed(
    any_broker, collect, node_thread, monkeypatch, fixed
):
    monkeypatch.setattr(Library, "sample_cost_s", lambda *_: 0.005)  # twice what 10 ms has room for
    answers = collect(any_broker, ANSWERS)
    describe(any_broker, "fast", profile="bms-10ms")
    with node_thread(any_broker, model=MODEL, particles=fixed):
        for name in ("fast", "van"):
            send(any_broker, drive(1), name)
        counts = [answer_at(answers, 0, name)["particles"] for name in ("fast", "van")]
    halved = max(RBPF.fewest_particles, round(RBPF.default_particles / 2))
    assert counts == ([fixed, fixed] if fixed else [halved, RBPF.default_particles])
