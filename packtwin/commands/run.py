"""`packtwin run`."""

import re
from pathlib import Path

import click

from packtwin.service.config import FILE_NAME, Config
from packtwin.service.systemd import unit_for
from packtwin.stopping import stop_on_signals
from packtwin.terminal import as_log, say
from twin.errors import PacktwinError

_FLAG = re.compile(r"(?<= )--([a-z][a-z-]*)")


@click.command()
@click.argument("file", default=FILE_NAME, type=click.Path(dir_okay=False, path_type=Path))
@click.option("--systemd", is_flag=True, help="Check the file, and print a systemd unit that runs it at each boot.")
def command(file: Path, systemd: bool) -> None:
    """Run all that FILE describes, in one process, until Ctrl-C or SIGTERM. `packtwin init` writes the file.

    It waits for a broker that is not up yet, and starts again any part that fails.
    """
    from packtwin.service.running import check_batteries, run_all

    try:
        config = Config(file)
        check_batteries(config)
    except PacktwinError as error:  # the parts speak of their flags, which are keys here
        raise PacktwinError(_FLAG.sub(lambda flag: flag[1].replace("-", "_"), str(error))) from error
    if systemd:
        click.echo(unit_for(file), nl=False)
    else:
        with as_log():
            run_all(config, stop_on_signals(), say)
