"""A node's loop: read what has arrived, give the batteries their turns, acknowledge, and keep house.

All of it runs on one thread. A message is acknowledged on the same connection as its answer, and after it,
so the broker never lets go of a sample whose answer it does not have. Questions get only the time that is left.
"""

import functools
import gc
import math
import os
import socket
import threading
import time
from collections import deque
from collections.abc import Callable
from typing import Any

from estimator.node.batteries.farewell import OFFLINE, Farewell
from estimator.node.batteries.fleet import ServedFleet
from estimator.node.batteries.orders import Orders
from estimator.node.batteries.served import NodeParts, ServedBattery
from estimator.node.models.library import Library
from estimator.node.publishing.publisher import NodePublisher, internal_error
from estimator.node.publishing.statistics import Metrics
from estimator.node.questions.reception import Reception
from estimator.node.scheduling.inbox import Inbox, Job
from estimator.node.scheduling.overload import Governor
from estimator.node.scheduling.turns import TURN_S
from estimator.node.settings import NodeSettings
from estimator.node.storage.handover import STATUS_PERIOD_S, SURE_COUNT, Handover, NameTakenError
from estimator.node.storage.overtaken import keep_overtaken
from estimator.node.storage.state_file import Store
from estimator.results import Event
from twin.bus import topics
from twin.bus.connection import Connection, Message, probe
from twin.bus.messages import decode_frame, encode_json
from twin.bus.settings import BusSettings
from twin.errors import PacktwinError
from twin.text.levels import Failure, Routine

_ROUND_PERIOD_S = 0.5  # how often each battery is maintained
_LONGEST_SLEEP_S = 0.1
_READING_S = 2 * TURN_S  # reading gets the larger share, so that a backlog is here, where the turns are fair
_HOUSEKEEPING_S = 0.01  # at most so often, unless a round is under way
_SHORTEST_MESSAGE_BYTES = len(topics.topic("g", "b", "sync"))
_FINISHING_S = 2.0
_KINDS = ("info", "telemetry", "sync", "order")
# Programs that were written for an earlier release may read these.
_RETIRED_FIELDS = {"refits": 0, "refits_failed": 0, "refits_waiting": 0, "refit_cpu_s": 0.0}


