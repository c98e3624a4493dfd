"""`packtwin init`."""

from __future__ import annotations

import dataclasses
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click
from click.core import ParameterSource

from estimator.stops import Stops
from packtwin import glossary
from packtwin.bridges import namesakes
from packtwin.bridges.mapping import ENTITY_KEYS
from packtwin.bridges.recognition import Found
from packtwin.commands.bridge import entities_of
from packtwin.commands.bus_options import optional_bus_options
from packtwin.commands.nameplate_options import nameplate_options
from packtwin.commands.stop_options import stop_options
from packtwin.glossary import ExplainingCommand, explained_option
from packtwin.service.config import FILE_NAME, Config
from packtwin.service.listening import listen
from packtwin.service.writing import config_text
from packtwin.terminal import say
from twin.bus.connection import RefusedError
from twin.bus.settings import BusSettings
from twin.errors import PacktwinError

if TYPE_CHECKING:
    from twin.models.tailoring import Nameplate

_LISTEN_S = 15.0


@click.command(cls=ExplainingCommand)
@click.argument("file", default=FILE_NAME, type=click.Path(dir_okay=False, path_type=Path))
@optional_bus_options
@click.option(
    "--listen", "listen_s", type=click.FloatRange(0, 3600), default=_LISTEN_S, help="The most seconds to listen."
)
@click.option("--id", metavar="NAME", help="The battery's name.  [default: from its logger's]")
@explained_option("--bridge", meanings=glossary.LOGGERS, help="The kind of logger.  [default: as heard]")
@click.option("--prefix", metavar="P", help="What the logger's topics begin with.  [default: as heard]")
@click.option("--device", metavar="D", help="Which device, if the prefix has several.")
@click.option(
    "--entity",
    "entities",
    multiple=True,
    metavar="QUANTITY=ID",
    help=f"With --bridge homeassistant, the sensor for one of {', '.join(ENTITY_KEYS)}.",
)
@click.option("--invert-current", is_flag=True, default=None, help="The logger counts discharge as positive.")
@explained_option(
    "--model",
    meanings=glossary.MODELS,
    metavar="M",
    help="A family (lfp, nmc or other), or a bundled model.  [default: by the voltages]",
)
@nameplate_options
@stop_options
@click.option(
    "--state-dir",
    type=click.Path(file_okay=False, resolve_path=True, path_type=Path),
    help="Where `run` keeps the batteries' state and history.  [default: in the user's state folder]",
)
@click.option("--dashboard/--no-dashboard", default=True, help="Serve the web page.")
@click.option(
    "--homeassistant/--no-homeassistant", "home", default=True, help="Announce the batteries to Home Assistant."
)
@click.option(
    "--add", is_flag=True, help="Add batteries to FILE, and keep all that it has. It listens on FILE's broker."
)
@click.option("--force", is_flag=True, help="Replace FILE if it exists.")
def command(
    file: Path,
    settings: BusSettings | None,
    listen_s: float,
    nameplate: Nameplate,
    stops: Stops,
    entities: tuple[str, ...],
    state_dir: Path | None,
    dashboard: bool,
    home: bool,
    add: bool,
    force: bool,
    **flags: Any,
) -> None:
    """Write FILE, by default packtwin.toml, for `packtwin run`.

    With --broker it listens there, recognises the loggers, and asks only for what it cannot see. Flags answer in
    advance, and with --bridge, --model, --series and --capacity-ah it needs no broker. A password goes into a private
    file beside FILE.
    """
    from packtwin.service.adding import add_batteries, has_logger
    from packtwin.service.interview import battery_table

    existing = _to_add_to(file, settings) if add else None
    if file.exists() and not (force or add):
        raise PacktwinError(f"{file} exists already. Add a battery to it with --add, or replace it with --force.")
    flags |= dataclasses.asdict(nameplate) | stops._asdict() | {"entities": entities_of(entities) or None}
    given = {key: value for key, value in flags.items() if value is not None}
    is_told = {"bridge", "model", "series", "capacity_ah"} <= given.keys() and (
        "prefix" in given or "entities" in given
    )
    loggers: list[Found] = []
    if existing and not settings and ("bridge" in given or not {"id", "model"} <= given.keys()):
        settings = existing.bus
    if settings and listen_s and not is_told:
        say(f"Listening on {settings.url} for up to {listen_s:g} s.")
        settings, loggers = _listen(settings, listen_s)
    if existing and loggers:
        loggers = [logger for logger in loggers if not has_logger(existing, logger)]
        if not (loggers or "bridge" in given):
            raise PacktwinError(f"{file} has every logger that was heard already. Name another with --bridge.")
    batteries: list[dict[str, Any]] = []
    taken = [battery.id for battery in existing.document.battery] if existing else []
    for logger in _chosen(loggers, given, settings):
        batteries.append(battery_table(logger, given, [*taken, *(battery["id"] for battery in batteries)]))
    if existing:
        add_batteries(file, batteries)
    else:
        _write(file, settings, state_dir, batteries, dashboard, home)
    for battery in batteries:
        size = (
            f", {battery['series']} in series, {battery['capacity_ah']:g} Ah"
            if battery.get("capacity_ah") and battery.get("series")
            else ""
        )
        say(f"{battery['id']}: {battery['model']}{size}.")
    run = f"`packtwin run{'' if str(file) == FILE_NAME else f' {file}'}`"
    say(f"Added to {file}. Start {run} again." if existing else f"Wrote {file}. Start it all with {run}.")


