"""How often a dashboard asks, by a clock that the test sets."""

import pytest

from packtwin.dashboard.forecasts import PATIENCE_S, RENEW_S, Forecasts, Wish
from tests.brokers import wait_until
from twin.bus.client import Bus

VAN, ANSWER = Wish("default", "van"), "packtwin/v1/default/van/answer"
BANDS = ("after_s", "soc", "soc_low", "soc_high", "voltage_v", "voltage_low_v", "voltage_high_v")


@pytest.fixture
def dashboard(any_broker, collect):
    class Dashboard:
        now_s, heard = 0.0, collect(any_broker, "packtwin/v1/+/+/ask")

        def asked(self):
            bus.publish("packtwin/v1/default/end/ask", mark := str(len(self.heard.messages)))
            self.heard.first(lambda got: got.payload == mark.encode())
            return [got.json for got in self.heard.messages if "/end/" not in got.topic]

    with Bus(any_broker.settings) as bus:
        own = Dashboard()
        own.latest = Forecasts(bus, clock=lambda: own.now_s).latest
        yield own


def test_a_minute_of_pages_that_each_want_another_load_is_half_a_question_a_second(dashboard):
    for tick in range(601):
        dashboard.now_s = tick / 10
        dashboard.latest(VAN._replace(power_w=-1.0 - tick))
    assert len(dashboard.asked()) == pytest.approx(4 + 30, abs=1)


def test_an_answer_is_shared_then_renewed_and_a_silence_is_told(dashboard, any_broker):
    assert dashboard.latest(VAN) == {}
    [question] = dashboard.asked()
    forecast = {name: [1, 2] for name in BANDS} | {"summary": "Fine.\x1b", "ends_s": "<b>"}
    any_broker.publish(ANSWER, b"[", {"id": "another", "error": "not ours"}, question | forecast)
    shown = wait_until(lambda: dashboard.latest(VAN))["forecast"]
    assert (shown["soc"], shown["summary"], shown["ends_s"], len(dashboard.asked())) == ([1, 2], r"Fine.\x1b", None, 1)
    dashboard.now_s += RENEW_S
    assert (dashboard.latest(VAN), len(dashboard.asked())) == ({"forecast": shown}, 2)
    dashboard.now_s += PATIENCE_S
    assert "No node has answered" in dashboard.latest(VAN)["error"]
    any_broker.publish(ANSWER, dashboard.asked()[2] | forecast | {"soc": [1, "two"]})
    wait_until(lambda: dashboard.latest(VAN) == {"error": "The answer is not a forecast."})
