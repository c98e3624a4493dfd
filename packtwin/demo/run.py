"""The demo from start to end."""

import socket
import time
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from threading import Event

from rich.console import Console

from packtwin.broker.listener import LOOPBACK, free_port
from packtwin.compiling import NOTICE
from packtwin.demo.child import GRACE_S, MODEL, PRESET
from packtwin.demo.parts import DemoProcess
from packtwin.demo.score import Score
from packtwin.fleet.follow import follow
from packtwin.fleet.payloads import read_fields
from packtwin.fleet.table import live_table
from packtwin.fleet.view import FleetView
from packtwin.terminal import progress_bar, say
from twin.bus.client import Bus, BusSettings
from twin.errors import PacktwinError

_UNKNOWN_CAR = Path(__file__).with_name("unknown.toml")
_POLL_S = 0.02
_START_S = 600.0  # a first compilation on a small, busy machine takes minutes
_IDLE_S = 20.0  # a node that answers nothing for this long has no more to answer


@dataclass(frozen=True)
class DemoPlan:
    """What to simulate, and how fast."""

    vehicles: int
    duration_s: float
    speed: float

    @property
    def fleets(self) -> list[tuple[object, ...]]:
        """The arguments of each simulator. Of two cars or more, the node knows one only by its family."""
        pace = ("--duration", self.duration_s, "--speed", self.speed)
        known = ("--preset", PRESET, "--vehicles", max(self.vehicles - 1, 1), *pace)
        return [known, (_UNKNOWN_CAR, "--family-only", *pace)] if self.vehicles > 1 else [known]


class _Stopped(Exception):
    """The user has asked the demo to end."""


class Demo:
    """Runs the parts, shows the fleet on `console` if there is one, and scores the node. `stop` ends it early."""

    def __init__(self, plan: DemoPlan, console: Console | None, stop: Event) -> None:
        self._plan, self._console, self._stop = plan, console, stop
        self._fleet, self._score = FleetView(curves=True), Score()
        self._told_of_compiling = False

    def run(self) -> dict[str, float | None]:
        """The figures of the run. Raises PacktwinError if a part fails. Either way no process is left."""
        plan, port = self._plan, free_port()
        url = f"mqtt://{LOOPBACK}:{port}"
        with ExitStack() as stack:
            self._broker = stack.enter_context(DemoProcess("broker", "broker", "--port", port, "--temporary"))
            self._broker.start()
            self._node = stack.enter_context(
                DemoProcess("node", "node", "--broker", url, "--model", MODEL, "--id", "demo")
            )
            self._simulators = [
                stack.enter_context(DemoProcess("simulator", "simulate", *fleet, "--broker", url, "--json"))
                for fleet in plan.fleets
            ]
            try:
                self._await(lambda: _is_listening(port), "broker")
                self._node.start()
                bus = stack.enter_context(Bus(BusSettings(url), note=lambda _: None))  # a lost broker ends the demo
                follow(bus, self._fleet, also=self._score.take)
                address = self._serve_dashboard(stack, bus)
                say(f"Dashboard: {address}\nBroker:    {url}\nCtrl-C stops the demo.")
                self._await(self._fleet.node_online, "node")
            except _Stopped:
                return {"samples_sent": 0} | self._score.summary()
            sent = self._drive(address)
        return {"samples_sent": sent} | self._score.summary()

    def _serve_dashboard(self, stack: ExitStack, bus: Bus) -> str:
        # Imported here, so that the web server loads while the parts do and not before them.
        from packtwin.dashboard.forecasts import Forecasts
        from packtwin.dashboard.server import listen, serve

        return stack.enter_context(serve(listen(LOOPBACK, 0), self._fleet, Forecasts(bus), lambda: bus.connected))

    def _drive(self, address: str) -> int | None:
        """Run the vehicles and wait for the last answers. Returns the samples sent, if the simulators could say."""
        for simulator in self._simulators:
            simulator.start()
        with ExitStack() as stack:
            show = self._display(stack, address)
            while not all(map(DemoProcess.succeeded, self._simulators)) and not self._stop.is_set():
                self._pause()
                show()
            for simulator in self._simulators:
                simulator.stop()
            counts = [(read_fields(part.output()) or {}).get("samples_sent", -1) for part in self._simulators]
            sent: int | None = sum(counts) if min(counts) >= 0 else None
            self._await_answers(sent or 0, show)
        return sent

    def _await_answers(self, sent: int, show: Callable[[], None]) -> None:
        """Wait for as long as the node works off its queue, or after Ctrl-C for a moment only."""
        answered, since_s = 0, time.monotonic()
        while answered < sent and time.monotonic() - since_s < (GRACE_S if self._stop.is_set() else _IDLE_S):
            self._pause(simulating=False)
            show()
            before, answered = answered, self._score.samples_estimated()
            if answered > before and not self._stop.is_set():
                since_s = time.monotonic()

    def _display(self, stack: ExitStack, address: str) -> Callable[[], None]:
        plan, score = self._plan, self._score
        if self._console is None:
            progress = stack.enter_context(progress_bar())
            return lambda: progress("Driving", score.driven_s / plan.duration_s)
        show = stack.enter_context(live_table(self._fleet.overview, self._console))
        return lambda: show(f"Simulated {score.driven_s:,.0f} of {plan.duration_s:,.0f} s · {address}")

    def _await(self, ready: Callable[[], bool], role: str) -> None:
        deadline_s = time.monotonic() + _START_S
        while not ready():
            if self._stop.is_set():
                raise _Stopped
            if time.monotonic() > deadline_s:
                raise PacktwinError(f"the demo's {role} was not ready after {_START_S:.0f} s.")
            self._pause()

    def _pause(self, *, simulating: bool = True) -> None:
        """Wait a moment, and see that the parts are well."""
        time.sleep(_POLL_S)
        self._broker.check()
        self._node.check()
        for simulator in self._simulators if simulating else ():
            simulator.check(may_end=True)
        compiling = [NOTICE in "".join(part.new_lines()) for part in (self._broker, self._node, *self._simulators)]
        if any(compiling) and not self._told_of_compiling:
            self._told_of_compiling = True
            say(NOTICE)


def _is_listening(port: int) -> bool:
    with socket.socket() as probe:
        return probe.connect_ex((LOOPBACK, port)) == 0
