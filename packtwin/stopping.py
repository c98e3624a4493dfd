"""How a long-running command learns that it should stop."""

import contextlib
import math
import os
import signal
import sys
import threading
import time

_LOOK_S = 0.2


class _Stop(threading.Event):
    """The system may hand a signal to any thread, and Python runs its handler only when the main one next wakes."""

    def wait(self, timeout: float | None = None) -> bool:
        until = time.monotonic() + (math.inf if timeout is None else timeout)
        while (left_s := until - time.monotonic()) > _LOOK_S:
            if super().wait(_LOOK_S):
                return True
        return super().wait(max(left_s, 0.0))


def stop_on_signals() -> threading.Event:
    """An event that Ctrl-C or SIGTERM sets, so that the command can finish its work and exit with status 0."""
    stop = _Stop()
    for number in (signal.SIGINT, signal.SIGTERM):
        # From a thread, as the handler may have interrupted code that holds the event's lock.
        signal.signal(number, lambda *_: threading.Thread(target=stop.set).start())
    return stop


def signal_group(leader: int, *, kill: bool) -> None:
    """Stop or kill a process that leads a group, and all that it started, such as the broker's Mosquitto."""
    with contextlib.suppress(ProcessLookupError, PermissionError):
        if sys.platform == "win32":
            os.kill(leader, signal.SIGTERM)
        else:
            os.killpg(leader, signal.SIGKILL if kill else signal.SIGTERM)
