"""A state file that the broker's newer state has overtaken, as when a copied folder is put back."""

import contextlib
import shlex
from collections.abc import Callable
from pathlib import Path

from estimator.node.storage.backup import SUFFIX, Copy, unused_path, write_backup
from estimator.node.storage.handover import saved_at_s
from estimator.node.storage.state_file import Kept
from twin.errors import PacktwinError
from twin.logs.unix_time import in_words

_STEM, _MOST_FILES, _MOST_NAMED = "overtaken", 3, 3


def keep_overtaken(path: Path, on_broker: Kept, on_disk: Kept, note: Callable[[str], None]) -> None:
    """Before the state file at `path` is brought up to date, copy what it will lose, and say how to go back to it.

    A kill leaves the disk behind too, and nothing tells the two apart. So only the newest few copies are kept.
    """
    keys = [key for key, state in on_disk.items() if 0.0 <= saved_at_s(state) < saved_at_s(on_broker.get(key, {}))]
    if not keys:
        return
    names = ", ".join(map("/".join, keys[:_MOST_NAMED])) + f" and {len(keys) - _MOST_NAMED:,} more" * (
        len(keys) > _MOST_NAMED
    )
    copy = unused_path(path.parent, _STEM)
    try:
        write_backup(copy, (Copy(key, on_disk[key]) for key in keys))
        source = shlex.quote(str(copy))
    except PacktwinError:
        source = "THAT_FOLDER"
    with contextlib.suppress(OSError):
        for old in sorted(set(path.parent.glob(f"{_STEM}-*{SUFFIX}")) - {copy})[: 1 - _MOST_FILES]:
            old.unlink()
    note(
        f"{path}: the broker has newer state of {names} than this file's, from "
        f"{in_words(max(saved_at_s(on_disk[key]) for key in keys))}, so the broker's is used. That is right after a "
        f"crash. If you have put a copied folder back, go back to it with `packtwin restore {source}`."
    )
