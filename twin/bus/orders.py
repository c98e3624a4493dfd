"""Orders that change or copy what is kept of a battery, and their receipts.

A node takes them on `order` and answers on `receipt`, and a dashboard on `history_order` and `history_receipt`. Each is
a msgpack map with a `format` and an `id`. An order says what to `do`, and a receipt has an `error` if it was refused.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import msgpack

from twin.errors import PacktwinError

FORMAT = 1
MAX_BYTES = 15_000_000
_MOST_ID = 64

Fields = dict[str, Any]


class Channel(NamedTuple):
    """The last levels of two topics."""

    order: str
    receipt: str


TO_NODE, TO_DASHBOARD = Channel("order", "receipt"), Channel("history_order", "history_receipt")


def encode(order_id: str, fields: Fields) -> bytes:
    """An order or a receipt."""
    payload: bytes = msgpack.packb(fields | {"format": FORMAT, "id": order_id})
    return payload


def decode(payload: bytes) -> tuple[str, Fields]:
    """The id and the fields. Raises PacktwinError for anything else."""
    if len(payload) > MAX_BYTES:
        raise PacktwinError(f"it has {len(payload):,} bytes, and the limit is {MAX_BYTES:,}.")
    try:
        fields = msgpack.unpackb(payload)
    except (ValueError, TypeError, OverflowError):
        fields = None
    if type(fields) is not dict or type(order_id := fields.get("id")) is not str or len(order_id) > _MOST_ID:
        raise PacktwinError("it is not from `packtwin import`, `backup` or `restore`.")
    return order_id, fields


def receipt_for(order: Fields, obey: Callable[[Fields], Fields]) -> Fields:
    """What `obey` gives, or why it could not."""
    try:
        if order.get("format") != FORMAT:
            raise PacktwinError(f"the order has format {order.get('format')!r:.20}, and only {FORMAT} is read there.")
        return obey(order)
    except PacktwinError as error:
        return {"error": str(error)}
