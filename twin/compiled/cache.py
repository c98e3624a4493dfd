"""Compiled code on disk. The cache only saves time, so nothing that is wrong with it may stop a run."""

import contextlib
import hashlib
import os
import sys
import uuid
from collections.abc import Iterator
from pathlib import Path

import platformdirs

_CHECKSUM_BYTES = hashlib.sha256().digest_size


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
        except OSError:
            with contextlib.suppress(OSError):
                draft.unlink()

    @contextlib.contextmanager
    def claimed(self) -> Iterator[None]:
        """Wait for any other process that is compiling this entry. One that dies gives up its claim."""
        with contextlib.ExitStack() as stack:
            if sys.platform != "win32":
                import fcntl

                with contextlib.suppress(OSError):
                    self._path.parent.mkdir(parents=True, exist_ok=True)
                    fcntl.lockf(stack.enter_context(Path(f"{self._path}.lock").open("ab")), fcntl.LOCK_EX)
            yield

    def _checksum(self, content: bytes) -> bytes:
        return hashlib.sha256(self._path.name.encode() + content).digest()
