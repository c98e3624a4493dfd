"""The --speed flag of the commands that play samples onto the bus."""

import math

import click


def _parse(context: click.Context, parameter: click.Parameter, text: str) -> float:
    try:
        speed = math.inf if text.lower() == "max" else float(text)
    except ValueError:
        speed = math.nan
    if not speed >= 0.001:
        raise click.BadParameter(f"{text!r} is neither a number from 0.001 up nor max.")
    return speed


speed_option = click.option(
    "--speed",
    default="1",
    callback=_parse,
    metavar="X|max",
    help="How many of the battery's seconds go onto the bus in each real one. max is as fast as the broker takes them.",
)
"""Passes `speed`, which is infinite for max."""
