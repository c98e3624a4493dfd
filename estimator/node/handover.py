"""What earlier nodes left on the broker, read before a node takes its first message."""

import time
from collections.abc import Callable

from estimator.node.settings import NodeSettings
from twin.bus_settings import BusSettings
from twin.connection import ANSWER_TIMEOUT_S, Connection
from twin.errors import PacktwinError
from twin.messages import decode_map
from twin.topics import NODES, parse_node, topic_filter

_QUIET_S = 0.05


def read_retained(bus: BusSettings, node: NodeSettings, note: Callable[[str], None]) -> dict[str, bytes]:
    """The retained `info`, `checkpoint`, `soc`, `learning` and `shelf` of our batteries, and every node's status.

    It uses a connection of its own: on the node's, queued telemetry would come first, and each checkpoint that
    the node wrote would come back to it. Raises PacktwinError if the broker is absent or refuses.
    """
    connection, retained = Connection(bus, note=note), dict[str, bytes]()
    connection.open()
    try:
        for kind in ("info", "checkpoint", "soc", "learning", "shelf"):  # what a full broker drops is the last
            for group in node.groups or (None,):
                connection.subscribe(topic_filter(kind, group), qos=0)
        # MQTT does not mark the last retained message. They have all come when a round trip brings no new one.
        known = -1
        while len(retained) != known:
            known, began = len(retained), time.monotonic()
            connection.subscribe(NODES, qos=0)
            while not connection.subscribed or time.monotonic() < began + _QUIET_S:
                connection.wait(_QUIET_S / 5)
                retained |= {message.topic: message.payload for message in connection.receive() if message.retained}
                if time.monotonic() > began + ANSWER_TIMEOUT_S and len(retained) == known:
                    raise PacktwinError(f"{bus.url}: the broker does not answer our subscription.")
        for refused in connection.refused_filters:
            if not refused.endswith(("/learning", "/shelf")):
                raise PacktwinError(f"{bus.url}: we may not read {refused}.")
            note(
                f"{bus.url}: we may not read {refused}, so what earlier nodes kept there is lost. Allow it in the ACL."
            )
    finally:
        connection.close()
    return retained


def rivals(retained: dict[str, bytes], node: NodeSettings) -> list[str]:
    """The nodes that say they are online, and own a group of ours."""
    names = []
    for topic, payload in retained.items():
        if name := parse_node(topic):
            try:
                status = decode_map(payload)
            except PacktwinError:
                continue
            groups = status.get("groups")
            if status.get("online") is True and (type(groups) is not list or any(map(node.owns, groups))):
                names.append(name)
    return names
