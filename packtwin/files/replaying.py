"""A recorded log onto the bus, in step with the wall clock."""

import contextlib
import math
import shlex
import time
from collections.abc import Callable

from twin.bus.client import Bus, Message, UndeliveredError
from twin.bus.messages import encode_json, encode_telemetry
from twin.bus.topics import DEFAULT_GROUP, topic
from twin.errors import PacktwinError
from twin.logs.log import Log
from twin.progress import Progress, silent

_LONGEST_SLEEP_S = 1.0  # keeps the progress moving through a long rest


def warn_of_replay(bus: Bus, group: str, battery: str, note: Callable[[str], None]) -> None:
    """Say so if the battery has an estimate. A logger's account may not read that, and hears it from the node."""
    flags = f"--id {shlex.quote(battery)}" + f" --group {shlex.quote(group)}" * (group != DEFAULT_GROUP)
    unsaid = [
        f"Warning: {group}/{battery} has an estimate already, and this replay takes its place. To bring it back, run "
        f"`packtwin restore --undo {flags}`. To teach a live battery from past logs, use `packtwin import`."
    ]

    def hear(message: Message) -> None:
        if unsaid and message.payload and (message.retained or b'"replayed_over"' in message.payload):
            note(unsaid.pop())

    for kind in ("checkpoint", "event"):  # the broker confirms the second only after what it has retained of the first
        with contextlib.suppress(PacktwinError):
            bus.subscribe(topic(group, battery, kind), hear, qos=0)


def replay(
    log: Log, bus: Bus, group: str, battery: str, *, speed: float, batch: int = 1, progress: Progress = silent
) -> int:
    """Send `speed` of the log's seconds each second, and return the number of messages once the broker has them all.

    A message is due at its last sample. The reference goes on `truth`, just ahead of it, where no node looks.
    Raises UndeliveredError with a count of all the log's samples that the broker has not acknowledged.
    """
    telemetry, truth = topic(group, battery, "telemetry"), topic(group, battery, "truth")
    samples = log.samples()
    starts = range(0, len(log), batch)
    began = time.monotonic()
    published = 0
    try:
        for start in starts:
            last = min(start + batch, len(log)) - 1
            due = began + (log.time_s[last] - log.time_s[0]) / speed
            while (wait_s := due - time.monotonic()) > 0:
                time.sleep(min(wait_s, _LONGEST_SLEEP_S))
                progress("Replaying", start / len(log))
            if log.soc_ref is not None and math.isfinite(log.soc_ref[last]):
                bus.publish(truth, encode_json({"time_s": log.time_s[last], "soc": log.soc_ref[last], "source": "log"}))
            published = last + 1
            bus.publish(telemetry, encode_telemetry(samples[start:published], starts_log=start == 0))
            progress("Replaying", published / len(log))
        bus.flush()
    except UndeliveredError as error:
        if unsent := len(log) - published:
            raise UndeliveredError(error.cause, 0, error.samples + unsent) from error
        raise
    return len(starts)
