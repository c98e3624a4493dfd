"""Keeps Home Assistant told of the batteries on the bus, and of whether each one's estimate is current."""

import contextlib
import math
import threading
import time
import uuid
from collections.abc import Callable, Collection
from dataclasses import dataclass
from typing import Any, NamedTuple

from packtwin.homeassistant.discovery import (
    EXPIRES_AFTER_S,
    STATUS_TOPIC,
    availability_topic,
    configurations,
    problem_state,
    problem_topic,
    state_topic,
)
from twin.bus.client import Bus, BusSettings, Message
from twin.bus.faults import decode_faults
from twin.bus.messages import Sync, decode_map, encode_json
from twin.bus.topics import Address, parse, topic_filter
from twin.errors import PacktwinError
from twin.text.levels import Routine

MAX_BATTERIES = 1000
_MOST_FAULTY = 10 * MAX_BATTERIES  # a battery's faults may come before its estimate
_STALE_AFTER_S = 60.0  # for an answer that does not say
_REPEAT_S = EXPIRES_AFTER_S / 6
_LAST_WILL_S = 60.0  # by then the broker has given up an earlier connection of ours, and has published its will


@dataclass
class _Battery:
    answer: Message
    current_until_s: float
    available: bool | None = None
    stated_s: float = -math.inf
    stated_faults: bytes | None = None


class Gone(NamedTuple):
    """Batteries that their owner has taken from a node. One that another node answers for has only moved."""

    batteries: Collection[tuple[str, str]]
    node: str


