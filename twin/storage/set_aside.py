"""Moving a damaged file out of the way, so that a program can start anew and its owner can still try to mend it."""

from collections.abc import Callable, Sequence
from itertools import count
from pathlib import Path

from twin.errors import PacktwinError


def set_aside(path: Path, cause: str, note: Callable[[str], None], companions: Sequence[str] = ()) -> Path:
    """Rename a file to `NAME.damaged`, or `NAME.damaged-2` and so on, say so, and return the new path.

    `companions` are the endings of files that belong to it, such as `-wal`. Raises PacktwinError if it cannot be moved.
    """
    names = (f"{path}.damaged" + (f"-{number}" if number > 1 else "") for number in count(1))
    aside = next(Path(name) for name in names if not Path(name).exists())
    try:
        for ending in (*companions, ""):  # the file goes last, so that a new one never meets the old one's companions
            if (source := Path(f"{path}{ending}")).exists():
                source.replace(f"{aside}{ending}")
    except OSError as error:
        raise PacktwinError(f"{path}: {cause}, and it cannot be set aside: {error.strerror}. Remove it.") from error
    note(f"{path}: {cause}. It was set aside as {aside.name}, and a new one is started.")
    return aside
