"""`packtwin simulate`: simulated batteries, onto the bus or into files."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Any

import click
import orjson

from packtwin import glossary
from packtwin.commands.bus_options import optional_bus_options
from packtwin.commands.speed_option import speed_option
from packtwin.glossary import ExplainingCommand, explained_option
from packtwin.stopping import stop_on_signals
from packtwin.terminal import progress_bar, say
from simulator.scenario import MAX_VEHICLES
from twin.bus.client import Bus, BusSettings
from twin.bus.topics import DEFAULT_GROUP, check_name

if TYPE_CHECKING:
    from simulator.fleet import Fleet

_INCIDENTS_SHOWN = 10
_MODELS = {name: text for name, text in glossary.MODELS.items() if name != "other"}  # which has no curve to simulate


@click.command(cls=ExplainingCommand)
@click.argument("scenario", required=False, type=click.Path(path_type=Path), metavar="[SCENARIO.toml]")
@explained_option("--preset", meanings=glossary.PRESETS, help="The battery to simulate.  [default: car]")
@explained_option(
    "--model",
    meanings=_MODELS,
    metavar="MODEL",
    help="The cells: a family or a bundled model, as listed below, or a model file.",
)
@click.option(
    "--series", type=int, metavar="N", help="The number of cells in series.  [default: the preset's or the model's]"
)
@click.option("--capacity-ah", type=float, metavar="Q", help="The whole battery's capacity in Ah. A family needs it.")
@click.option(
    "--vehicles", type=click.IntRange(1, MAX_VEHICLES), metavar="N", help="The size of the fleet.  [default: 1]"
)
@click.option(
    "--duration",
    type=click.FloatRange(0, min_open=True),
    metavar="S",
    help="How many seconds to simulate.  [default: 3600]",
)
@speed_option
@click.option("--seed", type=click.IntRange(0), metavar="K", help="The same seed gives the same run.  [default: 0]")
@click.option("--out-dir", type=click.Path(file_okay=False, path_type=Path), help="Write a log for each battery here.")
@click.option(
    "--cells", is_flag=True, help="Add every cell's true current, voltage, SoC, temperature and capacity to the output."
)
@click.option(
    "--plot",
    type=click.Path(dir_okay=False, path_type=Path),
    help="Draw the first battery's run in this .png, .svg or .pdf file.",
)
@click.option("--commands", is_flag=True, help="Have each battery on the bus obey its command topic.")
@click.option("--group", default=DEFAULT_GROUP, metavar="G", help="The batteries' group on the bus.")
@click.option(
    "--family-only", is_flag=True, help="Tell nodes only the family and a rated capacity, so that they learn."
)
@click.option("--json", "as_json", is_flag=True, help="Print a summary as JSON.")
@optional_bus_options
def command(
    scenario: Path | None,
    preset: str | None,
    model: str | None,
    series: int | None,
    capacity_ah: float | None,
    vehicles: int | None,
    duration: float | None,
    speed: float,
    seed: int | None,
    out_dir: Path | None,
    cells: bool,
    plot: Path | None,
    commands: bool,
    group: str,
    family_only: bool,
    as_json: bool,
    settings: BusSettings | None,
) -> None:
    """Simulate batteries, onto the bus (--broker) or into files (--out-dir).

    The options replace what the scenario says. Files are written as fast as possible, whatever the speed.
    """
    from simulator.fleet import Fleet
    from simulator.listening import listen
    from simulator.log_files import write_logs
    from simulator.planning import make_plan
    from simulator.publishing import publish
    from twin.pictures import picture_path

    if (settings is None) == (out_dir is None) and (settings is not None or plot is None):
        raise click.UsageError("Give either --broker URL or --out-dir DIR.")
    if commands and settings is None:
        raise click.UsageError("--commands come over the bus, so they need --broker URL.")
    if plot is not None:
        picture_path(plot)
    check_name(group, "group")
    battery: dict[str, Any] = {"preset": preset, "model": model, "series": series, "capacity_ah": capacity_ah}
    plan = make_plan(scenario or {}, vehicles=vehicles, duration_s=duration, seed=seed, **battery)
    fleet = Fleet(plan, cells=cells, obedient=commands)
    first_run = None if plot is None else fleet.keep_first()
    with progress_bar() as progress:
        if out_dir is not None:
            counts = write_logs(fleet, out_dir, progress)
        elif settings is not None:
            with Bus(settings, note=say, lossless=True) as bus:
                if commands:
                    listen(fleet, bus, group, say)
                counts = publish(fleet, bus, group, speed, stop_on_signals(), progress, family_only=family_only)
        else:
            counts = [0] * len(fleet.rigs)
            for index, samples in fleet.samples(progress):
                counts[index] += len(samples)
    _report(fleet, counts, f"Wrote to {out_dir}:" if out_dir else "Sent" if settings else "Simulated", as_json)
    if first_run is not None:
        first_run().plot(plot)
        say(f"Drew {plan.names[0]} in {plot}.")


def _report(fleet: Fleet, counts: list[int], done: str, as_json: bool) -> None:
    names, model, outcomes = fleet.plan.names, fleet.plan.model, [rig.outcome for rig in fleet.rigs]
    troubles = [
        f"{name} at {incident.time_s:.0f} s: {incident.message}."
        for name, outcome in zip(names, outcomes, strict=True)
        for incident in outcome.incidents
        if incident.kind != "full"
    ]
    for line in troubles[:_INCIDENTS_SHOWN]:
        say(line)
    if len(troubles) > _INCIDENTS_SHOWN:
        say(f"{len(troubles) - _INCIDENTS_SHOWN} more deratings and cut-offs are listed with --json.")
    size = f"series {model.series}, {model.capacity_ah:g} Ah"
    batteries = "1 battery" if len(names) == 1 else f"{len(names)} batteries"
    say(f"{done} {sum(counts):,} samples of {batteries} ({size}).")
    served_wh, stored_wh = sum(o.not_served_wh for o in outcomes), sum(o.not_stored_wh for o in outcomes)
    if (served_wh or stored_wh) and any(activity.do == "follow" for activity in fleet.plan.scenario.routine):
        say(f"At a limit, {served_wh:,.1f} Wh were not served and {stored_wh:,.1f} Wh were not stored.")
    if as_json:
        summary = {
            "samples_sent": sum(counts),
            "series": model.series,
            "capacity_ah": model.capacity_ah,
            "batteries": [
                {"id": name, "samples": count} | outcome._asdict()
                for name, count, outcome in zip(names, counts, outcomes, strict=True)
            ],
        }
        click.echo(orjson.dumps(summary))
