"""The bridge for a CAN bus, live or from a recorded trace. It sends no frames."""

import logging
import math
import threading
import time
from collections.abc import Callable
from pathlib import Path

import can

from packtwin.bridges.can_signals import FrameDecoder
from packtwin.bridges.can_traces import read_frames
from packtwin.bridges.joining import ContinuousJoiner
from packtwin.bridges.publisher import TelemetryPublisher
from packtwin.bridges.relay import Relay
from twin.errors import PacktwinError
from twin.progress import Progress, silent

_TIMEOUT_S = 5.0  # a BMS sends its pack values at least once a second
_TICK_S = 0.1
_RETRY_S = 2.0

# python-can logs what it also raises, which would put a second message beside ours.
logging.getLogger("can").addHandler(logging.NullHandler())


class CanBridge:
    """Makes a sample of the mean current and voltage every `period_s`."""

    def __init__(
        self, decoder: FrameDecoder, period_s: float, publisher: TelemetryPublisher, note: Callable[[str], None]
    ) -> None:
        self._decoder, self._publisher, self._note = decoder, publisher, note
        places = {tap.quantity: f"in {tap.message.name} (0x{tap.message.frame_id:X})" for tap in decoder.taps}
        self._relay = Relay(ContinuousJoiner(period_s, _TIMEOUT_S, repeats=True), publisher, places, note)

    def follow(self, open_bus: Callable[[], can.BusABC], stop: threading.Event) -> None:
        """Listen until `stop` is set. Raises PacktwinError if the bus cannot be opened at the start."""
        bus: can.BusABC | None = open_bus()
        self._note("The bridge is listening to the CAN bus.")
        while not stop.is_set():
            try:
                with bus or open_bus() as opened:
                    self._listen(opened, stop)
            except (can.CanError, OSError, PacktwinError) as error:  # an adapter was unplugged, or is restarting
                self._relay.complain(time.time(), f"The CAN bus is away: {str(error).rstrip('.')}. Trying again.")
                self._relay.tick(time.time())
                stop.wait(_RETRY_S)
            bus = None
        self._relay.finish()

    def replay(self, trace: Path, speed: float, stop: threading.Event, progress: Progress = silent) -> None:
        """Send a trace under its own time stamps, `speed` times as fast. Raises PacktwinError if it has no sample."""
        previous_s, due_at = None, time.monotonic()
        for frame in read_frames(trace, progress):
            if previous_s is not None and math.isfinite(speed):
                due_at += max(frame.timestamp - previous_s, 0.0) / speed
                stop.wait(due_at - time.monotonic())
            if stop.is_set():
                break
            previous_s = frame.timestamp
            self._take(frame.timestamp, frame)
        self._relay.finish()
        if not self._publisher.samples_sent and not stop.is_set():
            raise PacktwinError(f"{trace}: no sample, as {self._relay.why_no_samples()}. Is the DBC file for this bus?")

    def _listen(self, bus: can.BusABC, stop: threading.Event) -> None:
        # Stamped on arrival: many adapters count their own time stamps from when they were plugged in.
        while not stop.is_set():
            if (frame := bus.recv(_TICK_S)) is None:
                self._relay.tick(time.time())
            else:
                self._take(time.time(), frame)

    def _take(self, now_s: float, frame: can.Message) -> None:
        try:
            readings = self._decoder.decode(frame)
        except PacktwinError as error:
            self._relay.complain(now_s, f"{error}. Such frames are skipped.")
            readings = []
        self._relay.take(now_s, readings)


def open_can_bus(interface: str, channel: str, bitrate: int | None) -> can.BusABC:
    """Open a bus by python-can's names. Raises PacktwinError if that fails."""
    if interface not in can.VALID_INTERFACES:
        raise PacktwinError(
            f"--interface {interface} is not known. Use one of {', '.join(sorted(can.VALID_INTERFACES))}."
        )
    try:
        return can.Bus(channel, interface, bitrate=bitrate) if bitrate else can.Bus(channel, interface)
    except Exception as error:  # each of python-can's drivers fails in its own way
        raise PacktwinError(f"cannot open {channel} with {interface}: {str(error).rstrip('.')}.") from error
