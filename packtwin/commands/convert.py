"""`packtwin convert`: any export that the reader takes, written as a clean log."""

import json
from collections.abc import Callable
from pathlib import Path

import click
import numpy as np

from packtwin.commands.log_options import log_options
from packtwin.glossary import ExplainingCommand
from packtwin.terminal import progress_bar, say
from twin.arrays import Floats
from twin.errors import PacktwinError
from twin.logs.log import Log
from twin.logs.reading.choices import counted
from twin.logs.reading.gaps import gaps
from twin.logs.writing import log_columns, write_log

_GAPS_NAMED = 3


@click.command(cls=ExplainingCommand)
@click.argument("file", type=click.Path(path_type=Path))
@click.option("--out", required=True, type=click.Path(path_type=Path, dir_okay=False), help="The log to write.")
@log_options
@click.option("--json", "as_json", is_flag=True, help="Print the log's rows, duration, charge and voltages as JSON.")
def command(file: Path, out: Path, read: Callable[[Path], Log], as_json: bool) -> None:
    """Write an instrument's export as a clean log.

    FILE is CSV or other delimited text, JSON Lines, a workbook, Parquet or a MATLAB file. The flags are needed only
    where it is ambiguous, and the message then names the one to give.
    """
    if out.exists() and file.exists() and out.samefile(file):
        raise PacktwinError(f"{out} is the file to convert, and would be overwritten. Give --out another name.")
    log = read(file)
    with progress_bar() as progress:
        write_log(out, log, progress=progress)
    duration_s = float(log.time_s[-1] - log.time_s[0])
    charge_ah, in_gap = log.current_a * log.dt_s / 3600, gaps(log)
    net_ah = float(charge_ah[~in_gap].sum())
    low, high = float(np.nanmin(log.voltage_v)), float(np.nanmax(log.voltage_v))
    found = [{"start_s": log.time_s[row - 1], "end_s": log.time_s[row]} for row in np.flatnonzero(in_gap)]
    if found:
        say(_gaps_in_words(log.time_s[np.flatnonzero(in_gap) - 1] - log.time_s[0], log.dt_s[in_gap]))
    rows, outside = counted(len(log), "row"), f" outside {counted(len(found), 'gap')}" if found else ""
    say(f"Wrote {out}: {rows}, {duration_s:,.0f} s, {net_ah:+.4g} Ah net{outside}, {low:.5g} to {high:.5g} V.")
    if as_json:
        summary = {"rows": len(log), "duration_s": duration_s, "net_ah": net_ah, "gaps": found}
        limits = {"voltage_min_v": low, "voltage_max_v": high}
        click.echo(json.dumps({"out": str(out), "columns": list(log_columns(log))} | summary | limits))


def _gaps_in_words(starts_s: Floats, lengths_s: Floats) -> str:
    longest = np.sort(np.argsort(-lengths_s, kind="stable")[:_GAPS_NAMED])
    named = ", ".join(f"{_duration(lengths_s[gap])} from {starts_s[gap]:,.0f} s" for gap in longest)
    if len(lengths_s) > _GAPS_NAMED:
        named = f"{_duration(lengths_s.sum())} in all, and at the longest {named}"
    return f"No charge is counted in {counted(len(lengths_s), 'gap')}: {named} into the log."


def _duration(seconds: float) -> str:
    return f"{seconds / 60:.0f} min" if seconds < 3600 else f"{seconds / 3600:,.1f} h"
