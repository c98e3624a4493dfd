"""The parts that a packtwin.toml describes, and the order in which they start and stop."""

import contextlib
import functools
import threading
from collections.abc import Callable

from estimator.node.models.library import Library
from estimator.node.node import Node
from estimator.node.settings import NodeSettings
from packtwin.bridges.running import run_bridge
from packtwin.bridges.settings import BridgeSettings
from packtwin.broker.listener import LOOPBACK, Listener
from packtwin.broker.running import run_broker
from packtwin.homeassistant.announcer import Gone
from packtwin.homeassistant.running import run_announcer
from packtwin.monitoring import Monitor, monitored
from packtwin.service.config import BatteryTable, Config
from packtwin.service.parts import Part, run_parts
from packtwin.service.roster import taken_out
from packtwin.service.warming import compile_apart
from packtwin.service.webhook import Webhook
from twin.bus.client import Bus, BusSettings
from twin.bus.connection import probe
from twin.bus.topics import topic
from twin.errors import PacktwinError
from twin.storage.lock import only_copy
from twin.text.levels import Routine

_PROFILE = "bms-1s"  # owners' loggers are no faster
_DRAINING_S = 0.5  # for the bridges' last samples to reach the node, and its last answers the dashboard

Note = Callable[[str], None]


def check_batteries(config: Config) -> None:
    """Raises PacktwinError for a battery whose model is unknown, lacks what it needs, or rules out its stops."""
    library = Library(node_settings(config), lambda _: None)
    for battery in config.document.battery:
        try:
            if not (model := library.choose(battery.info).model).needs:
                library.stops(battery.info).of_a_cell(model)
        except PacktwinError as error:
            raise PacktwinError(f"{config.path}: battery {battery.id}: {error}") from error


def run_all(config: Config, stop: threading.Event, note: Note) -> None:
    """Run until `stop` is set. Raises PacktwinError for a second copy or a busy port, and for lost samples."""
    refusal = f"packtwin is already running with the state in {config.state_dir}. Stop it, or name another state_dir."
    metrics = config.document.metrics
    with (
        only_copy(config.state_dir / "run.lock", refusal, note),
        monitored(metrics.host if metrics else LOOPBACK, metrics.port if metrics else None, note) as monitor,
    ):
        if config.listener:
            _check_port(config.listener, stop)
        else:
            try:
                probe(config.bus)  # so that a wrong password is known before the wait for the compiler
            except PacktwinError as error:
                note(f"Waiting for the broker. {error}")
        compile_apart(config.models_dir, stop)
        if not stop.is_set():
            note(Routine(f"The state is kept in {config.state_dir}."))
            run_parts(_stages(config, note, monitor), stop)


def _check_port(listener: Listener, stop: threading.Event) -> None:
    try:
        listener.await_free(stop)
    except PacktwinError as error:
        raise PacktwinError(
            f"no broker can be started on {listener.url}. If one runs there already, name it as broker in the file. "
            "If not, give [own_broker] another port."
        ) from error


def _stages(config: Config, note: Note, monitor: Monitor) -> list[list[Part]]:
    document, bus, listening, online = config.document, config.bus, threading.Event(), threading.Event()
    brokers, viewers = [], []
    if listener := config.listener:
        brokers.append(Part("broker", lambda stop: run_broker(listener, stop, note, ready=listening.set), note))
    else:
        listening.set()
    if page := document.dashboard:
        from packtwin.dashboard.running import run_dashboard

        def tell(address: str) -> None:
            note(Routine(f"The dashboard is at {address}"))

        serve = functools.partial(
            run_dashboard, bus, ready=tell, note=note, host=page.host, port=page.port, state_dir=config.state_dir
        )
        viewers.append(Part("dashboard", serve, note, listening))
    gone = Gone(taken_out(config, note), node_settings(config).name)
    if home := document.homeassistant:
        announce = functools.partial(run_announcer, bus, note=note, discovery_prefix=home.discovery_prefix, gone=gone)
        viewers.append(Part("link to Home Assistant", announce, note, listening))
    if hook := document.webhook:

        def call(stop: threading.Event) -> None:
            webhook = Webhook(str(hook.url), config.webhook_token, hook.severity, config.state_dir, note)
            webhook.run(bus, [battery.group for battery in document.battery], stop)

        viewers.append(Part("webhook", call, note, listening))
    node = Part("node", functools.partial(_estimate, config, online, note, monitor), note, listening)
    # A sample that is sent before the node has subscribed would be lost.
    sources = [
        Part(f"bridge of {bridge.id}", functools.partial(_bridge, bridge, bus, source, note), note, online)
        for bridge, source in config.bridges
    ]
    if plain := [battery for battery in document.battery if not battery.bridge]:
        sources.append(
            Part("description of the batteries", functools.partial(_describe, plain, bus, note), note, listening)
        )
    return [brokers, viewers, [node], sources]


def node_settings(config: Config) -> NodeSettings:
    """Those of the file's node."""
    document = config.document
    groups = tuple(battery.group for battery in document.battery)
    return NodeSettings(document.node_id, groups, None, config.models_dir, _PROFILE, state_dir=config.state_dir)


def _estimate(config: Config, online: threading.Event, note: Note, monitor: Monitor, stop: threading.Event) -> None:
    with contextlib.closing(Node(config.bus, node_settings(config), note, online)) as node:
        monitor.node = node
        node.prepare()
        node.serve(stop, draining_s=_DRAINING_S)
    threading.Event().wait(_DRAINING_S)


def _bridge(
    settings: BridgeSettings, bus: BusSettings, source: BusSettings | None, note: Note, stop: threading.Event
) -> None:
    run_bridge(settings, bus, stop, lambda line: note(type(line)(f"{settings.id}: {line}")), source=source)


def _describe(batteries: list[BatteryTable], settings: BusSettings, note: Note, stop: threading.Event) -> None:
    with Bus(settings, note=note) as bus:
        for battery in batteries:
            bus.announce(topic(battery.group, battery.id, "info"), battery.info.encode())
        stop.wait()
