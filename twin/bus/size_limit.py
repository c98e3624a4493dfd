"""What becomes of a message at which the connection ends time after time.

In MQTT 3.1.1 a broker can refuse a packet only by closing the connection, which looks the same as a slow link that is
cut. So a limit is only ever a guess. It is lifted after a while, and until then nothing is lost to it: a batch goes in
halves, and a retained message waits. Only what can do neither is given up, after many more tries, and is reported.
"""

import math
from collections.abc import Callable, Mapping
from typing import NamedTuple

from twin.bus.batches import halves

_STRIKES, _LAST_STRIKE = 3, 10
_ALWAYS_TAKEN_BYTES = 2000
_ALIKE = 0.95
_FIRST_TRIAL_S, _RAREST_TRIAL_S = 10.0, 3600.0
_RECENT_S = 60.0  # for so long after a verdict, one more loss is enough for the next


class Outgoing(NamedTuple):
    """A message on its way to the broker."""

    topic: str
    payload: bytes
    qos: int
    retain: bool


class SizeLimit:
    """`note` is told of each new guess, and `give_up` of each message that will never be sent."""

    def __init__(self, note: Callable[[str], None], give_up: Callable[[Outgoing], None]) -> None:
        self.most_bytes: float = math.inf
        self.lift_at = -math.inf
        self.withheld: dict[str, Outgoing] = {}
        """The latest retained message on each topic, if it waits for the limit to be lifted."""
        self._note, self._give_up = note, give_up
        self._stuck, self._strikes = (0, 0), 0  # the oldest and the largest message at the last loss
        self._trial_s, self._gave_up_at = _FIRST_TRIAL_S, -math.inf

    def admit(self, message: Outgoing) -> list[Outgoing]:
        """What is to be sent now in a message's place."""
        if message.retain:
            self.withheld.pop(message.topic, None)
            if len(message.payload) <= max(self.most_bytes, _ALWAYS_TAKEN_BYTES):
                return [message]
            self.withheld[message.topic] = message
            return []
        parts = halves(message.topic, message.payload) if len(message.payload) > self.most_bytes else []
        return [piece for part in parts for piece in self.admit(message._replace(payload=part))] or [message]

    def lift(self, now: float) -> list[Outgoing]:
        """Forget the guess. Returns what was withheld, the smallest first."""
        waiting, self.withheld = self.withheld.values(), {}
        self.most_bytes, self.lift_at = math.inf, now
        return sorted(waiting, key=lambda message: len(message.payload))

    def after_loss(self, unconfirmed: Mapping[int, Outgoing], now: float) -> list[Outgoing] | None:
        """What to send in place of the messages that were on their way, by number, or None to send them as they are."""
        largest = max(unconfirmed, key=lambda number: len(unconfirmed[number].payload), default=0)
        stuck = next(iter(unconfirmed), 0), largest
        self._stuck, self._strikes = stuck, self._strikes + 1 if stuck == self._stuck else 1
        if not largest:
            return None
        suspect, is_recent = unconfirmed[largest], now < self.lift_at + _RECENT_S
        size = len(suspect.payload)
        can_be_split = not suspect.retain and bool(halves(suspect.topic, suspect.payload))
        if size <= _ALWAYS_TAKEN_BYTES and not can_be_split:
            return None
        if can_be_split or suspect.retain:
            if self._strikes < (1 if is_recent else _STRIKES):
                return None
            if not is_recent:
                self._tell(suspect, "split" if can_be_split else "held back, and tried again later")
                self._trial_s = _FIRST_TRIAL_S
            elif math.isinf(self.most_bytes):
                self._trial_s = min(2 * self._trial_s, _RAREST_TRIAL_S)
            self.most_bytes, self.lift_at = min(self.most_bytes, _ALIKE * size), now + self._trial_s
            later, self.withheld = self.withheld, {}
            pieces = [piece for message in unconfirmed.values() for piece in self.admit(message)]
            self.withheld |= later
            return pieces
        if now > self._gave_up_at + _RECENT_S:
            if self._strikes < _LAST_STRIKE:
                return None
            self._tell(suspect, "dropped")
        self._gave_up_at = now
        self._give_up(suspect)
        return [message for number, message in unconfirmed.items() if number != largest]

    def _tell(self, message: Outgoing, fate: str) -> None:
        self._note(
            f"the connection keeps ending at a message of {len(message.payload):,} bytes, on {message.topic}. It is "
            f"too large for the broker or the link, and is {fate}. Check the broker's limit on packets "
            "(max_packet_size in Mosquitto)."
        )
