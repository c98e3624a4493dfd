"""What goes wrong for owners of loggers, sent through a real broker."""

import numpy as np
import pytest

from packtwin.bridges.publisher import BridgedBattery
from tests.brokers import wait_until
from tests.packtwin.bridges.emulated import LOGGERS, Batmon, Ovms, Rig, Victron, samples_of

TELEMETRY = "packtwin/v1/default/+/telemetry"


def ampere_hours(samples):
    return np.sum(samples.current_a * samples.dt_s) / 3600


@pytest.mark.parametrize("logger", LOGGERS)
def test_a_current_of_exactly_zero_ends_the_last_one(cleanup, any_broker, collect, logger):
    telemetry, rig = collect(any_broker, TELEMETRY), Rig(cleanup, any_broker, logger())
    for time_s in range(0, 900, logger.period_s):
        rig.report(time_s, -60.0 if time_s < 300 else 0.0, 52.0 + time_s % 3 / 10)
    samples = samples_of(telemetry.wait_for(rig.finish()))
    assert samples.time_s[-1] >= 895
    assert not samples.current_a[samples.time_s > 301].any()
    assert ampere_hours(samples) == pytest.approx(-5.0, abs=60.0 * 1.01 * logger.period_s / 3600)


@pytest.mark.parametrize("logger", LOGGERS)
def test_a_logger_that_stops_gives_no_samples_through_the_night(cleanup, any_broker, collect, logger):
    telemetry, rig = collect(any_broker, TELEMETRY), Rig(cleanup, any_broker, logger())
    for time_s in range(0, 61, logger.period_s):
        rig.report(time_s, -60.0, 52.0 - time_s / 100)
    rig.at(36_000)
    samples = samples_of(telemetry.wait_for(rig.finish()))
    assert 60 <= samples.time_s[-1] <= 60 + 35


def test_yesterdays_retained_values_are_no_sample_at_the_start_or_after_a_reconnect(cleanup, broker, collect):
    def retain_yesterdays():
        for topic, payload in Ovms().report(0, -99.0, 333.0):
            broker.publish(topic, payload, retain=True)

    retain_yesterdays()
    rig = Rig(cleanup, broker, Ovms())
    rig.catch_up()
    wait_until(lambda: any("age is unknown" in note for note in rig.notes), "the retained values")
    if broker.kind == "mosquitto":  # the embedded broker keeps nothing over a restart
        broker.restart()
        rig.reconnect()
    telemetry = collect(broker, TELEMETRY)
    rig.at(100, [("ovms/me/car/metric/v/b/voltage", "380")])
    rig.report(105, -2.0, 379.0)
    samples = samples_of(telemetry.wait_for(rig.finish()))
    assert (samples.current_a.tolist(), samples.voltage_v.tolist()) == ([-2.0], [379.0])


def test_victron_is_kept_awake_and_asked_for_everything_only_when_nothing_comes(cleanup, any_broker, collect):
    keepalives = collect(any_broker, "R/abc123/keepalive")
    rig = Rig(cleanup, any_broker, Victron())
    keepalives.wait_for(1)
    rig.report(1, -5.0, 52.0)
    for count, time_s in enumerate([21, 42, 63], start=2):
        rig.report(time_s, -5.0, 52.0 + count)
        keepalives.wait_for(count)
    rig.at(200)
    payloads = [message.payload for message in keepalives.wait_for(5)]
    assert payloads == [b"", *[b'{"keepalive-options": ["suppress-republish"]}'] * 3, b""]


def test_a_wrong_prefix_is_explained(cleanup, any_broker):
    rig = Rig(cleanup, any_broker, Batmon())
    rig.at(0, [("battery1/soc/total_voltage", "13.2")])
    rig.at(20, [("battery1/soc/total_voltage", "13.3")])
    rig.finish()
    assert rig.notes == ["No sample yet: there was no current_a on battery1/soc/current. Still listening."]


@pytest.mark.parametrize(("fixed_sign", "last_a"), [(False, -20.0), (True, 20.0)])
def test_a_reversed_current_is_reported_once_and_corrected_unless_fixed(
    cleanup, any_broker, collect, fixed_sign, last_a
):
    telemetry = collect(any_broker, TELEMETRY)
    rig = Rig(cleanup, any_broker, Batmon(), BridgedBattery("jk", fixed_sign=fixed_sign))
    for n, current_a in enumerate([*np.random.default_rng(0).uniform(-50, 10, 150), -20.0]):
        rig.report(2 * n, -current_a, 52.0 + 0.02 * current_a)
    assert samples_of(telemetry.wait_for(rig.finish())).current_a[-1] == last_a
    assert sum("with --invert-current" in note for note in rig.notes) == 1
