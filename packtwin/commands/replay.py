"""`packtwin replay`: a recorded log onto the bus."""

import json
import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

from packtwin import glossary
from packtwin.commands.bus_options import bus_options
from packtwin.commands.log_options import log_options
from packtwin.commands.nameplate_options import info_of, nameplate_options
from packtwin.commands.speed_option import speed_option
from packtwin.commands.stop_options import stop_options
from packtwin.files.replaying import replay, warn_of_replay
from packtwin.glossary import ExplainingCommand, explained_option
from packtwin.terminal import progress_bar, say
from twin.bus.client import Bus, BusSettings
from twin.bus.messages import Info, longest_batch
from twin.bus.topics import DEFAULT_GROUP, topic
from twin.errors import PacktwinError
from twin.logs.log import Log


@click.command(cls=ExplainingCommand)
@click.argument("path", metavar="LOG", type=click.Path(path_type=Path))
@click.option("--id", "battery", required=True, metavar="ID", help="The battery's name on the bus.")
@click.option("--group", default=DEFAULT_GROUP, metavar="G", help="The battery's group.")
@speed_option
@click.option("--batch", type=click.IntRange(min=1), default=1, metavar="N", help="Samples in each message.")
@explained_option(
    "--model",
    meanings=glossary.MODELS,
    metavar="NAME",
    help="A family (lfp, nmc or other), a bundled model, or another that the node knows.",
)
@nameplate_options
@stop_options
@click.option("--initial-soc", type=float, metavar="X", help="Tell the node the SoC at the first sample, from 0 to 1.")
@explained_option(
    "--profile",
    meanings=glossary.PROFILES,
    metavar="P",
    help="Tell the node its deadline for an answer: a profile, or a period such as 250ms.",
)
@click.option("--from-zero", is_flag=True, help="Send a log's dates as seconds from its first row, not as Unix time.")
@click.option("--json", "as_json", is_flag=True, help="Print what was sent as JSON.")
@bus_options
@log_options
def command(
    path: Path,
    battery: str,
    group: str,
    speed: float,
    batch: int,
    from_zero: bool,
    as_json: bool,
    settings: BusSettings,
    read: Callable[[Path], Log],
    **info_fields: Any,
) -> None:
    """Send a recorded log onto the bus. It ends once the broker has acknowledged every message."""
    info_topic, info = topic(group, battery, "info"), info_of(**info_fields)
    log = read(path) if from_zero else read(path).dated()
    if min(batch, len(log)) > longest_batch(log):
        raise PacktwinError(f"--batch is {batch:,}, and a message holds at most {longest_batch(log):,} such samples.")
    with Bus(settings, note=say, lossless=True) as bus:
        warn_of_replay(bus, group, battery, say)
        if info != Info():
            bus.announce(info_topic, info.encode())
        pace = "" if math.isinf(speed) else f", which takes {(log.time_s[-1] - log.time_s[0]) / speed:,.0f} s"
        say(f"Replaying to {topic(group, battery, 'telemetry')}{pace}.")
        with progress_bar() as progress:
            messages = replay(log, bus, group, battery, speed=speed, batch=batch, progress=progress)
    say(f"Sent {len(log):,} samples in {messages:,} messages.")
    if as_json:
        click.echo(json.dumps({"samples_sent": len(log), "messages_sent": messages}))
