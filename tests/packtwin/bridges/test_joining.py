from itertools import pairwise

import pytest
from hypothesis import given
from hypothesis import strategies as st

from packtwin.bridges.joining import ContinuousJoiner, PeriodicJoiner
from packtwin.bridges.readings import Quantity, Reading

CURRENT, VOLTAGE, TEMPERATURE, BMS_SOC, CELLS = Quantity


def report(quantity, *values, number=None):
    return [Reading(quantity, values, number)]


def both(current_a, voltage_v=50.0):
    return report(CURRENT, current_a) + report(VOLTAGE, voltage_v)


def join(joiner, messages, until_s=None):
    samples = [sample for time_s, readings in messages for sample in joiner.take(time_s, readings)]
    return samples + (joiner.finish() if until_s is None else joiner.tick(until_s))


def ampere_seconds(samples):
    return sum(sample.current_a * (sample.time_s - before.time_s) for before, sample in pairwise(samples))


def test_a_burst_of_topics_is_one_sample_stamped_at_its_start():
    burst = [
        (10.0, report(CURRENT, -4.0)),
        (10.1, report(BMS_SOC, 0.5)),
        (10.2, report(VOLTAGE, 52.0)),
        (10.3, report(TEMPERATURE, 21.0)),
    ]
    assert join(PeriodicJoiner(5, 60, True), burst, until_s=11) == [(10.0, -4.0, 52.0, 21.0, 0.5, None)]


def test_reports_faster_than_the_mapping_expects_each_give_a_sample():
    samples = join(PeriodicJoiner(5, 60, True), [(n / 10, both(n)) for n in range(20)])
    assert [sample.current_a for sample in samples] == list(range(20))


def test_a_current_after_held_back_repeats_counts_for_one_period_only():
    samples = join(PeriodicJoiner(2, 60, True), [(0, both(-1.0, 50.0)), (10, both(-100.0, 48.0))])
    assert [sample[:3] for sample in samples] == [(0, -1.0, 50.0), (8, -1.0, 50.0), (10, -100.0, 48.0)]


@given(st.lists(st.sampled_from([0.0, -3.0, 12.5]), min_size=2, max_size=25))
def test_holding_repeats_back_does_not_change_the_charge(currents):
    sent = [n for n, current in enumerate(currents) if n in (0, len(currents) - 1) or current != currents[n - 1]]
    samples = join(PeriodicJoiner(2, 60, False), [(2.0 * n, both(currents[n])) for n in sent])
    assert ampere_seconds(samples) == pytest.approx(2.0 * sum(currents[1:]))


@given(st.lists(st.tuples(st.integers(2, 4000), st.floats(-500, 500)), min_size=1, max_size=30))
def test_values_sent_on_change_are_integrated_exactly(steps):
    joiner, samples, time_s = ContinuousJoiner(1, 35, False), [], 0.0
    for milliseconds, current_a in steps:
        samples += joiner.take(time_s, both(current_a))
        time_s += milliseconds / 1000
    samples += joiner.tick(time_s) + joiner.finish()
    counted = samples[0].current_a * samples[0].time_s + ampere_seconds(samples)
    # A last sliver of under a millisecond makes no sample.
    assert counted == pytest.approx(sum(ms / 1000 * current_a for ms, current_a in steps), abs=0.501)


def test_a_steady_value_sent_on_change_gives_samples_until_the_time_out_and_none_after():
    samples = join(ContinuousJoiner(1, 35, False), [(0, both(-7.3, 52.1))], until_s=40_000)
    assert [sample[:3] for sample in samples] == [(n, -7.3, 52.1) for n in range(1, 36)]


@pytest.mark.parametrize("kind", [PeriodicJoiner, ContinuousJoiner])
def test_an_invalid_current_stops_the_samples_until_there_is_one_again(kind):
    voltages = [(n, report(VOLTAGE, 50.0)) for n in range(3, 20)]
    samples = join(kind(1, 60, False), [(0, both(-5.0)), (2, report(CURRENT)), *voltages, (20, both(1.0))], 21)
    assert not [sample for sample in samples if 2 < sample.time_s < 20]
    assert samples[-1].current_a == 1.0


@pytest.mark.parametrize("kind", [PeriodicJoiner, ContinuousJoiner])
def test_a_live_voltage_does_not_keep_a_dead_current_of_a_repeating_logger(kind):
    samples = join(kind(1, 30, True), [(0, both(-5.0)), *((n, report(VOLTAGE, 50.0)) for n in range(1, 600))])
    assert samples[-1].time_s == 30


@pytest.mark.parametrize(("current_a", "times_s"), [(0.0, [0, 600]), (-80.0, [0])])
def test_only_a_rest_outlasts_the_silence_of_a_logger_that_never_repeats(current_a, times_s):
    samples = join(PeriodicJoiner(10, 90, False), [(0, both(current_a)), (600, report(VOLTAGE, 50.2))])
    assert [sample.time_s for sample in samples] == times_s


def test_signs_of_life_keep_a_steady_charge_going():
    samples = join(PeriodicJoiner(10, 90, False), [(0, both(9.0)), *((n, []) for n in range(10, 3601, 10))])
    assert ampere_seconds(samples) == 9.0 * 3600


def test_the_zero_volts_of_a_starting_bms_are_no_sample():
    assert join(PeriodicJoiner(5, 60, True), [(0, both(0.0, 0.0))]) == []


@pytest.mark.parametrize("kind", [PeriodicJoiner, ContinuousJoiner])
def test_samples_go_on_after_the_clock_is_set_back(kind):
    samples = join(kind(1, 60, True), [(time_s, both(1.0)) for time_s in (5000, 5001, 5002, 10, 11, 12)])
    assert [sample.time_s for sample in samples][-2:] == [11, 12]


def test_cells_that_come_one_by_one_are_sent_once_they_add_up_to_the_battery():
    def cells(*numbers):
        return [Reading(CELLS, (3.0 + number / 10,), number) for number in numbers]

    messages = [(0, both(0.0, 13.0) + cells(4, 1, 2)), (2, both(0.0, 13.0) + cells(3)), (4, both(0.0, 13.0))]
    samples = join(PeriodicJoiner(2, 60, True), messages)
    assert [sample.cell_voltages_v for sample in samples] == [None, (3.1, 3.2, 3.3, 3.4), None]


def test_an_unplugged_probe_is_left_out_of_the_temperature():
    probes = [Reading(TEMPERATURE, (value,), n) for n, value in enumerate([20.0, -200.0, 24.0])]
    assert join(PeriodicJoiner(2, 60, True), [(0, both(0.0) + probes)])[0].temperature_c == 22.0
