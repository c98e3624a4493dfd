"""A battery's state as bytes that any machine can read.

A checkpoint is a msgpack map of `format`, `body` and the body's `crc32`. The body is a msgpack map of `model`,
`filter` and `arrays`, in which each array is its little-endian type, its shape and its bytes.
"""

import zlib

import msgpack
import numpy as np

from estimator.filters.base import State
from twin.errors import PacktwinError

FORMAT = 1
MAX_BYTES = 15_000_000
"""Mosquitto drops the connection at a packet above its limit, and the packet would be sent again for ever."""


def encode_checkpoint(state: State, model: str, filter: str) -> bytes:
    """The state of an estimator. `model` identifies its model's parameters and size."""
    arrays = {}
    for name, array in state.items():
        portable = array.astype(array.dtype.newbyteorder("<"), copy=False)
        arrays[name] = portable.dtype.str, portable.shape, portable.tobytes()
    body = msgpack.packb({"model": model, "filter": filter, "arrays": arrays})
    payload: bytes = msgpack.packb({"format": FORMAT, "crc32": zlib.crc32(body), "body": body})
    return payload


def decode_checkpoint(payload: bytes, model: str, filter: str) -> State:
    """Raises PacktwinError if the checkpoint is damaged, or was made for another model or filter."""
    try:
        envelope = msgpack.unpackb(payload)
        if envelope["format"] != FORMAT:
            raise PacktwinError(f"it has format {envelope['format']!r:.20}, and this packtwin reads {FORMAT}.")
        if zlib.crc32(envelope["body"]) != envelope["crc32"]:
            raise ValueError
        body = msgpack.unpackb(envelope["body"])
        if body["model"] != model:
            raise PacktwinError("it was made for another model, or another size of battery.")
        if body["filter"] != filter:
            raise PacktwinError(f"it was made by the {body['filter']!s:.20} filter.")
        state = {name: np.frombuffer(data, kind).reshape(shape) for name, (kind, shape, data) in body["arrays"].items()}
        if any(array.dtype.kind not in "fiub" for array in state.values()):
            raise ValueError
    except PacktwinError:
        raise
    except (ValueError, TypeError, LookupError, AttributeError, OverflowError):
        raise PacktwinError("it is damaged.") from None
    return {name: array.astype(array.dtype.newbyteorder("=")) for name, array in state.items()}
