"""Asking a node for a live battery's forecast."""

import contextlib
import math
import queue
import time
import uuid
from collections.abc import Callable
from dataclasses import fields
from typing import Any

import numpy as np

from estimator.forecast.result import Forecast
from twin.bus.client import Bus, BusSettings, Message
from twin.bus.messages import decode_map
from twin.bus.questions import MAX_BYTES, Ask
from twin.bus.topics import topic
from twin.errors import PacktwinError
from twin.text.escaping import printable

_QUIET_S = 4.0  # of waiting, before the user is told why
_DOUBTS = {
    "converging": "its estimate has not settled yet",
    "degraded": "its estimate is degraded",
    "stale": "it has fallen silent, and this forecast starts from its last sample",
}


def ask_node(
    settings: BusSettings,
    group: str,
    battery: str,
    question: dict[str, Any],
    wait_s: float,
    note: Callable[[str], None],
) -> Forecast:
    """`question` has the keys of `ask`. Raises PacktwinError if it is refused, or not answered within `wait_s`."""
    ask, answer_topic = Ask.checked(id=uuid.uuid4().hex, **question), topic(group, battery, "answer")
    if len(payload := ask.encode()) > MAX_BYTES:
        raise PacktwinError(f"the question has {len(payload):,} bytes, and the limit is {MAX_BYTES:,}.")
    answers: queue.SimpleQueue[dict[str, Any]] = queue.SimpleQueue()

    def hear(message: Message) -> None:
        with contextlib.suppress(PacktwinError):
            if (answer := decode_map(message.payload)).get("id") == ask.id:
                answers.put(answer)

    with Bus(settings, note=note) as bus:
        bus.subscribe(answer_topic, hear)
        bus.publish(topic(group, battery, "ask"), payload)
        answer = _await(answers, wait_s, note)
    if answer is None:
        raise PacktwinError(
            f"no node has answered within {wait_s:g} s. Check that one runs for the group {group}, and that the ACL "
            f"lets this user and the node use the battery's ask topic and {answer_topic}. Or give a longer --wait-s."
        )
    if "error" in answer:
        raise PacktwinError(printable(f"{group}/{battery}: {str(answer['error'])[:400]}"))
    if doubt := _DOUBTS.get(str(answer.get("status"))):
        note(f"Warning: {group}/{battery}: {doubt}.")
    return _forecast_in(answer)


def _await(
    answers: queue.SimpleQueue[dict[str, Any]], wait_s: float, note: Callable[[str], None]
) -> dict[str, Any] | None:
    until = time.monotonic() + wait_s
    with contextlib.suppress(queue.Empty):
        return answers.get(timeout=min(wait_s, _QUIET_S))
    if wait_s > _QUIET_S:
        note("Waiting for a node. Its first forecast on a machine must be compiled.")
        with contextlib.suppress(queue.Empty):
            return answers.get(timeout=max(until - time.monotonic(), 0.0))
    return None


def _forecast_in(answer: dict[str, Any]) -> Forecast:
    try:
        values: dict[str, Any] = {}
        for field in fields(Forecast):
            value = answer[field.name]
            if field.type is float:
                values[field.name] = math.inf if value is None else float(value)
            else:
                values[field.name] = np.array(value, dtype=float).reshape(max(len(answer["after_s"]), 1))
        return Forecast(**values)
    except (KeyError, TypeError, ValueError) as error:
        raise PacktwinError("the answer is not a forecast. Does another program write to that topic?") from error
