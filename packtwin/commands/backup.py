"""`packtwin backup`."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING

import click

from packtwin.commands.target_options import target_options
from packtwin.terminal import progress_bar, say
from twin.errors import PacktwinError

if TYPE_CHECKING:
    from packtwin.transfer.target import Target


@click.command()
@click.argument("file", required=False, type=click.Path(dir_okay=False, path_type=Path))
@click.option("--id", "names", multiple=True, metavar="ID", help="A battery; repeat for more.  [default: all]")
@click.option("--force", is_flag=True, help="Replace FILE if it exists.")
@target_options
def command(file: Path | None, names: tuple[str, ...], group: str | None, force: bool, target: Target) -> None:
    """Save the batteries' whole state and history in FILE, by default packtwin-DATE.backup. Nothing has to stop."""
    from estimator.node.storage.backup import unused_path
    from packtwin.transfer.backups import back_up
    from packtwin.transfer.target import chosen

    file = file or unused_path(Path(), "packtwin")
    if file.exists() and not (force and file.is_file()):
        raise PacktwinError(f"{file} exists already. Name another, or replace it with --force.")
    with target.open(writes=False) as site, progress_bar() as progress:
        keys = [target.key(name, group) for name in dict.fromkeys(names)] if names and group else []
        keys = keys or chosen(site.batteries(), names, group, "the node")
        saved = back_up(site, keys, file, progress)
    if lacking := ", ".join("/".join(key) for key in sorted(set(keys) - set(saved))[:10]):
        if not saved:
            raise PacktwinError(f"there is no estimate of {lacking} yet, so nothing was saved.")
        say(f"Left out, as there is no estimate yet: {lacking}.")
    what = "/".join(saved[0]) if len(saved) == 1 else f"{len(saved):,} batteries"
    say(f"Saved {what} in {file}: {file.stat().st_size / 1000:,.0f} kB.")
