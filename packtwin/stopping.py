"""How a long-running command learns that it should stop."""

import signal
import threading


def stop_on_signals() -> threading.Event:
    """An event that Ctrl-C or SIGTERM sets, so that the command can finish its work and exit with status 0."""
    stop = threading.Event()
    for number in (signal.SIGINT, signal.SIGTERM):
        # From a thread, as the handler may have interrupted code that holds the event's lock.
        signal.signal(number, lambda *_: threading.Thread(target=stop.set).start())
    return stop
