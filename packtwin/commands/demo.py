"""`packtwin demo`."""

import json
import math

import click
from rich.console import Console

from packtwin.commands.speed_option import speed_option
from packtwin.demo.run import Demo, DemoPlan
from packtwin.demo.score import SETTLING_S
from packtwin.stopping import stop_on_signals


def _positive(context: click.Context, option: click.Parameter, value: float) -> float:
    if not 0 < value < math.inf:
        raise click.BadParameter(f"{value:g} is not a number above zero.")
    return value


@click.command(context_settings={"default_map": {"speed": "20"}})
@click.option("--vehicles", type=click.IntRange(1, 1000), default=6, help="How many cars to simulate.")
@click.option("--duration", default=7200.0, callback=_positive, metavar="S", help="How many seconds to simulate.")
@speed_option
@click.option("--headless", is_flag=True, help="Do not show the live table.")
@click.option("--json", "as_json", is_flag=True, help="Print the result as one JSON object.")
def command(vehicles: int, duration: float, speed: float, headless: bool, as_json: bool) -> None:
    """Run a broker, simulated cars and a node that knows none of their charges, and show estimate beside truth.

    The node knows one of the cars only by its family and rated capacity, and learns its model as it is driven.
    """
    console = None if headless else Console(stderr=as_json)
    result = Demo(DemoPlan(vehicles, duration, speed), console, stop_on_signals()).run()
    click.echo(json.dumps(result) if as_json else _in_words(result))


def _in_words(result: dict[str, float | None]) -> str:
    sent = "" if result["samples_sent"] is None else f" of {result['samples_sent']:,}"
    lines = [f"Estimated {result['samples_estimated']:,}{sent} samples."]
    if result["mae"] is not None:
        lines.append(
            f"After each car's first {SETTLING_S:.0f} s the mean error was {result['mae']:.2f} points, "
            f"and the 90 % interval held the truth {100 * (result['coverage'] or 0):.0f} % of the time."
        )
    if (after_s := result["learned_after_s"]) is not None:
        lines.append(f"The node knew one car only by its family, and had learned its model after {after_s:,.0f} s.")
    if result["latency_p99_ms"] is not None:
        lines.append(f"The node answered 99 % of messages within {result['latency_p99_ms']:g} ms.")
    return "\n".join(lines)
