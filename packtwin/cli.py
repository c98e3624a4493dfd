"""The `packtwin` command: finds a subcommand, and turns bad input into one plain message."""

import importlib
from typing import Any

import click

from packtwin.glossary import MODELS
from twin.errors import PacktwinError

# Summaries stand here so that `--help` imports no command, and with it no numerical library.
_SUMMARIES = {
    "init": "Find the loggers on a broker, and write packtwin.toml.",
    "run": "Run all that packtwin.toml describes.",
    "demo": "Run a broker, simulated vehicles and a node together.",
    "broker": "Run an MQTT broker.",
    "simulate": "Simulate batteries, onto the bus or into files.",
    "replay": "Send a recorded log onto the bus.",
    "node": "Estimate the state of charge of the batteries on the bus.",
    "cluster": "Run nodes as Ray actors.",
    "fit": "Learn a model from logs, a BPX file or PyBaMM's parameters.",
    "estimate": "Estimate the state of charge of logs.",
    "forecast": "Say what a battery will do under a load, live or from the end of a log.",
    "report": "Rank batteries by health, from logs or a state folder.",
    "evaluate": "Score filters against the reference in logs.",
    "export": "Write a filter and its model as C, for a BMS's own processor.",
    "convert": "Write an instrument's export as a clean log.",
    "bridge": "Publish a real logger's data as telemetry.",
    "sync": "Tell a node a battery's state of charge now.",
    "import": "Teach a battery from its past logs, and fill its history.",
    "backup": "Save the batteries' state and history in a file.",
    "restore": "Go on from a backup, or undo a replay.",
    "record": "Write the bus's telemetry as logs.",
    "watch": "Show a live table in the terminal.",
    "dashboard": "Serve a live web page.",
    "homeassistant": "Announce the batteries to Home Assistant.",
}
# The commands that run compiled code, and the module that loads most of it.
_COMPILED = {
    "init": "packtwin.service.running",
    "run": "packtwin.service.running",
    "import": "estimator.node.node",
    "restore": "estimator.node.node",
    "simulate": "simulator.fleet",
    "node": "estimator.node.node",
    "cluster": "estimator.node.node",
    "fit": "estimator.learning.catalogue",
    "estimate": "estimator.pipeline",
    "forecast": "estimator.pipeline",
    "evaluate": "estimator.pipeline",
}
_WANTS_HELP = "packtwin.wants_help"


class _Commands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(_SUMMARIES)

    def resolve_command(
        self, ctx: click.Context, args: list[str]
    ) -> tuple[str | None, click.Command | None, list[str]]:
        ctx.meta[_WANTS_HELP] = any(flag in args for flag in ctx.help_option_names)
        return super().resolve_command(ctx, args)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in _SUMMARIES:
            return None
        command: click.Command = importlib.import_module(f"packtwin.commands.{cmd_name}").command
        if cmd_name in _COMPILED and not ctx.meta.get(_WANTS_HELP):
            importlib.import_module(_COMPILED[cmd_name])
            importlib.import_module("packtwin.compiling").announce_compiling()
            importlib.import_module("packtwin.second_core").compile_filter_on_second_core()
        return command

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        with formatter.section("Commands"):
            formatter.write_dl(list(_SUMMARIES.items()))
        with formatter.section("Families and bundled models, for --model"):
            formatter.write_dl(list(MODELS.items()))

    def invoke(self, ctx: click.Context) -> Any:
        try:
            return super().invoke(ctx)
        except PacktwinError as error:
            raise click.ClickException(str(error)) from error
        except BrokenPipeError:
            raise  # click ends quietly when a pager or `head` closes the pipe
        except OSError as error:
            place = f"{error.filename}: " if error.filename else ""
            raise click.ClickException(f"{place}{error.strerror or error}") from error


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"], "show_default": True})
@click.version_option(package_name="packtwin")
def main() -> None:
    """A streaming digital twin for batteries."""
