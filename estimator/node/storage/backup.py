"""A backup: the whole state of some batteries, in a zip file.

Its `packtwin-backup.json` has the `format`, the time `made_at_s`, and the `batteries`, each with its `group`, its
`name`, the `kinds` of its retained messages, and a count of `history` pieces. Battery number n, from 0, has the members
`n/KIND` and `n/history/PIECE`. The zip's own checksums show damage.
"""

import contextlib
import os
import time
import zipfile
import zlib
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NamedTuple, Self

import orjson
from pydantic import BaseModel, ValidationError

from estimator.node.storage.state_file import Key
from twin.bus import orders
from twin.bus.topics import topic
from twin.errors import PacktwinError

FORMAT = 1
KINDS = ("info", "checkpoint", "learning", "shelf", "soc")
SUFFIX = ".backup"
_MANIFEST = "packtwin-backup.json"
_DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, KeyError, ValueError, RuntimeError, OSError)


class Copy(NamedTuple):
    """One battery's."""

    key: Key
    state: dict[str, bytes]
    history: Iterable[bytes] = ()


class _Entry(BaseModel):
    group: str
    name: str
    kinds: list[str]
    history: int


class _Manifest(BaseModel):
    format: int = FORMAT
    made_at_s: float
    batteries: list[_Entry]


def write_backup(path: Path, copies: Iterable[Copy]) -> None:
    """The file appears whole or not at all, and is on the disk when this returns."""
    draft, entries = path.with_name(f".{path.name}.{os.getpid()}"), list[_Entry]()
    try:
        draft.touch(mode=0o600)
        with draft.open("wb") as file:
            with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
                for number, (key, state, history) in enumerate(copies):
                    entry = _Entry(group=key[0], name=key[1], kinds=[k for k in KINDS if state.get(k)], history=0)
                    for kind in entry.kinds:
                        archive.writestr(f"{number}/{kind}", state[kind])
                    for piece in history:
                        archive.writestr(f"{number}/history/{entry.history}", piece)
                        entry.history += 1
                    entries.append(entry)
                archive.writestr(_MANIFEST, _Manifest(made_at_s=time.time(), batteries=entries).model_dump_json())
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    except OSError as error:
        raise PacktwinError(f"{path}: cannot be written: {error.strerror}.") from error
    finally:
        with contextlib.suppress(OSError):
            draft.unlink()


def unused_path(folder: Path, stem: str) -> Path:
    """A name for a backup that is made now. Later ones sort after it."""
    stamp, number = time.strftime("%Y%m%d-%H%M%S", time.gmtime()), 1
    while (path := folder / f"{stem}-{stamp}{f'_{number}' * (number > 1)}{SUFFIX}").exists():
        number += 1
    return path


class Backup:
    """A context manager. Raises PacktwinError for a file that is foreign, of a newer format, or damaged anywhere."""

    def __init__(self, path: Path) -> None:
        self._path = path
        with path.open("rb") as file:
            if not (head := file.read(4)).startswith(b"PK"):
                raise PacktwinError(f"{path}: it is {'not a backup that packtwin made' if head else 'empty'}.")
        with self._reading():
            self._archive = zipfile.ZipFile(path)
        try:
            self._manifest = self._read_manifest()
            for copy in self.copies():
                sum(map(len, copy.history))
        except PacktwinError:
            self._archive.close()
            raise
        self.made_at_s = self._manifest.made_at_s
        self.keys = [(entry.group, entry.name) for entry in self._manifest.batteries]

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self._archive.close()

    def copies(self) -> Iterator[Copy]:
        """Each battery's, which is read as it is needed."""
        for number, entry in enumerate(self._manifest.batteries):
            state = {kind: self._member(f"{number}/{kind}") for kind in entry.kinds if kind in KINDS}
            pieces = map(f"{number}/history/{{}}".format, range(entry.history))
            yield Copy((entry.group, entry.name), state, map(self._member, pieces))

    def _read_manifest(self) -> _Manifest:
        if _MANIFEST not in self._archive.namelist():
            raise PacktwinError(f"{self._path}: it is a zip file, but not a backup that packtwin made.")
        content = self._member(_MANIFEST)
        try:
            if (version := orjson.loads(content)["format"]) != FORMAT:
                advice = "Upgrade packtwin."
                raise PacktwinError(f"{self._path}: its format is {version!r:.20}, and only {FORMAT} is read. {advice}")
            manifest = _Manifest.model_validate_json(content)
        except (orjson.JSONDecodeError, ValidationError, LookupError, TypeError):
            raise PacktwinError(f"{self._path}: it is damaged: its list of batteries cannot be read.") from None
        for entry in manifest.batteries:
            topic(entry.group, entry.name, "info")
        return manifest

    def _member(self, name: str) -> bytes:
        with self._reading():
            if (size := self._archive.getinfo(name).file_size) > orders.MAX_BYTES:
                raise ValueError(f"{name} has {size:,} bytes")
            return self._archive.read(name)

    @contextlib.contextmanager
    def _reading(self) -> Iterator[None]:
        try:
            yield
        except _DAMAGE as error:
            raise PacktwinError(f"{self._path}: it is damaged or cut short ({error!s:.100}).") from error
