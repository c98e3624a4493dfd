"""The node's queue, its sense of silence and its limit on events, each without a broker."""

import json
from types import SimpleNamespace

import pytest
from hypothesis import given
from hypothesis import strategies as st

from estimator.node.publishing.publisher import EVENT_BURST, NODE_EVENT_BURST, NodePublisher
from estimator.node.publishing.silence import Silence
from estimator.node.scheduling.inbox import Inbox
from estimator.results import Event
from twin.bus.connection import Message
from twin.bus.topics import Address


@given(st.lists(st.sampled_from("abc"), max_size=30))
def test_batteries_take_turns_and_acknowledgements_keep_their_order_behind_the_answers(names):
    inbox, served, acknowledged = Inbox(), [], []
    for number, name in enumerate(names):
        inbox.add(Address("g", name, "telemetry"), Message("", b"", False, receipt=(1, number)))
    while inbox.depth:
        served.append(inbox.next_turn()[0].message.receipt[1])
        inbox.end_turn(1)
        acknowledged += [number for _, number in inbox.take_receipts()]
        assert set(acknowledged) <= set(served)
    places_in_line = [names[:number].count(names[number]) for number in served]
    assert places_in_line == sorted(places_in_line)
    assert acknowledged == list(range(len(names)))


@pytest.mark.parametrize(
    ("silences_s", "period_s", "stale_after_s"),
    [
        ([0], 0.1, 15),  # nothing is known of it yet
        ([0.1] * 4, 0.1, 5),
        ([0.1] * 4, 60, 180),
        ([0, 10, 0, 10], 0.1, 30),  # two messages at a time
        ([600, 600], 5, 1800),  # OVMS, parked
        ([2, 2, 2, 30_000], 0.1, 15),  # one night's outage
    ],
)
def test_the_wait_before_stale_follows_the_source(silences_s, period_s, stale_after_s):
    silence, now = Silence(0.0), 0.0
    for silence_s in silences_s:
        silence.hear(now := now + silence_s, period_s)
    assert not silence.is_silent(now + 0.99 * stale_after_s)
    assert silence.is_silent(now + 1.01 * stale_after_s)


def test_events_are_limited_for_each_kind_and_overall_and_the_next_says_how_many_were_held_back():
    sent = []
    connection = SimpleNamespace(
        unconfirmed=0, most_bytes=10**6, publish=lambda _, payload, **__: sent.append(json.loads(payload))
    )
    publisher = NodePublisher(connection, lambda _: None)
    for kind in ["rejected"] * 100 + ["gap"]:
        publisher.report(("g", "van"), Event(kind, ""), now=0.0)
    assert [event["kind"] for event in sent] == ["rejected"] * EVENT_BURST + ["gap"]
    publisher.report(("g", "van"), Event("rejected", ""), now=1.0)
    assert sent[-1]["suppressed"] == 100 - EVENT_BURST
    sent.clear()
    for number in range(5000):
        publisher.report(("g", str(number)), Event("rejected", ""), now=100.0)
    assert len(sent) == NODE_EVENT_BURST
