"""`packtwin import`."""

from __future__ import annotations

import dataclasses
import json
from collections.abc import Callable
from datetime import UTC, datetime
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from packtwin import glossary
from packtwin.commands.log_options import log_options
from packtwin.commands.nameplate_options import info_of, nameplate_options
from packtwin.commands.target_options import target_options
from packtwin.glossary import ExplainingCommand, explained_option
from packtwin.terminal import progress_bar, say
from twin.logs.log import Log
from twin.logs.reading.zones import zone_named
from twin.logs.unix_time import in_words

if TYPE_CHECKING:
    from packtwin.transfer.importing import Outcome
    from packtwin.transfer.target import Target


def _moment(context: click.Context, option: click.Parameter, text: str | None) -> datetime | None:
    try:
        return None if text is None else datetime.fromisoformat(text)
    except ValueError:
        raise click.BadParameter(f"{text!r} is not a date such as 2026-05-17T08:30.") from None


@click.command(cls=ExplainingCommand)
@click.argument("paths", metavar="LOG...", nargs=-1, required=True, type=click.Path(path_type=Path))
@click.option("--id", "name", required=True, metavar="ID", help="The battery's name.")
@click.option("--start", metavar="DATE", callback=_moment, help="When a log without dates began, as 2026-05-17T08:30.")
@click.option("--json", "as_json", is_flag=True, help="Print what was done as JSON.")
@target_options
@explained_option(
    "--model", meanings=glossary.MODELS, metavar="NAME", help="With its size, for a battery that no node knows yet."
)
@nameplate_options
@log_options
def command(
    paths: tuple[Path, ...],
    name: str,
    group: str | None,
    start: datetime | None,
    as_json: bool,
    target: Target,
    read: Callable[[Path], Log],
    **info_fields: Any,
) -> None:
    """Teach a battery from its past logs, and fill its history at their dates.

    Its state of charge and its energy counters go on as they are. A time that it has seen already counts once.
    """
    from estimator.stops import Stops
    from packtwin.transfer.importing import import_logs
    from packtwin.transfer.past import read_past

    key, info = target.key(name, group), info_of(stops=Stops(), **info_fields)
    zone = click.get_current_context().params["reader_time_zone"]
    start_s = start.replace(tzinfo=start.tzinfo or (zone_named(zone) if zone else UTC)).timestamp() if start else None
    logs = read_past(paths, read, start_s, say)
    with target.open() as site, progress_bar() as progress:
        outcome = import_logs(site, key, logs, info, progress)
    first_s, last_s = float(logs[0].time_s[0]), float(logs[-1].time_s[-1])
    say(f"{'/'.join(key)}: {outcome.samples:,} samples from {in_words(first_s)} to {in_words(last_s)}.")
    say(_in_words(outcome))
    if as_json:
        click.echo(json.dumps({"from_s": first_s, "to_s": last_s} | dataclasses.asdict(outcome)))


def _in_words(outcome: Outcome) -> str:
    from packtwin.transfer.wording import health

    if outcome.after:
        before = f", and was {health(outcome.before)}" if outcome.before else ""
        taught = (
            f"It has learned from {outcome.samples_taught:,} new ones. Its health is {health(outcome.after)}{before}."
        )
    elif outcome.declined:
        taught = f"Its estimate is left as it is: {outcome.declined}"
    else:
        taught = "It has learned from all of their time before."
    if outcome.samples_added is None:
        return taught
    return (
        f"{taught}\nIts history {f'has gained {outcome.samples_added:,}' if outcome.samples_added else 'had them all'}."
    )
