"""What a dashboard does for `packtwin import`, `backup` and `restore`: it fills its history, or reads it out."""

import contextlib
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Literal

from packtwin.dashboard.history.archive import Archive
from packtwin.dashboard.history.pieces import Piece
from packtwin.dashboard.history.tables import COARSEST_S, Key
from packtwin.fleet.payloads import text
from twin.bus import orders, topics
from twin.bus.client import Bus, BusSettings, Message
from twin.bus.messages import StrictMessage
from twin.errors import PacktwinError

_SLOTS_AT_ONCE = 32  # of the coarsest, that are looked at for one receipt


class _Order(StrictMessage):
    do: Literal["fill", "read"]
    piece: bytes = b""
    from_s: float | None = None


def take_order(archive: Archive, key: Key, payload: bytes) -> bytes:
    """Returns the receipt. Raises PacktwinError if the message is no order at all."""
    order_id, fields = orders.decode(payload)
    name = text(key[0]), text(key[1])
    return orders.encode(order_id, orders.receipt_for(fields, lambda order: _obey(archive, name, order)))


def _obey(archive: Archive, key: Key, fields: orders.Fields) -> orders.Fields:
    order = _Order.checked(**{name: fields[name] for name in _Order.model_fields if name in fields})
    if order.do == "fill":
        return {"added": archive.fill(key, Piece.from_packed(order.piece))}
    from_s = -math.inf if order.from_s is None else order.from_s
    starts_s = archive.summaries(key, COARSEST_S, from_s, math.inf)["first_s"] // COARSEST_S * COARSEST_S
    to_s = float(starts_s[_SLOTS_AT_ONCE]) if len(starts_s) > _SLOTS_AT_ONCE else math.inf
    part = next(archive.piece(key, from_s, to_s).parts(), None)
    return {"piece": part.pack(), "to_s": part.to_s} if part else {}


@contextlib.contextmanager
def taking_orders(
    settings: BusSettings, archive: Archive, groups: Sequence[str], note: Callable[[str], None]
) -> Iterator[None]:
    """Obey on a connection of its own, so that no estimate waits for the disk."""

    def hear(message: Message) -> None:
        if (address := topics.parse(message.topic)) and message.payload and not message.retained:
            with contextlib.suppress(PacktwinError):
                receipt = take_order(archive, address[:2], message.payload)
                bus.publish(topics.topic(*address[:2], orders.TO_DASHBOARD.receipt), receipt, qos=0)

    with Bus(settings, note=lambda _: None) as bus:  # the other connection tells of outages
        for group in set(groups) or [None]:
            try:
                bus.subscribe(topics.topic_filter(orders.TO_DASHBOARD.order, group), hear, qos=0)
            except PacktwinError as error:
                note(f"No import or restore can fill the history. {error}")
        yield
