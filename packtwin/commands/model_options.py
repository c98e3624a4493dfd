"""The flags of the commands that run a filter on files."""

import functools
from collections.abc import Callable
from typing import Any

import click

from packtwin import glossary
from packtwin.commands.nameplate_options import nameplate_options
from packtwin.glossary import explained_option


def model_options(command: Callable[..., Any], *, required: bool = True) -> Callable[..., Any]:
    """Add the flags for the model and the battery, and pass `model: Model`, `nameplate`, `particles` and `seed`.

    A model that is not required may be None.
    """

    @explained_option(
        "--model",
        meanings=glossary.MODELS,
        required=required,
        metavar="MODEL",
        help="A family (lfp, nmc or other), a bundled model, or a model file.",
    )
    @nameplate_options
    @click.option("--particles", type=int, help="The number of particles, if not the filter's own.")
    @click.option("--seed", type=int, default=0, help="The same seed gives the same estimates.")
    @functools.wraps(command)
    def with_model(*arguments: Any, model: str | None, **options: Any) -> Any:
        from twin.models.model_file import load_model

        return command(*arguments, model=None if model is None else load_model(model), **options)

    return with_model
