"""A state folder on which nothing runs. The node's and the dashboard's own code obeys the orders, in this process."""

import contextlib
import time
from collections.abc import Iterator

from estimator.node.batteries.orders import Orders
from estimator.node.batteries.served import NodeParts, ServedBattery
from estimator.node.models.library import Library
from estimator.node.publishing.publisher import NodePublisher, Unplugged
from estimator.node.publishing.statistics import Metrics
from estimator.node.scheduling.overload import Governor
from estimator.node.settings import NodeSettings
from estimator.node.storage.handover import newer
from estimator.node.storage.overtaken import keep_overtaken
from estimator.node.storage.state_file import Kept, Key, Store
from packtwin.dashboard.history.archive import Archive
from packtwin.dashboard.history.orders import take_order
from packtwin.transfer.site import Note, Site
from twin.bus.orders import TO_NODE, Channel


class StoppedSite(Site):
    """Each battery starts as at a node: from the newer of the disk's state and that `on_broker`."""

    def __init__(
        self,
        settings: NodeSettings,
        store: Store,
        archive: Archive | None,
        on_broker: Kept,
        note: Note,
        *,
        writes: bool,
    ) -> None:
        super().__init__(store.path.parent, note, has_history=archive is not None)
        self._store, self._archive, now = store, archive, time.perf_counter()
        on_disk = store.read(settings.owns)
        self._kept = {key: newer(on_broker.get(key, {}), on_disk.get(key, {})) for key in on_broker | on_disk}
        if writes:
            keep_overtaken(store.path, on_broker, on_disk, note)
            for key, state in self._kept.items():
                for kind in (kind for kind, payload in state.items() if payload != on_disk.get(key, {}).get(kind)):
                    store.put(key, kind, state[kind])
        publisher = NodePublisher(Unplugged(), lambda _: None, store if writes else None)
        self._parts = NodeParts(
            settings, Library(settings, note), publisher, Governor(now, fixed_particles=True), Metrics(now)
        )
        self._batteries: dict[Key, ServedBattery] = {}
        self._orders, self._writes = Orders(self._battery, self._battery, settings.filter_identity), writes

    def batteries(self) -> list[Key]:
        return sorted(self._kept)

    def describe(self, key: Key, info: bytes) -> None:
        self._store.put(key, "info", info)
        self._store.flush()

    def _battery(self, key: Key) -> ServedBattery:
        if key not in self._batteries:
            battery = ServedBattery(key, self._parts, time.perf_counter())
            for kind, payload in self._kept.get(key, {}).items():
                battery.inherit(kind, payload)
            self._batteries[key] = battery
        return self._batteries[key]

    def _exchange(self, channel: Channel, key: Key, order_id: str, order: bytes) -> bytes:
        if channel is not TO_NODE:
            assert self._archive is not None
            return take_order(self._archive, key, order)
        receipt = self._orders.take(key, order, time.perf_counter())
        if self._writes:
            self._store.flush()
        return receipt


@contextlib.contextmanager
def stopped_site(
    settings: NodeSettings, on_broker: Kept, note: Note, *, has_history: bool, writes: bool
) -> Iterator[StoppedSite]:
    """On the settings' `state_dir`. The caller sees to it that nothing else uses the folder."""
    assert settings.state_dir is not None
    with (
        contextlib.closing(Store(settings.state_dir, note)) as store,
        Archive(settings.state_dir, note) if has_history else contextlib.nullcontext() as archive,
    ):
        yield StoppedSite(settings, store, archive, on_broker, note, writes=writes)
