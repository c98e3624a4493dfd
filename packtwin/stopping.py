"""How a long-running command learns that it should stop."""

import contextlib
import os
import signal
import sys
import threading


def stop_on_signals() -> threading.Event:
    """An event that Ctrl-C or SIGTERM sets, so that the command can finish its work and exit with status 0."""
    stop = threading.Event()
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
