"""The flags of the commands that run a filter on files."""

import functools
from collections.abc import Callable
from typing import Any

import click

from twin.model_file import load_model


def model_options(command: Callable[..., Any]) -> Callable[..., Any]:
    """Add the flags for the model and its size, and pass `model: Model`, `particles` and `seed`."""

    @click.option("--model", required=True, metavar="MODEL", help="A model file, or the name of a bundled model.")
    @click.option("--series", type=int, help="Stages in series, if not the model's.")
    @click.option("--capacity-ah", type=float, help="The battery's rated capacity, if not the model's.")
    @click.option("--particles", type=int, help="The number of particles, if not the filter's own.")
    @click.option("--seed", type=int, default=0, help="Fixes the random numbers.")
    @functools.wraps(command)
    def with_model(*arguments: Any, model: str, series: int | None, capacity_ah: float | None, **options: Any) -> Any:
        return command(*arguments, model=load_model(model).resized(series=series, capacity_ah=capacity_ah), **options)

    return with_model
