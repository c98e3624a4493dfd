"""What a node gives up when it has too much to do, and what it does not."""

import itertools
import json

import numpy as np
import pytest

from estimator.filters.catalogue import filter_class
from estimator.node.models.library import Library
from estimator.node.scheduling import inbox
from estimator.node.scheduling.overload import Effort, Governor
from tests.brokers import wait_until
from tests.estimator.node.desk import Desk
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
from twin.bus.client import Bus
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


def test_overload_costs_no_accuracy_while_the_filter_is_a_small_part_of_it():
    load = Load()
    assert set(load.run(10, busy=1.0, waited_s=0.5, filter_share=0.1)) == {FULL}
    assert load.governor.overloaded
    load.run(2, busy=0.1)
    assert not load.governor.overloaded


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


def flood(broker, answers, batch, until):
    """Send samples faster than any machine can take them, with a backlog at all times. Returns how many were sent."""
    sent, steady = 0, {"current_a": [-2.9] * batch, "voltage_v": [3.7] * batch}
    with Bus(broker.settings) as bus:
        while not until():
            time_s = 1e-7 * np.arange(sent * batch, (sent + 1) * batch)
            bus.publish(topic("default", "van", "telemetry"), json.dumps(steady | {"time_s": time_s.tolist()}).encode())
            sent += 1
            if sent % 20 == 0:
                answers.wait_for(sent - 40)
    answers.wait_for(sent)
    return sent


def test_a_costly_filter_gives_up_particles_then_voltages_then_recovers_and_drops_no_charge(
    mosquitto, collect, node_thread
):
    answers, status, kind = (
        collect(mosquitto, ANSWERS),
        collect(mosquitto, STATUS),
        filter_class("bootstrap", "circuit"),
    )
    with node_thread(mosquitto, model=MODEL, filter="bootstrap", profile="1s"):
        sent = flood(mosquitto, answers, 2000, lambda: any(got["status"] == "degraded" for got in about(answers)))
        seen = len(status.messages)
        wait_until(lambda: len(status.messages) > seen and not status.messages[-1].json["overloaded"])
        mosquitto.publish(topic("default", "van", "telemetry"), '{"time_s": 1, "current_a": -2.9, "voltage_v": 3.7}')
        last = answer_at(answers, 1)
    heard = about(answers)
    before = list(itertools.takewhile(lambda answer: answer["status"] != "degraded", heard))
    assert len(heard) == sent + 1
    assert heard[len(before)]["particles"] == kind.fewest_particles < last["particles"]
    assert last["status"] != "degraded"
    assert last["net_charge_ah"] == pytest.approx(-2.9 / 3600)


def test_the_default_filter_keeps_every_voltage_on_the_lowest_rung():
    desk, samples = Desk(), drive(100)
    load = Load()
    load.governor = desk.governor
    assert load.run(10, busy=1.0)[-1].correct_every > 1
    desk.serve_singly(payloads(samples))
    expected = undisturbed(samples, particles=RBPF.fewest_particles)
    assert "degraded" not in {answer["status"] for answer in desk.answers}
    assert desk.answers[-1]["soc"] == pytest.approx(expected.soc[-1], abs=0.005)


def test_an_overloaded_node_puts_off_the_cells_but_not_for_ever():
    desk = Desk(series=2)
    desk.governor.overloaded = True
    for now in range(25):
        sample = {"time_s": now, "current_a": -1, "voltage_v": 7.4, "cell_voltages_v": [3.69, 3.71]}
        desk.serve([json.dumps(sample).encode()], arrived=now)
        desk.battery.maintain(now, waiting=False)
    assert (desk.messages["soc"], desk.messages["cells"]) == (25, 2)


@pytest.mark.parametrize("seed", range(5))
def test_a_backlog_is_taken_in_few_turns_and_answered_as_if_each_message_had_come_alone(seed):
    random, samples, messages, row = np.random.default_rng(seed), drive(900), [], 0
    while row < len(samples):
        rows = samples[row : (row := row + random.choice([1, 1, 1, 2, 5]))]
        fields = {"time_s": rows.time_s, "current_a": rows.current_a, "voltage_v": 2 * rows.voltage_v}
        if row // 200 % 2:
            fields["cell_voltages_v"] = rows.voltage_v[:, None] + [-0.005, 0.005]
        fields = {name: column.tolist() for name, column in fields.items()}
        odd = [{"time_s": [5e8] * len(rows)}, {"time_s": [0] * len(rows)}, {"voltage_v": [None] * len(rows)}]
        messages.append(json.dumps(fields | (odd[random.integers(3)] if random.random() < 0.03 else {})).encode())
        row += 40 * (random.random() < 0.01)
    together, singly = Desk(series=2), Desk(series=2)
    for desk, serve in ((together, together.serve), (singly, singly.serve_singly)):
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr("estimator.node.scheduling.turns.TURN_S", 1e3)  # so that a busy machine cuts no turn short
            serve(messages)
        for answer in desk.answers:
            del answer["latency_ms"], answer["answered_at_s"], answer["deadline_met"]
        for answer in desk.answers[:-1]:
            del answer["resistance_ohm"]  # which is read once, at the end of a turn
    assert together.answers == singly.answers
    assert together.events == singly.events
    assert together.turns < singly.turns / 4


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
