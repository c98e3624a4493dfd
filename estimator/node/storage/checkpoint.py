"""A battery's state as bytes that any machine can read.

A checkpoint is a msgpack map of `format`, `body` and the body's `crc32`. The body is a msgpack map of `model`,
`filter`, an optional `label`, and `arrays`, in which each array is its little-endian type, its shape and its bytes.
The type of records is a list of each field's name, type and shape.
"""

import contextlib
import functools
import zlib
from collections.abc import Iterator
from typing import Any

import msgpack
import numpy as np

from estimator.node.storage import checkpoint_1, checkpoint_2
from estimator.node.storage.label import Label
from estimator.records import State
from twin.errors import PacktwinError

FORMAT = 3
MAX_BYTES = 15_000_000
"""Mosquitto drops the connection at a packet above its limit, and the packet would be sent again for ever."""


def encode_checkpoint(state: State, model: str, filter: str, label: Label | None = None) -> bytes:
    """The state of an estimator. `model` identifies its model's parameters and size."""
    arrays = {}
    for name, array in state.items():
        portable, description = _describe(array.dtype)
        arrays[name] = description, array.shape, array.astype(portable, copy=False).tobytes()
    labelled = {"label": label.model_dump(exclude_none=True)} if label else {}
    body = msgpack.packb({"model": model, "filter": filter, "arrays": arrays} | labelled)
    payload: bytes = msgpack.packb({"format": FORMAT, "crc32": zlib.crc32(body), "body": body})
    return payload


def decode_checkpoint(payload: bytes, filter: str) -> tuple[State, str]:
    """The state, and the identity of its model. Raises PacktwinError if it is damaged, or of another filter."""
    with _opened(payload) as (version, body):
        if body["filter"] != filter:
            raise PacktwinError(f"it was made by the {body['filter']!s:.80} filter.")
        state = {}
        for name, (description, shape, data) in body["arrays"].items():
            array = np.frombuffer(data, _type_of(description)).reshape(shape)
            state[str(name)] = array.astype(array.dtype.newbyteorder("="))
        if version < 2:
            state = checkpoint_1.migrate(state)
        if version < 3:
            state = checkpoint_2.migrate(state, learns=body.get("label", {}).get("learn", False))
        return state, str(body["model"])


def read_label(payload: bytes) -> Label:
    """Raises PacktwinError if the checkpoint is damaged."""
    with _opened(payload) as (_, body):
        return Label.model_validate(body.get("label", {"lineage": str(body["model"])}))


@contextlib.contextmanager
def _opened(payload: bytes) -> Iterator[tuple[int, dict[str, Any]]]:
    """The format and the body. Whatever goes wrong in reading the body is damage too."""
    try:
        envelope = msgpack.unpackb(payload)
        if envelope["format"] not in range(1, FORMAT + 1):
            raise PacktwinError(f"it has format {envelope['format']!r:.20}, and this packtwin reads up to {FORMAT}.")
        if zlib.crc32(envelope["body"]) != envelope["crc32"]:
            raise ValueError
        yield envelope["format"], msgpack.unpackb(envelope["body"])
    except PacktwinError:
        raise
    except (ValueError, TypeError, LookupError, AttributeError, OverflowError):
        raise PacktwinError("it is damaged.") from None


@functools.cache
def _describe(kind: np.dtype[Any]) -> tuple[np.dtype[Any], Any]:
    portable = kind.newbyteorder("<")
    fields = [(name, portable[name].base.str, portable[name].shape) for name in portable.names or ()]
    return portable, fields or portable.str


def _type_of(description: Any) -> np.dtype[Any]:
    if isinstance(description, str):
        kind = np.dtype(description)
        if kind.kind not in "fiub":
            raise ValueError
        return kind
    if {kind for _, kind, _ in description} not in ({"<f8"}, {"<f4"}):
        raise ValueError
    return np.dtype([(name, kind, tuple(shape)) for name, kind, shape in description])
