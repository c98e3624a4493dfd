"""`packtwin convert`: any export that the reader takes, written as a clean log."""

import json
from collections.abc import Callable
from pathlib import Path

import click

from packtwin.commands.log_options import log_options
from packtwin.terminal import progress_bar, say
from twin.errors import PacktwinError
from twin.log import Log
from twin.reading.choices import counted
from twin.writing import log_columns, write_log


@click.command()
@click.argument("file", type=click.Path(path_type=Path))
@click.option("--out", required=True, type=click.Path(path_type=Path, dir_okay=False), help="The log to write.")
@log_options
@click.option("--json", "as_json", is_flag=True, help="Print the log's rows, duration, charge and voltages as JSON.")
def command(file: Path, out: Path, read: Callable[[Path], Log], as_json: bool) -> None:
    """Write an instrument's export as a clean log.

    FILE is CSV or other delimited text, JSON Lines, a workbook or a MATLAB file. The flags are needed only where it
    is ambiguous, and the message then names the one to give.
    """
    if out.exists() and file.exists() and out.samefile(file):
        raise PacktwinError(f"{out} is the file to convert, and would be overwritten. Give --out another name.")
    log = read(file)
    with progress_bar() as progress:
        write_log(out, log, progress=progress)
    duration_s = float(log.time_s[-1] - log.time_s[0])
    net_ah = float(log.current_a @ log.dt_s) / 3600
    low, high = float(log.voltage_v.min()), float(log.voltage_v.max())
    rows = counted(len(log), "row")
    say(f"Wrote {out}: {rows}, {duration_s:,.0f} s, {net_ah:+.4g} Ah net, {low:.5g} to {high:.5g} V.")
    if as_json:
        summary = {"rows": len(log), "duration_s": duration_s, "net_ah": net_ah}
        limits = {"voltage_min_v": low, "voltage_max_v": high}
        click.echo(json.dumps({"out": str(out), "columns": list(log_columns(log))} | summary | limits))
