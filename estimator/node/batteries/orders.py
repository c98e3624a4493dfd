"""What a node does for `packtwin import`, `backup` and `restore`. An order takes its turn among the battery's samples.

The long work of an import is the command's: it asks for a `lesson`, runs the logs, and sends back what they `teach`.
"""

import math
from collections.abc import Callable
from typing import Literal

from pydantic import Field

from estimator.node.batteries.lifecycle import Lifecycle
from estimator.node.batteries.served import ServedBattery
from estimator.node.batteries.track import Track
from estimator.node.models.library import Choice
from estimator.node.storage.checkpoint import decode_checkpoint, encode_checkpoint, read_label
from estimator.node.storage.label import Span, joined
from estimator.results import Event
from twin.bus import orders
from twin.bus.messages import Frame, Info, StrictMessage, decode_frame
from twin.errors import PacktwinError
from twin.models.model_file import model_bytes

_REMEMBERED = 64


class _Order(StrictMessage):
    do: Literal["read", "check", "restore", "undo", "lesson", "teach"]
    state: dict[str, bytes] = Field(default_factory=dict)
    """To `check` or `restore`."""
    number: int | None = None
    """Of the state to bring back by `undo`."""
    samples: bytes = b""
    """Telemetry that settles the model of a battery which has none yet."""
    info: bytes = b""
    """For a battery that has none yet."""
    identity: str = ""
    """As the `lesson` gave it."""
    taught: bytes = b""
    spans: list[list[float]] = Field(default_factory=list)
    goes_on: bool = False
    """Whether the logs were run as the battery's next samples, and not by a pupil."""


class Orders:
    """`find` gives a battery that is known, and `make` any. An order that comes again gets the same receipt."""

    def __init__(
        self,
        find: Callable[[tuple[str, str]], ServedBattery | None],
        make: Callable[[tuple[str, str]], ServedBattery],
        filter: str,
    ) -> None:
        self._find, self._make, self._filter = find, make, filter
        self._receipts: dict[tuple[tuple[str, str], str], bytes] = {}

    def take(self, key: tuple[str, str], payload: bytes, now: float) -> bytes:
        """Returns the receipt. Raises PacktwinError if the message is no order at all."""
        order_id, fields = orders.decode(payload)
        if (receipt := self._receipts.get((key, order_id))) is None:
            receipt = orders.encode(order_id, orders.receipt_for(fields, lambda order: self._obey(key, order, now)))
            if fields.get("do") in ("restore", "undo", "teach"):
                self._receipts = dict([*self._receipts.items()][1 - _REMEMBERED :]) | {(key, order_id): receipt}
        return receipt

    def _obey(self, key: tuple[str, str], fields: orders.Fields, now: float) -> orders.Fields:
        order = _Order.checked(**{name: fields[name] for name in _Order.model_fields if name in fields})
        if order.do == "read":
            return {"state": known.whole_state() if (known := self._find(key)) else {}}
        battery = self._make(key)
        if order.do == "lesson":
            return self._lesson(battery, order, now)
        if order.do == "teach":
            return self._teach(battery, order, now)
        return _go_back(battery, order, now)

    def _lesson(self, battery: ServedBattery, order: _Order, now: float) -> orders.Fields:
        lifecycle, asked = battery.lifecycle, Info.decode(order.info)
        if order.info and asked != (info := lifecycle.description.info):
            if info != Info() or lifecycle.track or lifecycle.inherited:
                raise PacktwinError(f"it is described already, as {info.encode().decode()}. Leave out --model.")
            battery.describe(asked, (), now)
        track = battery.track_without_sample(now)
        has_past = track is not None and track.odometer.samples > 0
        track = track or lifecycle.new_track(_choice(lifecycle, decode_frame(order.samples), now))
        estimator, stops = track.estimator, track.choice.stops
        return {
            "model": model_bytes(estimator.model),
            "learn": track.learner is not None,
            "stops": stops._asdict(),
            "filter": self._filter,
            "identity": track.identity,
            "state": encode_checkpoint(estimator.state(), track.identity, self._filter) if has_past else b"",
            "seen": track.seen(),
            "present_s": track.present_s(),
            "goes_on_after_s": _goes_on_after_s(track),
        }

    def _teach(self, battery: ServedBattery, order: _Order, now: float) -> orders.Fields:
        lifecycle, (state, _) = battery.lifecycle, decode_checkpoint(order.taught, self._filter)
        spans = [(span[0], span[1]) for span in order.spans if len(span) == 2 and span[0] <= span[1]]
        if not spans:
            raise PacktwinError("the order names no time that was imported.")
        known = battery.track_without_sample(now)
        track = known or lifecycle.new_track(_choice(lifecycle, decode_frame(order.samples), now))
        if track.identity != order.identity or any(_overlap(span, track.imported) for span in spans):
            raise PacktwinError("it has changed during the import, and nothing was taught. Import the logs again.")
        before, earlier = track.estimator.latest(), battery.whole_state()
        if order.goes_on and _goes_on_after_s(track) < min(spans)[0]:
            track.estimator.restore(state)
            track.live_from_s, lifecycle.track = math.inf, track
        elif not track.odometer.samples:
            raise PacktwinError("its state was lost during the import. Import the logs again.")
        elif not track.estimator.can_be_taught:
            return {"declined": f"its filter, {self._filter}, cannot learn from past logs."}
        else:
            try:
                track.estimator.learn_from(state, abs(track.present_s() - max(spans)[1]))
            except PacktwinError as error:
                return {"declined": str(error)}
        lifecycle.undo.put(earlier, "import")
        track.imported = joined([*track.imported, *spans])
        battery.show_change(Event("imported", "past logs have taught it. Its SoC and counters go on."), now)
        return {"before": before if before["samples"] else None, "after": track.estimator.latest()}


