"""`packtwin bridge`: a subcommand for each built-in mapping, `custom` and `can`."""

import functools
import importlib.util
from pathlib import Path
from typing import Any

import click

from packtwin import glossary
from packtwin.bridges.mapping import BUILT_IN, ENTITY_KEYS, load_mapping
from packtwin.bridges.publisher import BridgedBattery, TelemetryPublisher
from packtwin.bridges.running import run_bridge
from packtwin.bridges.settings import BridgeSettings
from packtwin.commands.bus_options import Command, bus_options, bus_options_for
from packtwin.commands.nameplate_options import info_of, nameplate_options
from packtwin.commands.speed_option import speed_option
from packtwin.commands.stop_options import stop_options
from packtwin.glossary import ExplainingCommand, explained_option
from packtwin.stopping import stop_on_signals
from packtwin.terminal import progress_bar, say
from twin.bus.client import Bus, BusSettings
from twin.bus.topics import DEFAULT_GROUP, check_name
from twin.errors import PacktwinError, missing_extra

_FILE = click.Path(exists=True, dir_okay=False, path_type=Path)


@click.group()
def command() -> None:
    """Publish a real logger's data as telemetry."""


command.command_class = ExplainingCommand


def _battery_options(run: Command) -> Command:
    @click.option("--id", "name", required=True, metavar="ID", help="The battery's name on the bus.")
    @click.option("--group", default=DEFAULT_GROUP, metavar="G", help="The battery's group.")
    @explained_option(
        "--model",
        meanings=glossary.MODELS,
        metavar="NAME",
        help="A family (lfp, nmc or other), a bundled model, or another that the node knows.",
    )
    @nameplate_options
    @stop_options
    @click.option("--invert-current", is_flag=True, help="The current's sign is the opposite of the usual one.")
    @click.option("--fixed-sign", is_flag=True, help="Only report a current that looks reversed; do not correct it.")
    @functools.wraps(run)
    def with_battery(name: str, group: str, invert_current: bool, fixed_sign: bool, **options: Any) -> Any:
        info = info_of(options.pop("model"), options.pop("nameplate"), options.pop("stops"))
        if info.model and (info.model.endswith(".json") or Path(info.model).name != info.model):
            raise PacktwinError(
                f"--model {info.model}: a bridge names a model, and only a node reads files. "
                f"Start the node with --model {info.model}, and leave --model out here."
            )
        battery = BridgedBattery(check_name(name), check_name(group, "group"), info, invert_current, fixed_sign)
        return run(battery=battery, **options)

    return with_battery


def _logger_options(run: Command) -> Command:
    return bus_options(_battery_options(bus_options_for("source", required=False)(run)))


_device_option = click.option(
    "--device", metavar="NAME", help="The name in front of the sensors' names.  [default: the only one there is]"
)
_entity_option = click.option(
    "--entity",
    "entities",
    multiple=True,
    metavar="QUANTITY=ID",
    help=f"The sensor for one of {', '.join(ENTITY_KEYS)}. In the cells' id, {{n}} stands for each number.",
)


def entities_of(flags: tuple[str, ...]) -> dict[str, str]:
    """Each quantity's sensor, from the values of --entity."""
    named = dict(choice.partition("=")[::2] for choice in flags)
    if len(named) < len(flags) or not all(named.values()):
        raise PacktwinError(f"--entity: give QUANTITY=ID, at most once for each of {', '.join(ENTITY_KEYS)}.")
    return named


def _bridge_logger(
    kind: str,
    battery: BridgedBattery,
    settings: BusSettings,
    source_settings: BusSettings | None,
    entities: tuple[str, ...] = (),
    **logger: Any,
) -> None:
    named = entities_of(entities)
    said = battery.info.model_dump(exclude_none=True) | logger
    said |= {"invert_current": battery.invert_current, "fixed_sign": battery.fixed_sign}
    bridge = BridgeSettings(id=battery.name, group=battery.group, bridge=kind, entities=named, **said)
    run_bridge(bridge, settings, stop_on_signals(), say, source=source_settings)


def _add_built_in(kind: str, summary: str) -> None:
    mapping = load_mapping(BUILT_IN / f"{kind}.toml")
    run = _logger_options(functools.partial(_bridge_logger, kind))
    for name, option in (("device", _device_option), ("entity", _entity_option)):
        run = option(run) if mapping.has(name) else run
    example = mapping.prefix.example
    run = click.option("--prefix", metavar="TOPIC", help=f"The logger's part of its topics: {example}.  [required]")(
        run
    )
    command.command(kind, help=f"{summary}\n\nGive --source-broker if the logger does not use the bus's broker.")(run)


for _kind, _summary in glossary.LOGGERS.items():
    _add_built_in(_kind, _summary)


@command.command()
@click.option("--mapping", type=_FILE, required=True, help="The TOML file that describes the logger.")
@click.option("--prefix", metavar="TOPIC", help="What {prefix} stands for in the mapping's topics.")
@_device_option
@_entity_option
@_logger_options
def custom(**options: Any) -> None:
    """Any logger on MQTT, by your own mapping."""
    _bridge_logger("custom", **options)


@command.command()
@click.option("--dbc", type=_FILE, required=True, help="The DBC file that describes the frames.")
@click.option(
    "--signal",
    "signals",
    multiple=True,
    metavar="QUANTITY=NAME",
    help="The signal for current, voltage, soc, temperature or cells. The last two take a pattern, such as 'Cell*'.",
)
@click.option("--channel", help="The live bus to listen to, such as can0.")
@click.option("--interface", default="socketcan", help="python-can's driver for --channel.")
@click.option("--bitrate", type=click.IntRange(min=1), help="The CAN bus's rate in bit/s, if the driver needs it.")
@click.option("--trace", type=_FILE, help="A recording to send, in place of --channel.")
@speed_option
@click.option(
    "--period-s", type=click.FloatRange(0.01, 60), default=1.0, help="The seconds over which each sample is averaged."
)
@bus_options
@_battery_options
def can(
    dbc: Path,
    signals: tuple[str, ...],
    channel: str | None,
    interface: str,
    bitrate: int | None,
    trace: Path | None,
    speed: float,
    period_s: float,
    settings: BusSettings,
    battery: BridgedBattery,
) -> None:
    """A CAN bus or a trace of one, by a DBC file."""
    if (channel is None) == (trace is None):
        raise PacktwinError("give either --channel for a live bus, or --trace for a recording.")
    if not all(map(importlib.util.find_spec, ("can", "cantools"))):
        raise missing_extra("the CAN bridge", "can")
    from packtwin.bridges.can_frames import CanBridge, open_can_bus
    from packtwin.bridges.can_signals import FrameDecoder

    decoder = FrameDecoder(dbc, signals)
    say(decoder.summary())
    stop = stop_on_signals()
    with Bus(settings, note=say, lossless=trace is not None) as bus:
        publisher = TelemetryPublisher(bus, battery, say, recorded=trace is not None)
        bridge = CanBridge(decoder, period_s, publisher, say)
        if trace:
            with progress_bar() as progress:
                bridge.replay(trace, speed, stop, progress)
            bus.flush()
            say(f"Sent {publisher.samples_sent:,} samples.")
        elif channel:
            bridge.follow(functools.partial(open_can_bus, interface, channel, bitrate), stop)
            bus.finish()