class Announcer:
    """Enter `home`, its connection to Home Assistant's broker, pass messages to `hear`, and keep calling `step`.

    With `forward`, for a broker other than the bus's, each `soc` topic is copied there too.
    """

    def __init__(
        self,
        settings: BusSettings,
        discovery_prefix: str,
        note: Callable[[str], None],
        *,
        forward: bool = False,
        gone: Gone | None = None,
        clock: Callable[[], float] = time.time,
    ) -> None:
        self._prefix, self._note, self._forward, self._clock = discovery_prefix, note, forward, clock
        self._batteries: dict[Address, _Battery] = {}
        self._gone = gone or Gone((), "")
        self._heard: dict[Address, Message] = {}
        self._faults: dict[Address, bytes] = {}  # by the address of the battery's `soc`
        self._heard_lock = threading.Lock()
        self._repeat_all = threading.Event()
        self._told_of_limit = self._hears_status = False
        self._restate_at_s = math.inf
        self.home = Bus(settings, note=note, on_connect=self._repeat_all.set, will=(STATUS_TOPIC, b"offline"))
        self.home.subscribe(f"{discovery_prefix}/status", self._hear_birth)

    def hear(self, message: Message) -> None:
        """Keep a battery's latest `soc` or `faults` message for the next step. Any thread may call it."""
        if address := parse(message.topic):
            with self._heard_lock:
                self._heard[address] = message

    def pass_syncs_to(self, bus: Bus) -> None:
        """Have the presses of the batteries' buttons sent on to the bus's own broker."""

        def pass_on(message: Message) -> None:
            address = parse(message.topic)
            if address and address._replace(kind="soc") in self._batteries and message.payload and not message.retained:
                sync = Sync.decode(message.payload)
                if sync.id is None:  # or two addresses of one broker would echo it for ever
                    bus.publish(message.topic, Sync(soc=sync.soc, id=uuid.uuid4().hex).encode())

        self.home.subscribe(topic_filter("sync"), pass_on)

    def step(self) -> None:
        """Publish whatever has changed."""
        if not self.home.connected:
            return  # all of it is repeated on reconnecting, and a backlog would show old answers as new
        repeat = self._repeat_all.is_set()
        if repeat:
            self._repeat_all.clear()
        with self._heard_lock:
            heard, self._heard = self._heard, {}
        known = list(self._batteries)
        for address, message in heard.items():
            if address.kind == "soc":
                self._take(address, message)
            elif (of_soc := address._replace(kind="soc")) in self._batteries or len(self._faults) < _MOST_FAULTY:
                self._faults[of_soc] = message.payload
        if repeat:
            for address in filter(self._batteries.__contains__, known):
                self._announce(address)
            # At each of its starts, as Home Assistant keeps its entities even if the broker has lost their topics.
            for address in (Address(*key, "soc") for key in self._gone.batteries):
                if address not in self._batteries:
                    self._withdraw(address)
        for address, battery in self._batteries.items():
            available = self._clock() < battery.current_until_s
            if available and abs(self._clock() - battery.stated_s) >= _REPEAT_S:
                battery.stated_s = self._clock()
                self.home.publish(state_topic(address.group, address.battery), battery.answer.payload, qos=0)
            if (faults := self._faults.get(address, b"")) != battery.stated_faults:
                battery.stated_faults = faults
                state = encode_json(problem_state(decode_faults(faults)))
                self._keep(problem_topic(address.group, address.battery), state)
            if available != battery.available:
                battery.available = available
                self._keep(availability_topic(address.group, address.battery), "online" if available else "offline")
        if not self._hears_status:
            self._hears_status = True
            with contextlib.suppress(PacktwinError):  # where we may not read it, it is stated again in any case
                self.home.subscribe(STATUS_TOPIC, self._hear_status)
        if repeat or self._clock() >= self._restate_at_s:
            self._restate_at_s = self._clock() + _LAST_WILL_S if repeat else math.inf
            self._keep(STATUS_TOPIC, "online")

    def finish(self) -> None:
        """Make every battery unavailable, as nobody will say so when it goes stale."""
        for address in self._batteries:
            self._keep(availability_topic(address.group, address.battery), "offline")
        self._keep(STATUS_TOPIC, "offline")

    def _hear_status(self, message: Message) -> None:
        """After a power cut and a quick start, the dead connection's will comes after our own word."""
        if message.payload == b"offline" and not message.retained:
            self._restate_at_s = -math.inf

    def _hear_birth(self, message: Message) -> None:
        if message.payload == b"online" and not message.retained:
            self._repeat_all.set()

    def _take(self, address: Address, message: Message) -> None:
        if not message.payload:
            self._remove(address)
            return
        try:
            answer = decode_map(message.payload)
        except PacktwinError:
            return  # not a node's answer, so the last one stands until it is stale
        if address[:2] in self._gone.batteries and answer.get("node") == self._gone.node:
            return
        current_until_s = self._current_until_s(answer, message.retained)
        if battery := self._batteries.get(address):
            if message.payload != battery.answer.payload:  # or two addresses of one broker would echo it for ever
                battery.answer, battery.current_until_s, battery.stated_s = message, current_until_s, -math.inf
                self._pass_on(message)
        elif len(self._batteries) < MAX_BATTERIES:
            self._batteries[address] = _Battery(message, current_until_s)
            self._announce(address)
            self._note(Routine(f"Announced {address.group}/{address.battery}."))
        elif not self._told_of_limit:
            self._told_of_limit = True
            self._note(f"Only the first {MAX_BATTERIES:,} batteries are announced. Choose fewer with --group.")

    def _current_until_s(self, answer: dict[str, Any], retained: bool) -> float:
        """A node marks a silent battery stale. This also covers a node that has died."""
        if answer.get("status") == "stale":
            return -math.inf
        answered_s = _number(answer.get("answered_at_s"), -math.inf) if retained else math.inf
        return min(answered_s, self._clock()) + _number(answer.get("stale_after_s"), _STALE_AFTER_S)

    def _announce(self, address: Address) -> None:
        for topic, configuration in configurations(self._prefix, address.group, address.battery).items():
            self._keep(topic, encode_json(configuration))
        battery = self._batteries[address]
        battery.available, battery.stated_s, battery.stated_faults = None, -math.inf, None
        self._pass_on(battery.answer)

    def _remove(self, address: Address) -> None:
        if battery := self._batteries.pop(address, None):
            self._withdraw(address)
            self._faults.pop(address, None)
            self._pass_on(battery.answer._replace(payload=b""))
            self._note(Routine(f"Removed {address.group}/{address.battery}."))

    def _withdraw(self, address: Address) -> None:
        for topic in configurations(self._prefix, address.group, address.battery):
            self._keep(topic, b"")
        self._keep(availability_topic(address.group, address.battery), b"")
        self._keep(problem_topic(address.group, address.battery), b"")

    def _pass_on(self, message: Message) -> None:
        if self._forward:
            self._keep(message.topic, message.payload)

    def _keep(self, topic: str, payload: bytes | str) -> None:
        self.home.publish(topic, payload, retain=True)


def _number(value: object, otherwise: float) -> float:
    return float(value) if isinstance(value, int | float) and math.isfinite(value) else otherwise
