"""Telling a node a battery's state of charge, and hearing whether it took it."""

import contextlib
import queue
import uuid
from collections.abc import Callable
from typing import Any

from twin.bus.client import Bus, BusSettings, Message
from twin.bus.messages import Sync, decode_map
from twin.bus.topics import topic
from twin.errors import PacktwinError
from twin.text.escaping import printable


def send_sync(
    settings: BusSettings, group: str, battery: str, soc: float, wait_s: float, note: Callable[[str], None]
) -> str:
    """Returns what the node said. Raises PacktwinError if it refused, or none answered within `wait_s`."""
    sync, events = Sync.checked(soc=soc, id=uuid.uuid4().hex), topic(group, battery, "event")
    answers: queue.SimpleQueue[dict[str, Any]] = queue.SimpleQueue()

    def hear(message: Message) -> None:
        with contextlib.suppress(PacktwinError):
            if (event := decode_map(message.payload)).get("id") == sync.id:
                answers.put(event)

    with Bus(settings, note=note) as bus:
        bus.subscribe(events, hear)
        bus.publish(topic(group, battery, "sync"), sync.encode())
        try:
            answer = answers.get(timeout=wait_s)
        except queue.Empty:
            raise PacktwinError(
                f"no node has taken the sync within {wait_s:g} s. Check that one runs for the group {group}, and that "
                f"this user may write the battery's sync topic and read {events}. If the broker queues for a node "
                "that is away, that node takes it when it is back, in its place among the samples."
            ) from None
    said = printable(f"{group}/{battery}: {str(answer.get('message'))[:400]}")
    if answer.get("kind") != "synced":
        raise PacktwinError(said)
    return said
