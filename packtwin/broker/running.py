"""A broker that keeps nothing on disk, in one call, for a thread of a program that has its own state."""

import contextlib
import threading
from collections.abc import Callable

from packtwin.broker import mosquitto
from packtwin.broker.listener import Listener
from twin.errors import PacktwinError


def run_broker(
    listener: Listener,
    stop: threading.Event,
    note: Callable[[str], None],
    *,
    embedded: bool = False,
    ready: Callable[[], None] = lambda: None,
) -> None:
    """Run Mosquitto if it is installed, else the embedded broker, and call `ready` once it listens.

    It returns only when `stop` is set. Raises PacktwinError if the broker cannot start or has died, and can then be
    called again. On Linux, Mosquitto ends with the calling thread, even if the process is killed.
    """
    listener.await_free(stop)
    if stop.is_set():
        return
    with for_browsers(listener, note):
        _serve(listener, stop, note, embedded, ready)


def for_browsers(listener: Listener, note: Callable[[str], None]) -> contextlib.AbstractContextManager[None]:
    """The listener for websockets, if one is wanted."""
    if not listener.websocket_port:
        return contextlib.nullcontext()
    from packtwin.broker.websockets import websockets  # aiohttp is slow to import

    return websockets(listener, note)


def _serve(
    listener: Listener, stop: threading.Event, note: Callable[[str], None], embedded: bool, ready: Callable[[], None]
) -> None:
    if program := None if embedded else mosquitto.find_mosquitto():
        try:
            mosquitto.serve(program, listener, None, stop, ready, note)
        except OSError as error:  # its configuration must be a file, and the disk may be full
            note(f"Mosquitto cannot be started ({error.strerror}), so the embedded broker is tried.")
            program = None
    if not program:
        from packtwin.broker.embedded import serve  # amqtt is slow to import

        serve(listener, stop, ready)
    if not stop.is_set():
        raise PacktwinError(f"The broker on {listener.url} was stopped from outside.")