def _to_add_to(file: Path, settings: BusSettings | None) -> Config:
    context = click.get_current_context()
    for name in ("force", "state_dir", "dashboard", "home"):
        if context.get_parameter_source(name) is ParameterSource.COMMANDLINE:
            flag = next(
                "/".join(option.opts + option.secondary_opts)
                for option in context.command.params
                if option.name == name
            )
            raise PacktwinError(f"--add leaves the rest of the file as it is, so {flag} does not go with it.")
    config = Config(file)
    if settings and settings.url != config.bus.url:
        advice = "For a logger on another, leave out --broker, and then give its battery a `source` in the file."
        raise PacktwinError(f"{file} has the broker {config.bus.url}. {advice}")
    return config


def _listen(settings: BusSettings, seconds: float) -> tuple[BusSettings, list[Found]]:
    """Someone at a terminal is asked for the login that the broker wants."""
    while True:
        try:
            return settings, listen(settings, seconds, say)
        except RefusedError as error:
            if not (sys.stdin and sys.stdin.isatty()):
                raise PacktwinError(f"{error} Give --username, and --password-file or PACKTWIN_PASSWORD.") from error
            say(f"{settings.url} wants {'another' if settings.password else 'a'} login.")
            username = click.prompt("User name", default=settings.username, err=True)
            password = click.prompt("Password", hide_input=True, err=True)
            settings = dataclasses.replace(settings, username=username, password=password)


def _chosen(loggers: list[Found], given: dict[str, Any], settings: BusSettings | None) -> list[Found]:
    """The loggers that the flags allow, or else one that the flags describe."""
    picking = [key for key in ("bridge", "prefix", "device") if key in given]
    loggers = [logger for logger in loggers if all(logger.settings.get(key) == given[key] for key in picking)]
    mixed = [f"under {logger.settings['prefix']!r}, {namesakes.CAUSE}" for logger in loggers if logger.is_mixed]
    if not (loggers := [logger for logger in loggers if not logger.is_mixed]) and mixed:
        raise PacktwinError(mixed[0])
    for cause in mixed:
        say(f"Left out: {cause}")
    if any(logger.voltage_v for logger in loggers):  # the others would need their sensors chosen by hand
        loggers = [logger for logger in loggers if logger.voltage_v]
    for logger in loggers:
        cells = f", {len(logger.cell_voltages_v)} cells" if logger.cell_voltages_v else ""
        volts = f" at {logger.voltage_v:.4g} V{cells}" if logger.voltage_v else ""
        say(f"Found {logger.settings['bridge']} under {logger.settings['prefix']!r}{volts}.")
    if len(loggers) > 1 and ("id" in given or "entities" in given):
        raise PacktwinError(
            f"there are {len(loggers)} batteries. Say which one the flags are for, with --prefix or --device."
        )
    if not loggers and not ("bridge" in given or "id" in given):
        heard = "no logger that packtwin knows was heard. Check that it publishes there, or listen longer with --listen"
        raise PacktwinError(
            f"{heard if settings else 'give --broker to look for loggers'}. Or name one with --bridge and --prefix."
        )
    if not loggers and "bridge" not in given:
        say(
            "No logger was found, so this battery must publish packtwin's telemetry itself. "
            "If it has one, see that it publishes on this broker, and begin again."
        )
    return loggers or [Found({})]


def _write(
    file: Path,
    settings: BusSettings | None,
    state_dir: Path | None,
    batteries: list[dict[str, Any]],
    dashboard: bool,
    home: bool,
) -> None:
    """What is written has been read as `run` will read it. If that fails, no file is changed."""
    from packtwin.service.running import check_batteries

    top: dict[str, Any] = {"state_dir": state_dir}
    if settings:
        files = {name: getattr(settings, name) for name in ("ca_file", "cert_file", "key_file", "server_name")}
        top = {"broker": settings.url, "username": settings.username} | files | top
    draft = file.with_name(f".{file.name}.new")
    try:
        draft.write_text(config_text(top, batteries, dashboard, home), encoding="utf-8")
        check_batteries(Config(draft))
        if settings and settings.password:
            secret = file.with_suffix(".password")
            secret.unlink(missing_ok=True)
            secret.touch(mode=0o600)
            secret.write_text(settings.password + "\n", encoding="utf-8")
            top = dict(list(top.items())[:2]) | {"password_file": secret.name} | top
            draft.write_text(config_text(top, batteries, dashboard, home), encoding="utf-8")
        draft.replace(file)
    except PacktwinError as error:
        raise PacktwinError(str(error).removeprefix(f"{draft}: ")) from error
    finally:
        draft.unlink(missing_ok=True)
