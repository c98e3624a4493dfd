"""The whole dashboard in one call, for `packtwin dashboard` and for a thread of another program."""

import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext, suppress
from pathlib import Path

from packtwin.broker.listener import LOOPBACK, is_loopback
from packtwin.dashboard.forecasts import Forecasts
from packtwin.dashboard.history.archive import Archive
from packtwin.dashboard.server import listen, serve
from packtwin.fleet.follow import follow
from packtwin.fleet.view import FleetView
from twin.bus import topics
from twin.bus.client import Bus, BusSettings
from twin.errors import PacktwinError
from twin.storage.lock import only_copy

PORT = 8050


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

    `ready` gets the page's address once it is served and the subscriptions stand. Raises PacktwinError if the port,
    the folder or the broker cannot be had at the start. It leaves nothing open, so it can be called again.
    """
    fleet = FleetView(curves=True)
    with listen(host, port) as listener, _history(state_dir, note) if state_dir else nullcontext() as archive:
        if archive:
            archive.recall(fleet, groups)
        with Bus(bus, note=note) as client:
            follow(client, fleet, groups, also=archive.take if archive else None)
            with serve(listener, fleet, Forecasts(client, groups), lambda: client.connected, archive) as address:
                if not is_loopback(listener.getsockname()[0]):
                    note("The page has no login: anyone who can reach this port can see the batteries.")
                ready(address)
                while not stop.wait(0.5):
                    if archive:
                        archive.maintain()
            if archive:
                _catch_up(client)


@contextmanager
def _history(folder: Path, note: Callable[[str], None]) -> Iterator[Archive]:
    refusal = f"a dashboard is already keeping its history in {folder}. Stop that one, or name another state folder."
    with only_copy(folder / "history.lock", refusal, note), Archive(folder, note) as archive:
        yield archive


def _catch_up(client: Bus) -> None:
    """Receive the estimates that are still on their way. The broker confirms a subscription only after them."""
    with suppress(PacktwinError):
        client.subscribe(topics.NODES, lambda message: None, qos=0)
