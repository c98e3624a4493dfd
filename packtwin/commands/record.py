"""`packtwin record`: the bus's telemetry as logs that `fit` and `estimate` read."""

import itertools
import json
import math
import os
import time
from pathlib import Path

import click

from packtwin.commands.bus_options import bus_options
from packtwin.files.recording import Recorder
from packtwin.stopping import stop_on_signals
from packtwin.terminal import say
from twin.bus.client import Bus, BusSettings
from twin.bus.topics import topic_filter
from twin.errors import PacktwinError

_FLUSH_PERIOD_S = 0.5


@click.command()
@click.option(
    "--out-dir",
    required=True,
    type=click.Path(file_okay=False, path_type=Path),
    help="The folder to write the logs in.",
)
@click.option("--group", "groups", multiple=True, metavar="G", help="Record this group. Repeat it for more.")
@click.option("--id", "batteries", multiple=True, metavar="ID", help="Record this battery. Repeat it for more.")
@click.option("--duration", type=float, metavar="S", help="Stop after so many seconds, not at Ctrl-C.")
@click.option("--json", "as_json", is_flag=True, help="At the end, print the files and what was skipped as JSON.")
@bus_options
def command(
    out_dir: Path,
    groups: tuple[str, ...],
    batteries: tuple[str, ...],
    duration: float | None,
    as_json: bool,
    settings: BusSettings,
) -> None:
    """Write the bus's telemetry as logs, one for each battery. No file is ever overwritten."""
    if duration is not None and not duration > 0:
        raise PacktwinError(f"--duration is {duration:g}, and must be above 0.")
    wanted = itertools.product(("truth", "telemetry"), set(groups) or [None], set(batteries) or [None])
    filters = [topic_filter(kind, group, battery) for kind, group, battery in wanted]
    recorder, stop = Recorder(out_dir, say), stop_on_signals()
    with Bus(settings, note=say) as bus:
        out_dir.mkdir(parents=True, exist_ok=True)
        if not os.access(out_dir, os.W_OK):
            raise PacktwinError(f"{out_dir}: no permission to write there.")
        for subscription in filters:
            bus.subscribe(subscription, recorder.take)
        say(f"Listening to {settings.url}. Ctrl-C ends the recording.")
        ends = time.monotonic() + (duration or math.inf)
        while (left_s := ends - time.monotonic()) > 0 and not stop.wait(min(left_s, _FLUSH_PERIOD_S)):
            recorder.flush()
    recorder.close()

    say(f"Wrote {recorder.samples.total():,} samples to {len(recorder.samples):,} files in {out_dir}.")
    if recorder.skipped:
        counts = (f"{count:,} {reason.replace('_', ' ')}" for reason, count in recorder.skipped.items())
        say(f"Messages skipped: {', '.join(counts)}.")
    if as_json:
        files = {str(path): samples for path, samples in recorder.samples.items()}
        click.echo(json.dumps({"samples": recorder.samples.total(), "files": files, "skipped": recorder.skipped}))