class Node:
    """Raises PacktwinError for a model, filter, certificate or state folder that cannot be used.

    `note` gets lines for a log. `online` is set once the node has subscribed.
    """

    def __init__(
        self,
        bus: BusSettings,
        settings: NodeSettings,
        note: Callable[[str], None],
        online: threading.Event | None = None,
    ) -> None:
        self.status: tuple[float, dict[str, Any]] | None = None
        """The last that was published, after its `time.perf_counter`. Any thread may read it."""
        self._online = online or threading.Event()
        self._settings, self._note = settings, note
        self._status_topic = topics.node_topic(settings.name)
        self._connection = Connection(
            bus, note=note, durable_id=f"packtwin-{settings.name}", will=(self._status_topic, OFFLINE)
        )
        now = time.perf_counter()
        governor = Governor(now, fixed_particles=settings.particles is not None)
        library, self._handover = Library(settings, note), Handover(bus, settings, note)
        self._store = Store(settings.state_dir, note) if settings.state_dir else None
        publisher = NodePublisher(self._connection, note, self._store)
        self._shared = NodeParts(settings, library, publisher, governor, Metrics(now))
        self._inbox = Inbox()
        self._fleet = ServedFleet(self._shared, self._store)
        self._batteries = self._fleet.batteries
        self._questions = Reception(bus, settings, self._batteries, note)
        self._orders = Orders(
            self._batteries.get, lambda key: self._fleet.admit(key, time.perf_counter()), settings.filter_identity
        )
        self._unmaintained: list[ServedBattery] = []
        self._parse = functools.lru_cache(maxsize=2 * settings.max_batteries)(topics.parse)
        self._status_at = self._round_at = self._housekeeping_at = 0.0
        self._greeted = self._checked = 0

    def serve(self, stop: threading.Event, *, draining_s: float = 0.0) -> None:
        """After `prepare`, answer messages through any outage of the broker, until `draining_s` after `stop` is set.

        Raises PacktwinError if another node takes our id.
        """
        connection = self._connection
        try:
            self._questions.open()
            connection.open()
            if self._store:
                self._store.start()
            until = math.inf
            while time.monotonic() < until:
                self._read()
                self._work()
                if self._unmaintained or time.perf_counter() >= self._housekeeping_at:
                    self._keep_house()
                if time.perf_counter() >= self._questions.due_at and connection.connected:
                    self._attend_to_questions()
                self._rest()
                if stop.is_set():
                    until = min(until, time.monotonic() + draining_s)
            self._finish()
        finally:
            self.close()

    def close(self) -> None:
        """Leave the broker, and close the state file. `serve` ends with this."""
        self._questions.close()
        self._connection.close()
        if store := self._store:
            self._store = None
            store.close()

    def prepare(self) -> None:
        """Compile, and read what earlier nodes left.

        Raises PacktwinError if the broker is absent or refuses us, or if a node with our id is running.
        """
        settings, connection = self._settings, self._connection
        probe(connection.settings)  # so that a wrong address is known before the wait for the compiler
        self._shared.library.warm_up()
        gc.collect()
        gc.freeze()  # or each full collection walks the compiler's objects, for longer than a deadline
        self._handover.check_alone()
        on_disk = self._store.read(settings.owns) if self._store else {}
        on_broker = self._handover.read_all(on_disk)
        if self._store:
            keep_overtaken(self._store.path, on_broker, on_disk, self._note)
        self._fleet.inherit(on_broker, on_disk)
        for kind in _KINDS:
            # Each retained info comes once more. At QoS 1, a large fleet's would fill the queue that samples need.
            # An order must not wait for a node that is away, as its command has given up by then.
            qos = int(kind != "order" and (kind != "info" or len(self._batteries) < SURE_COUNT))
            for group in settings.groups or (None,):
                connection.subscribe(topics.topic_filter(kind, group), qos)

    def _ask_about_newcomers(self, addresses: list[topics.Address | None]) -> None:
        """Some brokers give no retained message through a wildcard, and any may have dropped some."""
        keys = {address[:2] for address in addresses if address} - self._batteries.keys()
        if keys and len(self._batteries) < self._settings.max_batteries:
            try:
                on_broker = self._handover.read_named(keys)
            except PacktwinError as error:
                self._note(f"The state of {len(keys):,} new batteries could not be looked for. {error}")
                return
            self._fleet.inherit({key: on_broker.get(key, {}) for key in keys}, {})

    def _read(self) -> None:
        if not (self._inbox.full and self._connection.has_room):
            self._yield_to_namesake()
            messages = self._connection.receive(0.0 if self._inbox.full else _READING_S)
            if not messages:
                return
            addresses = list(map(self._address_of, messages))
            if not self._handover.is_complete:
                self._ask_about_newcomers(addresses)
            for address, message in zip(addresses, messages, strict=True):
                self._inbox.add(address, message)

    def _yield_to_namesake(self) -> None:
        """A broker drops a client when another takes its id. To come back would split the samples between the two."""
        connection = self._connection
        if not connection.connected and self._checked != connection.connections:
            self._checked = connection.connections
            try:
                self._handover.check_alone(always_listen=True)
            except NameTakenError:
                raise
            except PacktwinError:  # it is the broker that is away
                return

    def _address_of(self, message: Message) -> topics.Address | None:
        address = self._parse(message.topic) if len(message.topic) < 3 * topics.MAX_NAME else None
        if address is None or address.kind not in _KINDS:
            return None
        if self._settings.owns(address.group):
            return address
        for group in (address.group, None):  # the broker remembers what a node of this name owned before
            self._connection.unsubscribe(topics.topic_filter(address.kind, group))
        return None

    def _work(self) -> None:
        inbox, now = self._inbox, time.perf_counter()
        until = now + TURN_S
        while inbox.depth and now < until and self._connection.has_room:
            inbox.end_turn(self._take_turn(inbox.next_turn(), now))
            now = time.perf_counter()
        for receipt in inbox.take_receipts():
            self._connection.acknowledge(receipt)
        self._connection.send()

    def _take_turn(self, line: deque[Job], now: float) -> int:
        """Returns how many of the line's messages are finished."""
        job = line[0]
        address, message = job.address, job.message
        try:
            if address.kind == "info":
                self._fleet.describe(address[:2], message.payload, now)
                return 1
            if address.kind == "sync":
                self._fleet.sync(address[:2], message, now)
                return 1
            if address.kind == "order":
                if message.payload and not message.retained:
                    receipt = self._orders.take(address[:2], message.payload, now)
                    self._shared.publisher.publish(address[:2], "receipt", receipt, retain=False)
                return 1
            if message.retained:
                raise PacktwinError("it was retained, so it is not a new sample. Publish telemetry without retain.")
            known = self._batteries.get(address[:2])
            job.frame = job.frame or decode_frame(message.payload, known.voltage_v if known else math.nan)
            return (known or self._fleet.admit(address[:2], now)).serve(line, job.frame, now)
        except PacktwinError as error:
            event = Event("rejected", f"{address.kind} skipped: {error}")
        except Exception as error:  # a fault of ours must not stop the other batteries, nor come back for ever
            event = internal_error(error)
        self._shared.statistics.rejected += 1
        self._shared.publisher.report(address[:2], event, now)
        return 1

    def _keep_house(self) -> None:
        connection, shared, now = self._connection, self._shared, time.perf_counter()
        shared.governor.review(now)
        if not connection.subscribed:
            return
        self._housekeeping_at = now + _HOUSEKEEPING_S
        if self._greeted != connection.connections:
            self._greet(now)
        elif now >= self._status_at:
            self._publish_status(now)
            shared.publisher.forget_quiet(now)
            shared.library.refresh()
            if self._store and self._store.was_lost:
                self._store.was_lost = False
                self._fleet.store_infos()
                self._fleet.save_all_again(now)
        if not self._unmaintained and now >= self._round_at:
            self._unmaintained, self._round_at = list(self._batteries.values()), now + _ROUND_PERIOD_S
        while self._unmaintained and self._connection.has_room and time.perf_counter() < now + TURN_S / 4:
            battery = self._unmaintained.pop()
            try:
                battery.maintain(now, waiting=self._inbox.waits_for(battery.key))
            except Exception as error:
                shared.publisher.report(battery.key, internal_error(error), now)

    def _greet(self, now: float) -> None:
        connection, first = self._connection, not self._greeted
        for refused in connection.refused_filters if first else ():
            if not refused.endswith(("/sync", "/order")):
                raise PacktwinError(f"{connection.settings.url}: we may not read {refused}.")
            lost = "sync is off" if refused.endswith("/sync") else "import, backup and restore are off"
            self._note(f"{connection.settings.url}: we may not read {refused}, so {lost}. Allow it in the ACL.")
        self._greeted = connection.connections
        self._publish_status(now)
        connection.send()
        if first:
            self._handover.try_wildcards()
            groups = f"the groups {', '.join(self._settings.groups)}" if self._settings.groups else "every group"
            self._note(Routine(f"The node {self._settings.name} is online at {connection.settings.url}, for {groups}."))
            self._online.set()
        else:
            self._fleet.save_all_again(now)
            self._questions.open()

    def _publish_status(self, now: float) -> None:
        settings, shared = self._settings, self._shared
        status = {
            "online": True,
            "host": socket.gethostname(),
            "pid": os.getpid(),
            "groups": settings.groups or None,
            "filter": settings.filter,
            "profile": settings.profile,
            "batteries": len(self._batteries),
            "queue_depth": self._inbox.depth,
            "overloaded": shared.governor.overloaded,
            "events_suppressed": shared.publisher.events_suppressed,
            **_RETIRED_FIELDS,
        }
        self.status = now, status | shared.statistics.report(now)
        self._connection.publish(self._status_topic, encode_json(self.status[1]), retain=True)
        self._status_at = now + STATUS_PERIOD_S

    def _attend_to_questions(self) -> None:
        if not self._inbox.depth:
            self._read()
        began, idle = time.perf_counter(), not (self._inbox.depth or self._connection.is_receiving)
        self._questions.attend(idle=idle)
        if idle:  # or questions could make the node seem overloaded
            self._shared.governor.count_idle(time.perf_counter() - began)

    def _rest(self) -> None:
        if self._connection.has_room and (self._inbox.depth or (self._unmaintained and self._connection.subscribed)):
            return
        connection, questions, began = self._connection, self._questions, time.perf_counter()
        longest_s = min(_LONGEST_SLEEP_S, questions.patience_s) if connection.connected else _LONGEST_SLEEP_S
        if connection.wait(longest_s, questions.bell, shortest_bytes=_SHORTEST_MESSAGE_BYTES):
            questions.ring()
        self._shared.governor.count_idle(time.perf_counter() - began)

    def _finish(self) -> None:
        """Answer what there is time for, and save every battery. The broker keeps the rest for our successor."""
        connection, farewell = self._connection, Farewell(self._connection, has_disk=bool(self._store))
        until = time.monotonic() + _FINISHING_S
        while self._inbox.depth and connection.connected and time.monotonic() < until:
            self._work()
        farewell.save(self._batteries.values())
        if failure := farewell.leave(self._status_topic):
            self._note(Failure(f"{connection.settings.url}: {failure}"))
