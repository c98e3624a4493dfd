"""Takes a node's questions in its idle moments, refuses those that it must, and publishes the answers."""

import math
import time
from collections import deque
from collections.abc import Callable, Mapping
from concurrent.futures import Future
from typing import NamedTuple

from estimator.node.batteries.served import ServedBattery
from estimator.node.publishing.publisher import internal_error
from estimator.node.questions.worker import Worker, copy_of
from estimator.node.settings import NodeSettings
from twin.bus import topics
from twin.bus.allowance import Allowance
from twin.bus.connection import ANSWER_TIMEOUT_S, Connection, Link, Message
from twin.bus.messages import encode_json
from twin.bus.questions import Ask, Id, id_in
from twin.bus.settings import BusSettings
from twin.errors import PacktwinError

BURST, PER_S = 10, 1.0  # for one battery
MOST_WAITING = 32
BUSY_S = 5.0
"""Without an idle moment for so long, a node refuses questions."""
REPEAT_S = 10.0
_HUNG_S = 600.0  # a small computer may compile for minutes
_UNUSED_S = 600.0  # then the worker's memory is given back
_UPKEEP_S, _POLL_S = 1.0, 0.01
_STEP_S = 0.0002  # no more is begun after so long, as a sample may have come
_REST = 4.0  # times as long as a step took, so that a flood of questions gets a fifth of the node's time
_MAX_UNSENT_BYTES = 2_000_000
_NO_ESTIMATE = "the node has no estimate of this battery. Check its name, and send a sample."
_TOO_BUSY = "the node is too busy with samples to answer questions."

Key = tuple[str, str]


class _Question(NamedTuple):
    key: Key
    id: Id
    payload: bytes


