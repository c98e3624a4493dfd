"""A site's batteries into a backup, and back. A restore first makes a backup of the state that it displaces."""

import contextlib
import shutil
import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path

from estimator.node.settings import NodeSettings
from estimator.node.storage import state_file
from estimator.node.storage.backup import Backup, Copy, unused_path, write_backup
from estimator.node.storage.state_file import Key
from packtwin.dashboard.history import archive
from packtwin.dashboard.history.pieces import Piece
from packtwin.transfer.site import Note, Site
from packtwin.transfer.stopped import stopped_site
from twin.bus.orders import Fields
from twin.errors import PacktwinError
from twin.progress import Progress, silent


def back_up(site: Site, keys: Sequence[Key], path: Path, progress: Progress, *, history: bool = True) -> list[Key]:
    """Returns those that have a state. If none has, no file is written."""
    saved: list[Key] = []

    def copies() -> Iterator[Copy]:
        for number, key in enumerate(keys):
            progress("Saving", number / len(keys))
            if state := site.order(key, "read")["state"]:
                saved.append(key)
                yield Copy(key, state, site.history(key) if history else ())
        if not saved:
            raise _NothingError

    with contextlib.suppress(_NothingError):
        write_backup(path, copies())
    return saved


class _NothingError(Exception):
    """Ends a backup before its file appears."""


@contextlib.contextmanager
def opened(source: Path) -> Iterator[Backup]:
    """A backup, or a copied state folder as one. The source is never written to."""
    if source.name == state_file.FILE_NAME:
        source = source.parent
    if not source.is_dir():
        with Backup(source) as backup:
            yield backup
        return
    if not (source / state_file.FILE_NAME).is_file():
        raise PacktwinError(f"{source}: it is not a state folder, as it has no {state_file.FILE_NAME}.")
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)

        def refuse(line: str) -> None:
            raise PacktwinError(line.replace(name, str(source)).partition(". It was set aside")[0].rstrip(".") + ".")

        for file in (*source.glob(f"{state_file.FILE_NAME}*"), *source.glob(f"{archive.FILE_NAME}*")):
            if file.suffix in (".sqlite", ".sqlite-wal"):
                shutil.copyfile(file, folder / file.name)
        try:
            with stopped_site(NodeSettings(state_dir=folder), {}, refuse, has_history=True, writes=False) as site:
                saved = back_up(site, site.batteries(), folder / "copy", silent)
        except PacktwinError as error:
            raise PacktwinError(str(error).replace(name, str(source))) from error
        if not saved:
            raise PacktwinError(f"{source}: it has no battery with an estimate.")
        with Backup(folder / "copy") as backup:
            yield backup


def restore(site: Site, backup: Backup, keys: Sequence[Key], note: Note, progress: Progress) -> dict[Key, Fields]:
    """Nothing is changed unless every one of these batteries can be restored. Returns their receipts."""
    wanted, receipts = set(keys), dict[Key, Fields]()
    for key, state, history in (copy for copy in backup.copies() if copy.key in wanted):
        site.order(key, "check", state=state)
        for piece in history:
            Piece.from_packed(piece)
    keep_displaced(site, keys, note)
    for key, state, history in (copy for copy in backup.copies() if copy.key in wanted):
        progress("Restoring", len(receipts) / len(wanted))
        if (pieces := list(history)) and site.keeps_history(key):
            site.fill(key, pieces)
        receipts[key] = _described(site, key, site.order(key, "restore", state=state))
    return receipts


def undo(site: Site, key: Key, number: int | None) -> Fields:
    """Bring back a state that the node has set aside. The present one takes its place there."""
    return _described(site, key, site.order(key, "undo", number=number))


def keep_displaced(site: Site, keys: Sequence[Key], note: Note) -> None:
    """A history is only ever added to, so it needs no copy."""
    path = unused_path(site.folder, "before-restore")
    try:
        if back_up(site, keys, path, silent, history=False):
            note(f"The state until now is kept in {path}.")
    except PacktwinError as error:
        raise PacktwinError(f"{error} Nothing was restored.") from error


def _described(site: Site, key: Key, receipt: Fields) -> Fields:
    if receipt["info"]:
        site.describe(key, receipt["info"])
    return receipt
