"""Feeds the fleet view from the bus. It only subscribes."""

from collections.abc import Callable, Sequence

from packtwin.fleet.payloads import read_fields
from packtwin.fleet.view import FleetView, Report
from twin.bus import topics
from twin.bus.client import Bus, Message

_KINDS = ("info", "soc", "cells", "curve", "truth", "event", "faults")


def follow(
    bus: Bus, fleet: FleetView, groups: Sequence[str] = (), also: Callable[[Report], None] | None = None
) -> None:
    """Give the fleet, and `also`, each message about these groups, by default all. A malformed one is skipped."""

    def on_battery(message: Message) -> None:
        address, fields = topics.parse(message.topic), read_fields(message.payload)
        if address is not None and (fields is not None or not message.payload):
            report = Report(*address, fields, message.retained)
            fleet.take(report)
            if also is not None:
                also(report)

    def on_node(message: Message) -> None:
        node, fields = topics.parse_node(message.topic), read_fields(message.payload)
        if node is not None and (fields is not None or not message.payload):
            fleet.take_node(node, fields)

    # QoS 0: the next estimate replaces a lost one, and a slow viewer must not make the broker queue for it.
    bus.subscribe(topics.NODES, on_node, qos=0)
    for group in set(groups) or [None]:
        for kind in _KINDS:
            bus.subscribe(topics.topic_filter(kind, group), on_battery, qos=0)
