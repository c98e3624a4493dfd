"""`packtwin restore`."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from packtwin.commands.target_options import target_options
from packtwin.terminal import progress_bar, say
from twin.errors import PacktwinError
from twin.logs.unix_time import in_words
from twin.text.escaping import printable

if TYPE_CHECKING:
    from packtwin.transfer.target import Target


@click.command()
@click.argument("source", metavar="[BACKUP]", required=False, type=click.Path(exists=True, path_type=Path))
@click.option("--id", "names", multiple=True, metavar="ID", help="A battery; repeat for more.  [default: all]")
@click.option(
    "--undo",
    type=click.IntRange(0),
    is_flag=False,
    flag_value=0,
    metavar="[N]",
    help="In place of BACKUP, go back to before the last replay, import or restore, or the Nth last.",
)
@target_options
def command(source: Path | None, names: tuple[str, ...], group: str | None, undo: int | None, target: Target) -> None:
    """Have batteries go on from BACKUP, which may also be a copied state folder, whatever newer state there is.

    The state until now is first saved in a backup of its own. A history is only added to.
    """
    if (source is None) == (undo is None):
        raise PacktwinError("give either a backup or --undo.")
    if source:
        _restore(source, names, group, target)
    elif not names:
        raise PacktwinError("--undo needs the battery's --id.")
    else:
        _undo([target.key(name, group) for name in dict.fromkeys(names)], undo or None, target)


def _restore(source: Path, names: tuple[str, ...], group: str | None, target: Target) -> None:
    from packtwin.transfer.backups import opened, restore
    from packtwin.transfer.target import chosen

    with opened(source) as backup:
        keys = chosen(backup.keys, names, group, str(source))
        if foreign := ", ".join("/".join(key) for key in keys if not target.takes(key)):
            raise PacktwinError(f"{source} has {foreign}, and packtwin.toml has not. Add that, or choose with --id.")
        with target.open() as site, progress_bar() as progress:
            receipts = restore(site, backup, keys, say, progress)
    for key, receipt in receipts.items():
        _tell(key, "is restored", receipt)


def _undo(keys: list[tuple[str, str]], number: int | None, target: Target) -> None:
    from packtwin.transfer.backups import undo

    with target.open() as site:
        for key in keys:
            receipt = undo(site, key, number)
            _tell(key, f"is as before {_change(receipt['undone'])}", receipt)
            for place, held in enumerate(receipt["held"], 1):
                say(f"  --undo {place} now goes back to before {_change(held)}, with {held['samples']:,} samples.")


def _change(held: dict[str, Any]) -> str:
    return f"the {held['cause']} of {in_words(held['at_s'])}"


def _tell(key: tuple[str, str], what: str, receipt: dict[str, Any]) -> None:
    from packtwin.transfer.wording import state

    say(f"{'/'.join(key)} {what}: {state(receipt['after'])}.")
    for remark in receipt["remarks"]:
        say(f"{'/'.join(key)}: {printable(remark)}")
