"""The whole dashboard in one call, for `packtwin dashboard` and for a thread of another program."""

import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, nullcontext, suppress
from pathlib import Path

from packtwin.broker.listener import LOOPBACK, is_loopback
from packtwin.dashboard.forecasts import Forecasts
from packtwin.dashboard.history.archive import Archive
from packtwin.dashboard.history.orders import taking_orders
from packtwin.dashboard.server import listen, serve
from packtwin.fleet.follow import follow
from packtwin.fleet.view import FleetView
from twin.bus import topics
from twin.bus.client import Bus, BusSettings
from twin.bus.connection import RefusedError, probe
from twin.errors import PacktwinError
from twin.storage.lock import only_copy

PORT = 8050
_RETRY_S = 1.0


def run_dashboard(
    bus: BusSettings,
    stop: threading.Event,
    note: Callable[[str], None],
    *,
    host: str = LOOPBACK,
    port: int = PORT,
    state_dir: Path | None = None,
    groups: Sequence[str] = (),
    ready: Callable[[str], None] = lambda address: None,
) -> None:
    """Serve the page until `stop` is set, on a connection of its own, and keep the history in `state_dir` if given.

    `ready` gets the page's address once it is served and the subscriptions stand, or the broker has proved absent.
    Raises PacktwinError if the port or the folder cannot be had, or the broker refuses us. It leaves nothing open, so
    it can be called again.
    """
    fleet = FleetView(curves=True)
    with listen(host, port) as listener, _history(state_dir, note) if state_dir else nullcontext() as archive:
        if archive:
            archive.recall(fleet, groups)
        client = Bus(bus, note=note)
        follow(client, fleet, groups, also=archive.take if archive else None)
        with serve(listener, fleet, Forecasts(client, groups), lambda: client.connected, archive) as address:
            if not is_loopback(listener.getsockname()[0]):
                note("The page has no login: anyone who can reach this port can see the batteries.")
            if absence := _absence(bus):
                note(f"Waiting for the broker. {absence}")
                ready(address)
                while _absence(bus):
                    if stop.wait(_RETRY_S):
                        return
            with client, ExitStack() as stack:
                if archive:
                    stack.enter_context(taking_orders(bus, archive, groups, note))
                if not absence:
                    ready(address)
                while not stop.wait(0.5):
                    if archive:
                        archive.maintain()
                if archive:
                    _catch_up(client)


def _absence(bus: BusSettings) -> str:
    """Why the broker cannot be reached, or nothing if it can. Raises RefusedError, as waiting would not mend that."""
    try:
        probe(bus)
    except RefusedError:
        raise
    except PacktwinError as error:
        return str(error)
    return ""


@contextmanager
def _history(folder: Path, note: Callable[[str], None]) -> Iterator[Archive]:
    refusal = f"a dashboard is already keeping its history in {folder}. Stop that one, or name another state folder."
    with only_copy(folder / "history.lock", refusal, note), Archive(folder, note) as archive:
        yield archive


def _catch_up(client: Bus) -> None:
    """Receive the estimates that are still on their way. The broker confirms a subscription only after them."""
    with suppress(PacktwinError):
        client.subscribe(topics.NODES, lambda message: None, qos=0)