class Reception:
    """Call `attend` from `due_at` on, and `ring` when `bell` can be read. Sleep for at most `patience_s` meanwhile."""

    def __init__(
        self,
        bus: BusSettings,
        settings: NodeSettings,
        batteries: Mapping[Key, ServedBattery],
        note: Callable[[str], None],
    ) -> None:
        self.due_at = self.patience_s = math.inf
        self.bell: Link | None = None
        self._bus, self._settings, self._batteries, self._note = bus, settings, batteries, note
        self._connection: Connection | None = None
        self._unread: deque[Message] = deque()
        self._waiting: deque[_Question] = deque()
        self._in_hand: tuple[Key, Future[bytes]] | None = None
        self._worker: Worker | None = None
        self._allowances: dict[Key, Allowance] = {}
        self._taken: dict[int, float] = {}  # when each question with an id was, by its hash
        self._idle_at = self._asked_at = 0.0

    def open(self) -> None:
        """Connect and subscribe, unless that is done. If the broker will not have it, the node goes on without."""
        if self._connection:
            return
        # Not durable, and at QoS 0: a question is about now, so the broker must neither keep nor repeat one.
        connection = Connection(self._bus, note=lambda _: None)
        for group in self._settings.groups or (None,):
            connection.subscribe(topics.topic_filter("ask", group), qos=0)
        try:
            connection.open()
        except PacktwinError as error:
            self._note(f"Questions are off, as they need a second connection. {error}")
            return
        give_up_at = time.monotonic() + ANSWER_TIMEOUT_S
        while connection.connected and not connection.subscribed and time.monotonic() < give_up_at:
            connection.wait(_POLL_S)
            self._unread += connection.receive()
        for refused in connection.refused_filters:
            self._note(f"{self._bus.url}: we may not read {refused}, so questions are off. Allow it in the ACL.")
        self._connection, self._idle_at = connection, time.perf_counter()
        self.ring()

    def close(self) -> None:
        """Leave the broker, and end the worker."""
        self._dismiss_worker()
        if self._connection:
            for question in self._waiting:
                self._refuse(question.key, question.id, "the node is stopping.")
            self._connection.close()
        self._waiting.clear()
        self._connection, self.bell, self.due_at, self.patience_s = None, None, math.inf, math.inf

    def ring(self) -> None:
        """Something has come."""
        self.due_at, self.bell, self.patience_s = 0.0, None, _POLL_S

    def attend(self, *, idle: bool) -> None:
        """Do one short step. Unless the node is `idle`, that is only to refuse what has waited in vain."""
        connection, began = self._connection, time.perf_counter()
        if connection is None or not (idle or began > self._idle_at + BUSY_S):
            return
        if idle:
            self._idle_at = began
        if not self._unread:  # or else the rest wait at the broker
            self._unread += connection.receive(_STEP_S)
        if self._in_hand and self._in_hand[1].done():
            self._publish(self._in_hand[0], self._in_hand[1].result())
            self._in_hand = None
        elif self._waiting and idle and not self._in_hand:
            self._hand_over(self._waiting.popleft(), began)
        elif self._waiting and not idle:
            self._refuse(*self._waiting.popleft()[:2], _TOO_BUSY, BUSY_S)
        elif self._unread:
            self._take(self._unread.popleft(), began, idle)
        while self._unread and time.perf_counter() < began + _STEP_S:
            self._take(self._unread.popleft(), began, idle)
        if began > self._asked_at + (_HUNG_S if self._in_hand else _UNUSED_S):
            self._dismiss_worker()
        connection.send()
        self._plan(connection, began, idle)

    def _plan(self, connection: Connection, began: float, idle: bool) -> None:
        now = time.perf_counter()
        can_go_on = self._unread or connection.is_receiving or (self._waiting and not self._in_hand)
        if can_go_on or not idle:
            self.bell, self.patience_s = None, min(_REST * (now - began), _POLL_S) if idle else _POLL_S
            self.due_at = now + self.patience_s
        elif self._in_hand or connection.unsent_bytes or not connection.connected:
            self.bell, self.patience_s, self.due_at = connection.link, _POLL_S, now + _POLL_S
        else:
            self.bell, self.patience_s, self.due_at = connection.link, math.inf, now + _UPKEEP_S

    def _take(self, message: Message, now: float, idle: bool) -> None:
        """A retained question was answered when it was new, and would come again at each start."""
        address = topics.parse(message.topic)
        if address is None or message.retained or not message.payload:
            return
        key, payload = address[:2], message.payload
        if not idle:
            self._refuse(key, id_in(payload), _TOO_BUSY, BUSY_S)
            return
        try:
            question = _Question(key, Ask.decode(payload).id, payload)
        except PacktwinError as error:
            self._refuse(key, id_in(payload), str(error))
            return
        if now < self._taken.get(hash(question), -math.inf) + REPEAT_S:
            return
        if key not in self._batteries:
            self._refuse(key, question.id, _NO_ESTIMATE)
        elif len(self._waiting) >= MOST_WAITING:
            self._refuse(key, question.id, f"the node has {MOST_WAITING} questions waiting, which is its limit.", 1.0)
        elif not self._allowances.setdefault(key, Allowance(BURST, PER_S)).admits(now):
            cause = f"too many questions. A battery takes {BURST} at once, and then {PER_S:g} a second."
            self._refuse(key, question.id, cause, 1 / PER_S)
        else:
            self._waiting.append(question)
            self._taken = {known: when for known, when in self._taken.items() if now < when + REPEAT_S}
            if question.id is not None:
                self._taken[hash(question)] = now

    def _hand_over(self, question: _Question, now: float) -> None:
        try:
            if (found := self._batteries[question.key].to_ask(now)) is None:
                self._refuse(question.key, question.id, _NO_ESTIMATE)
                return
            copy = copy_of(found[0])
        except Exception as error:  # a fault of ours must not stop the node
            self._refuse(question.key, question.id, internal_error(error).message)
            return
        about = {"id": question.id, "node": self._settings.name} | found[1]
        self._worker, self._asked_at = self._worker or Worker(), now
        self._in_hand = question.key, self._worker.ask(copy, question.payload, about)

    def _dismiss_worker(self) -> None:
        if self._worker:
            self._worker.close()
            self._worker = None

    def _refuse(self, key: Key, name: Id, cause: str, retry_after_s: float | None = None) -> None:
        retry = {"retry_after_s": retry_after_s} if retry_after_s else {}
        self._publish(key, encode_json({"id": name, "error": cause} | retry))

    def _publish(self, key: Key, payload: bytes) -> None:
        """What a broker does not take is dropped, or a flood of questions would fill the memory."""
        connection = self._connection
        if connection and connection.connected and connection.unsent_bytes < _MAX_UNSENT_BYTES:
            connection.publish(topics.topic(*key, "answer"), payload, qos=0)
