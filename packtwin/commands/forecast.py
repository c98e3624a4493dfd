"""`packtwin forecast`: what a battery will do, from the end of a log or from now."""

from __future__ import annotations

import functools
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click
import orjson
from click.core import ParameterSource

from estimator.stops import OF_A_FORECAST, Stops
from packtwin.commands.bus_options import bus_options_for
from packtwin.commands.log_options import log_options
from packtwin.commands.model_options import model_options
from packtwin.commands.stop_options import stop_options
from packtwin.glossary import ExplainingCommand
from packtwin.terminal import progress_bar, say
from twin.bus.settings import BusSettings
from twin.bus.topics import DEFAULT_GROUP
from twin.logs.log import Log
from twin.models.model import Model

if TYPE_CHECKING:
    from estimator.forecast.situation import Situation
    from twin.models.tailoring import Nameplate

_FILE = click.Path(dir_okay=False, path_type=Path)
_OF_BOTH = {"current_a", "power_w", "load", "vehicle", "duration", "temperature_c", "plot", "as_json", *Stops._fields}
_OF_THE_BUS = {"name", "group", "wait_s", "broker", "username", "password_file", "ca_file", "cert_file", "key_file"}


@click.command(cls=ExplainingCommand)
@click.argument("log", type=_FILE, required=False)
@click.option("--current-a", type=float, metavar="A", help="A constant current. A discharge is negative.")
@click.option(
    "--power-w",
    type=float,
    metavar="W",
    help="A constant power. A discharge is negative.  [default: the battery's recent load]",
)
@click.option("--load", type=_FILE, help="A CSV with time_s and one of current_a, power_w and speed_kmh.")
@click.option("--vehicle", type=_FILE, help="For a speed: a scenario with a [vehicle].  [default: a small car]")
@click.option(
    "--duration",
    type=click.FloatRange(0, min_open=True),
    metavar="S",
    help="How many seconds to look ahead. A --load repeats.  [default: the load's length, or until a limit]",
)
@click.option("--temperature-c", type=float, metavar="T", help="The cells' temperature.  [default: the last measured]")
@functools.partial(stop_options, alarms=False)
@click.option("--plot", type=_FILE, help="Draw the forecast in this .png, .svg or .pdf file.")
@click.option("--json", "as_json", is_flag=True, help="Print the whole forecast as JSON.")
@click.option("--id", "name", metavar="ID", help="In place of a LOG: a live battery's name on the bus.")
@click.option("--group", default=DEFAULT_GROUP, metavar="G", help="That battery's group.")
@click.option(
    "--wait-s", type=click.FloatRange(0, 3600, min_open=True), default=30.0, help="How many seconds to wait for a node."
)
@bus_options_for(required=False, is_switch=False)
@functools.partial(model_options, required=False)
@click.option("--initial-soc", type=float, help="The SoC at the log's first sample, from 0 to 1, if it is known.")
@log_options
def command(
    log: Path | None,
    current_a: float | None,
    power_w: float | None,
    load: Path | None,
    vehicle: Path | None,
    duration: float | None,
    temperature_c: float | None,
    stops: Stops,
    plot: Path | None,
    as_json: bool,
    name: str | None,
    group: str,
    wait_s: float,
    settings: BusSettings | None,
    **of_the_log: Any,
) -> None:
    """Say whether a battery will get through a load, and when it would stop.

    Give a LOG with its --model to start from its end, or --broker and --id to ask a node about a live battery.
    """
    import numpy as np

    from estimator.forecast.asking import Future
    from estimator.future_load import steady_load
    from packtwin.asking import ask_node
    from packtwin.files.future_loads import load_of_file
    from twin.pictures import picture_path

    _check_source(click.get_current_context(), log, name, settings)
    if (current_a is not None) + (power_w is not None) + (load is not None) > 1:
        raise click.UsageError("Give only one of --current-a, --power-w and --load.")
    if vehicle is not None and load is None:
        raise click.UsageError("--vehicle needs a --load with a speed.")
    if plot is not None:
        picture_path(plot)
    is_recent = current_a is None and power_w is None and load is None
    of_file = None if load is None else load_of_file(load, vehicle, duration)
    if log is not None:
        situation = _at_the_end_of(log, stops, **of_the_log)
        future_load = of_file or steady_load(situation, current_a, power_w, duration)
        power_w = situation.usual_w if is_recent else power_w
        forecast = Future(situation).forecast(*future_load, temperature_c, max_v=stops.max_v)
    else:
        assert settings is not None
        assert name is not None
        question: dict[str, Any] = {"current_a": current_a, "power_w": power_w, "duration_s": duration}
        if of_file:
            question = {key: np.asarray(values).tolist() for key, values in of_file._asdict().items()}
        question |= {"temperature_c": temperature_c} | {name: getattr(stops, name) for name in OF_A_FORECAST}
        forecast = ask_node(settings, group, name, question, wait_s, say)
    if load is None:
        say(f"{'The recent load' if is_recent else 'The load'}{_in_words(current_a, power_w)}.")
    if plot is not None:
        forecast.plot(plot)
    click.echo(orjson.dumps(vars(forecast), option=orjson.OPT_SERIALIZE_NUMPY) if as_json else str(forecast))


def _in_words(current_a: float | None, power_w: float | None) -> str:
    """A load's direction, as a forgotten minus would otherwise pass for a runtime."""
    if (size := power_w if current_a is None else current_a) is None:
        return " is taken"
    amount = f"{abs(size):{'.3g' if abs(size) < 100 else ',.0f'}} {'W' if current_a is None else 'A'}"
    return f" is a {'charge' if size > 0 else 'discharge'} of {amount}" if size else " is a rest"


def _check_source(context: click.Context, log: Path | None, name: str | None, settings: BusSettings | None) -> None:
    """A flag that would have no effect is refused."""
    if log is None and (name is None or settings is None):
        raise click.UsageError("Give a LOG, or else --broker and --id for a live battery.")
    if log is not None and name is None and context.params["model"] is None:
        raise click.UsageError("A LOG needs --model.")
    for option in context.command.params:
        key = option.name or ""
        if key in _OF_BOTH or key == "log" or context.get_parameter_source(key) is not ParameterSource.COMMANDLINE:
            continue
        if log is not None and key in _OF_THE_BUS:
            raise click.UsageError(f"{option.opts[0]} is for a live battery. Leave it out, or else the LOG.")
        if log is None and key not in _OF_THE_BUS:
            raise click.UsageError(f"{option.opts[0]} is for a LOG. A node already knows its live battery.")


def _at_the_end_of(
    log: Path, stops: Stops, model: Model, nameplate: Nameplate, read: Callable[[Path], Log], **options: Any
) -> Situation:
    from estimator.learning.pipeline import make_estimator
    from packtwin.files.models import settled_for, tailor_aloud

    tailored, samples = tailor_aloud(model, nameplate, "rbpf"), read(log)
    estimator = make_estimator(settled_for(log, samples, tailored).model, learn=tailored.learn, **options)
    estimator.stops = stops
    with progress_bar() as progress:
        estimator.feed(samples.samples(), progress=progress)
    return estimator.situation()
