"""The batteries that a node serves: how one joins them, and the messages that describe or set one."""

import contextlib
import time
from dataclasses import replace

from estimator.node.batteries.served import NodeParts, ServedBattery
from estimator.node.storage.handover import newer
from estimator.node.storage.state_file import Kept, Key, Store
from estimator.results import Event
from twin.bus.connection import Message
from twin.bus.messages import Info, Sync
from twin.errors import PacktwinError


class ServedFleet:
    """With a `store`, each battery's `info` and whatever it inherits are kept there too."""

    def __init__(self, shared: NodeParts, store: Store | None) -> None:
        self.batteries: dict[Key, ServedBattery] = {}
        self._shared, self._store = shared, store
        self._infos: dict[Key, bytes] = {}

    def admit(self, key: Key, now: float) -> ServedBattery:
        """The battery of that name, which may be new. Raises PacktwinError if there is no room for it."""
        battery = self.batteries.get(key)
        if battery is None:
            if len(self.batteries) >= (limit := self._shared.settings.max_batteries):
                raise PacktwinError(f"the node has its limit of {limit:,} batteries. Raise it with --max-batteries.")
            battery = self.batteries[key] = ServedBattery(key, self._shared, now)
        return battery

    def inherit(self, on_broker: Kept, on_disk: Kept) -> None:
        """Admit the batteries that earlier nodes left, each with the newer of its two states."""
        now = time.perf_counter()
        for key in on_broker | on_disk:
            retained, stored = on_broker.get(key, {}), on_disk.get(key, {})
            with contextlib.suppress(PacktwinError):  # the event follows when this battery sends
                battery = self.admit(key, now)
                for kind, payload in (state := newer(retained, stored)).items():
                    battery.inherit(kind, payload)
                    if self._store and payload != stored.get(kind):
                        self._store.put(key, kind, payload)
                self._infos[key] = state.get("info", b"")
                if state.get("learning") != retained.get("learning"):
                    battery.doubt_broker_has_learning()
                if state.get("faults") != retained.get("faults"):
                    battery.doubt_broker_has_faults()

    def describe(self, key: Key, payload: bytes, now: float) -> None:
        """Take an `info` message. Raises PacktwinError for a bad one."""
        info, unknown_keys = Info.with_unknown_keys(payload)
        self.admit(key, now).describe(info, unknown_keys, now)
        if self._store and self._infos.get(key) != payload:
            self._infos[key] = payload
            self._store.put(key, "info", payload)

    def sync(self, key: Key, message: Message, now: float) -> None:
        """Take a `sync` message, and answer it with an event. Raises PacktwinError for a bad one."""
        if not message.payload:
            return
        if message.retained:
            raise PacktwinError("it was retained, so it is not about now. Publish sync without retain.")
        sync, battery = Sync.decode(message.payload), self.batteries.get(key)
        taken = battery.sync(sync, message, now) if battery else False
        if taken is None:
            return
        if taken:
            event = Event("synced", f"the SoC is set to {100 * sync.soc:g} %.", details={"soc": sync.soc})
        else:
            self._shared.statistics.rejected += 1
            event = Event("rejected", "sync skipped: this battery has no estimate. Check its name, and send a sample.")
        named = replace(event, details=event.details | {"id": sync.id}) if sync.id else event
        self._shared.publisher.report(key, named, now)

    def store_infos(self) -> None:
        """Put every `info` into a store that has lost them."""
        if self._store:
            for key, info in self._infos.items():
                self._store.put(key, "info", info)

    def save_all_again(self, now: float) -> None:
        """Have each battery publish its state once more, as the broker or the store may have lost it."""
        for battery in self.batteries.values():
            battery.doubt_broker(now)