def _goes_on_after_s(track: Track) -> float:
    """Logs after this time are simply its next samples. That holds only until it has had a live one."""
    if not track.odometer.samples:
        return -math.inf
    return track.estimator.tally()[0] if track.live_from_s == math.inf else math.inf


def _overlap(span: Span, others: tuple[Span, ...]) -> bool:
    return any(first <= span[1] and span[0] <= last for first, last in others)


def _choice(lifecycle: Lifecycle, frame: Frame, now: float) -> Choice:
    if (choice := lifecycle.chooser.choose(lifecycle.description.info, None, frame, now)) is None:
        raise PacktwinError(lifecycle.chooser.lack)
    return choice


def _go_back(battery: ServedBattery, order: _Order, now: float) -> orders.Fields:
    """The battery's `info` is its owner's word, unless it has none, or a replay has put its own there."""
    lifecycle, state = battery.lifecycle, order.state
    undone = lifecycle.undo.find(order.number) if order.do == "undo" else None
    state = undone.state() if undone else state
    try:
        label = read_label(state.get("checkpoint", b""))
    except PacktwinError as error:
        raise PacktwinError(f"the saved state cannot be used: {error}") from error
    info = described = lifecycle.description.info
    if described == Info() or (undone and undone.cause == "replay"):
        info = label.info or Info.decode(state.get("info", b""))
    remarks = battery.try_state(state, info, now)
    if order.do == "check":
        return {}
    lifecycle.undo.put(battery.whole_state(), "restore", undone)
    battery.take_state(state, info, now)
    source = f"its state before {'an' if undone.cause == 'import' else 'a'} {undone.cause}" if undone else "a backup"
    battery.show_change(Event("restored", f"it goes on from {source}."), now)
    assert battery.lifecycle.track is not None
    return {
        "after": battery.lifecycle.track.estimator.latest(),
        "remarks": remarks,
        "info": b"" if info == described else info.encode(),
        "undone": undone and undone.model_dump(exclude={"packed"}),
        "held": [held.model_dump(exclude={"packed"}) for held in lifecycle.undo.states],
    }
