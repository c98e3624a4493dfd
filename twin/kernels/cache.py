"""Compiled code on disk. The cache only saves time, so nothing that is wrong with it may stop a run."""

import contextlib
import functools
import hashlib
import logging
import os
import sys
import time
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

import platformdirs

_CHECKSUM_BYTES = hashlib.sha256().digest_size
_PATIENCE_S = 120.0  # after this, a process that holds a claim is taken to be suspended
_POLL_S = 0.05


def cache_folder() -> Path:
    """Where compiled code is kept."""
    return Path(os.environ.get("NUMBA_CACHE_DIR") or platformdirs.user_cache_dir("packtwin"))


class Entry:
    """One file of the cache, named after a kernel and a digest of `key`: all that its code depends on."""

    def __init__(self, name: str, key: str) -> None:
        self._path = cache_folder() / f"{name}-{hashlib.sha256(key.encode()).hexdigest()[:24]}"

    def read(self) -> bytes | None:
        """What was written, or None if the file is missing, unreadable or damaged."""
        try:
            stored = self._path.read_bytes()
        except OSError:
            return None
        checksum, content = stored[:_CHECKSUM_BYTES], stored[_CHECKSUM_BYTES:]
        return content if checksum == self._checksum(content) else None

    def write(self, content: bytes) -> None:
        """Replace the file in one step, or leave it as it is if the folder is full or read-only."""
        draft = self._path.with_name(f"{uuid.uuid4().hex}.draft")
        try:
            self._path.parent.mkdir(parents=True, exist_ok=True)
            draft.write_bytes(self._checksum(content) + content)
            draft.replace(self._path)
        except OSError as error:
            _warn_once(self._path.parent, error.strerror)
            with contextlib.suppress(OSError):
                draft.unlink()

    @contextlib.contextmanager
    def claimed(self, patience_s: float = _PATIENCE_S) -> Iterator[None]:
        """Wait for any other process that is compiling this entry. One that dies gives up its claim."""
        claim = Path(f"{self._path}.claim")
        with contextlib.ExitStack() as stack:
            with contextlib.suppress(OSError):
                claim.parent.mkdir(parents=True, exist_ok=True)
                _lock(stack.enter_context(claim.open("ab")), patience_s)
            yield
        with contextlib.suppress(OSError):
            claim.unlink()

    def _checksum(self, content: bytes) -> bytes:
        return hashlib.sha256(self._path.name.encode() + content).digest()


def _lock(file: BinaryIO, patience_s: float) -> None:
    """Hold a file until it is closed, or go on without it. On Windows each process compiles for itself."""
    if sys.platform != "win32":
        import fcntl

        give_up_at = time.monotonic() + patience_s
        while time.monotonic() < give_up_at:
            with contextlib.suppress(BlockingIOError):
                return fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            time.sleep(_POLL_S)
    return None


@functools.cache
def _warn_once(folder: Path, cause: str | None) -> None:
    logging.getLogger(__name__).warning(
        "%s: cannot keep compiled code here (%s), so the next start will compile it again. "
        "Set NUMBA_CACHE_DIR to a folder that can be written.",
        folder,
        cause,
    )
