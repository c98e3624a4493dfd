"""What earlier nodes left on the broker and on disk, and which of the two is the newer."""

import contextlib
import time
from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import closing

from estimator.node.settings import NodeSettings
from estimator.node.storage.checkpoint import read_label
from estimator.node.storage.state_file import KINDS, Kept, Key
from twin.bus import topics
from twin.bus.connection import ANSWER_TIMEOUT_S, Connection, Message
from twin.bus.messages import decode_map
from twin.bus.settings import BusSettings
from twin.errors import PacktwinError

STATUS_PERIOD_S = 1.0
_QUIET_S = 0.05
SURE_COUNT = 800  # brokers queue 1,000 messages for a client, and drop the rest in silence
_AT_ONCE = 100  # topics that are asked for by name


class Handover:
    """Reads on connections of its own: on the node's, queued telemetry would come first.

    Its calls raise PacktwinError if the broker is absent or refuses.
    """

    def __init__(self, bus: BusSettings, node: NodeSettings, note: Callable[[str], None]) -> None:
        self.is_complete = True
        """Whether `read_all` has seen every battery. If not, `read_named` must be asked about each new one."""
        self._bus, self._node, self._note = bus, node, note
        self._status_topic = topics.node_topic(node.name)
        self._may_withhold = False
        self._refused: set[str] = set()

    def check_alone(self, *, always_listen: bool = False) -> None:
        """Raises PacktwinError if a node with our name is running. It shows by a status that is being renewed."""
        with self._connect() as connection:
            heard = _gather(connection, [self._status_topic])
            if not (always_listen or any(_is_online(message.payload) for message in heard)):
                return
            until = time.monotonic() + 2.5 * STATUS_PERIOD_S
            while connection.connected and time.monotonic() < until:
                for message in heard:
                    if not message.retained and _is_online(message.payload):
                        status = decode_map(message.payload)
                        raise NameTakenError(
                            f"a node with the id {self._node.name} is running, on {status.get('host')!s:.80} as "
                            f"process {status.get('pid')!s:.20}. Stop it, or give this one its own --id and --group."
                        )
                connection.wait(_QUIET_S)
                heard = connection.receive()

    def read_all(self, known: Collection[Key]) -> Kept:
        """The retained state of our batteries. Those `known` from the disk are asked for by name if need be."""
        with self._connect() as connection:
            statuses = {message.topic: message.payload for message in _retained(connection, [topics.NODES])}
            self._tell_rivals(statuses)
            kept: Kept = {}
            counts = []
            for kind in KINDS:
                filters = [topics.topic_filter(kind, group) for group in self._node.groups or (None,)]
                counts.append(self._read(connection, filters, kept))
            self._may_withhold = not (statuses or kept)
            self.is_complete = not self._may_withhold and max(counts) < SURE_COUNT
            if not self.is_complete:
                self._read_missing(connection, {*known, *kept}, kept)
            return kept

    def try_wildcards(self) -> None:
        """Once our status is retained: a broker that had nothing to give can now be told from one that withholds."""
        if self._may_withhold:
            with contextlib.suppress(PacktwinError), self._connect() as connection:
                self.is_complete = bool(_retained(connection, [topics.NODES]))

    def read_named(self, keys: Collection[Key]) -> Kept:
        """The retained state of these batteries, asked for without wildcards."""
        kept: Kept = {}
        with self._connect() as connection:
            self._read_missing(connection, keys, kept)
        return kept

    def _read_missing(self, connection: Connection, keys: Iterable[Key], kept: Kept) -> None:
        wanted = [topics.topic(*key, kind) for key in keys for kind in KINDS if kind not in kept.get(key, ())]
        for first in range(0, len(wanted), _AT_ONCE):
            self._read(connection, wanted[first : first + _AT_ONCE], kept)

    def _read(self, connection: Connection, filters: list[str], kept: Kept) -> int:
        retained = _retained(connection, filters)
        for message in retained:
            if (address := topics.parse(message.topic)) and address.kind in KINDS:
                kept.setdefault((address.group, address.battery), {})[address.kind] = message.payload
        while connection.refused_filters:
            refused = connection.refused_filters.pop()
            kind = refused.rpartition("/")[2]
            if kind not in ("learning", "shelf", "faults", "undo"):
                raise PacktwinError(f"{self._bus.url}: we may not read {refused}.")
            if kind not in self._refused:
                self._refused.add(kind)
                lost = "so what earlier nodes kept there is lost. Allow it in the ACL."
                self._note(f"{self._bus.url}: we may not read {refused}, {lost}")
        return len(retained)

    def _tell_rivals(self, statuses: dict[str, bytes]) -> None:
        for topic, payload in statuses.items():
            if (name := topics.parse_node(topic)) and name != self._node.name and _is_online(payload):
                groups = decode_map(payload).get("groups")
                if type(groups) is not list or any(map(self._node.owns, groups)):
                    advice = "Give each group to one node."
                    self._note(f"The node {name} is running and owns some of the same groups. {advice}")

    @contextlib.contextmanager
    def _connect(self) -> Iterator[Connection]:
        with closing(Connection(self._bus, note=self._note)) as connection:
            connection.open()
            yield connection


class NameTakenError(PacktwinError):
    """Another node runs under our id."""


def _gather(connection: Connection, filters: list[str]) -> list[Message]:
    """Subscribe, and take what comes. MQTT does not mark the last retained message, so wait until it is quiet."""
    for topic_filter in filters:
        connection.subscribe(topic_filter, qos=0)
    heard: list[Message] = []
    news_at, was_subscribed = time.monotonic(), False
    while True:
        quiet_s, answered = time.monotonic() - news_at, connection.subscribed
        if answered and quiet_s > (ANSWER_TIMEOUT_S / 4 if connection.is_receiving else _QUIET_S):
            return heard
        if quiet_s > ANSWER_TIMEOUT_S or not connection.connected:
            raise PacktwinError(f"{connection.settings.url}: the broker does not answer our subscription.")
        connection.wait(_QUIET_S / 5)
        new = connection.receive()
        if any(message.retained for message in new) or connection.subscribed != was_subscribed:
            news_at, was_subscribed = time.monotonic(), connection.subscribed
        heard += new


def _retained(connection: Connection, filters: list[str]) -> list[Message]:
    return [message for message in _gather(connection, filters) if message.retained and message.payload]


def _is_online(status: bytes) -> bool:
    try:
        return decode_map(status).get("online") is True
    except PacktwinError:
        return False


def newer(on_broker: dict[str, bytes], on_disk: dict[str, bytes]) -> dict[str, bytes]:
    """One battery's state: all of the side with the later checkpoint, and what that lacks from the other.

    The broker's `info` is its owner's latest word, and the later answer has the later tally.
    """
    first, second = (on_disk, on_broker) if saved_at_s(on_disk) > saved_at_s(on_broker) else (on_broker, on_disk)
    state = second | first | {kind: payload for kind, payload in on_broker.items() if kind == "info"}
    if answers := [side["soc"] for side in (first, second) if "soc" in side]:
        state["soc"] = max(answers, key=_answered_at_s)
    return state


def saved_at_s(state: dict[str, bytes]) -> float:
    """When its checkpoint was made, or -1 if it has none that can be read."""
    try:
        return read_label(state["checkpoint"]).saved_at_s
    except (KeyError, PacktwinError):
        return -1.0


def _answered_at_s(answer: bytes) -> float:
    with contextlib.suppress(PacktwinError):
        if isinstance(answered_at_s := decode_map(answer).get("answered_at_s"), float):
            return answered_at_s
    return -1.0
