"""Mosquitto's database, read only so far as to see whether it is whole, and how much of it is queues.

After a header, format 6 is a run of chunks, each with its kind and length. Any other format is left to Mosquitto.
"""

import struct
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

_MAGIC = b"\x00\xb5\x00mosquitto db"
_HEADER = struct.Struct(">15sII")
_CHUNK = struct.Struct(">II")
_FORMAT = 6
_MESSAGE, _QUEUED, _RETAINED, _LAST_KIND = 2, 3, 4, 6
_ID_BYTES = 8


class Backlog(NamedTuple):
    """The bytes that queued messages take, and the client with the most of them."""

    size: int
    client: str


def damage(path: Path) -> str | None:
    """What is wrong with the file, if anything can be seen. Mosquitto would load some such files in part, silently."""
    try:
        for _ in _chunks(path):
            pass
    except ValueError as error:
        return str(error)
    except OSError:
        pass  # there is none yet, or Mosquitto will say why it cannot be read
    return None


def backlog(path: Path) -> Backlog | None:
    """The queues, if they are most of the file. Messages on their way to a busy node are not."""
    retained, queues = set(), Counter[bytes]()
    try:
        for kind, _, start in _chunks(path):
            if kind == _RETAINED:
                retained.add(start[:_ID_BYTES])
            elif kind == _QUEUED:
                queues[start[16 : 16 + int.from_bytes(start[10:12])]] += 1
        if not queues:
            return None
        size = sum(
            _CHUNK.size + length
            for kind, length, start in _chunks(path)
            if kind == _QUEUED or (kind == _MESSAGE and start[:_ID_BYTES] not in retained)
        )
        client = queues.most_common(1)[0][0].decode(errors="replace")
        return Backlog(size, client) if 2 * size > path.stat().st_size else None
    except (OSError, ValueError):
        return None


def _chunks(path: Path) -> Iterator[tuple[int, int, bytes]]:
    """Each chunk's kind, length and first bytes. Raises ValueError where the file is damaged."""
    with path.open("rb") as file:
        size, place = file.seek(0, 2), _HEADER.size
        file.seek(0)
        header = file.read(_HEADER.size)
        if len(header) < _HEADER.size or not header.startswith(_MAGIC):
            raise ValueError("it does not begin as a Mosquitto database does" if header else "it is empty")
        while place < size and _HEADER.unpack(header)[2] == _FORMAT:
            file.seek(place)
            start = file.read(256)
            kind, length = _CHUNK.unpack_from(start.ljust(_CHUNK.size, b"\xff"))
            place += _CHUNK.size + length
            if place > size or not 1 <= kind <= _LAST_KIND:
                raise ValueError("it is cut short or garbled")
            yield kind, length, start[_CHUNK.size :]
