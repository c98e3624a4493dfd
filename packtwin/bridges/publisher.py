"""Where every bridge ends: its samples go onto the bus as one battery's telemetry, with the right sign."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field

import numpy as np

from packtwin.bridges.polarity import PolarityCheck
from packtwin.bridges.readings import JoinedSample
from packtwin.bridges.soc_trend import SocTrend
from twin.bus.client import Bus
from twin.bus.messages import Info, encode_telemetry
from twin.bus.topics import DEFAULT_GROUP, topic
from twin.logs.log import Samples
from twin.text.levels import Routine


@dataclass(frozen=True)
class BridgedBattery:
    """What the user says of the battery that a bridge serves."""

    name: str
    group: str = DEFAULT_GROUP
    info: Info = field(default_factory=Info)
    invert_current: bool = False
    fixed_sign: bool = False
    """Report a current that looks reversed, and leave it as it is."""


class TelemetryPublisher:
    """Publishes a battery's `info` and telemetry. `note` is told what the user should know.

    A `recorded` source may have been sent before, so its first sample says that it starts a log. With
    `follows_soc`, the sign is also checked against the BMS's own SoC.
    """

    def __init__(
        self,
        bus: Bus,
        battery: BridgedBattery,
        note: Callable[[str], None],
        *,
        recorded: bool = False,
        follows_soc: bool = False,
    ) -> None:
        self.samples_sent = 0
        self._bus, self._battery, self._note, self._recorded = bus, battery, note, recorded
        self._telemetry_topic = topic(battery.group, battery.name, "telemetry")
        self._inverted = battery.invert_current
        self._polarity: PolarityCheck | None = PolarityCheck()
        self._trend = SocTrend() if follows_soc else None
        if battery.info != Info():  # otherwise an `info` that the user has published stays
            bus.announce(topic(battery.group, battery.name, "info"), battery.info.encode())

    def send(self, samples: Iterable[JoinedSample]) -> None:
        """Publish each sample as a message of its own."""
        for sample in samples:
            signed = sample._replace(current_a=0.0 - sample.current_a) if self._inverted else sample
            self._bus.publish(self._telemetry_topic, _encode(signed, self._recorded and not self.samples_sent))
            self.samples_sent += 1
            if self.samples_sent == 1:
                self._note(Routine(f"First sample on {self._telemetry_topic}: {_describe(signed)}."))
            if self._polarity and not math.isnan(signed.voltage_v) and self._polarity.finds_reversed(signed):
                self._answer_reversal("the voltage falls as it rises")
            elif self._trend and self._trend.finds_reversed(signed):
                self._answer_reversal("the BMS's own SoC moves against it")

    def _answer_reversal(self, evidence: str) -> None:
        should_invert = not self._inverted
        if self._battery.fixed_sign:
            self._polarity = self._trend = None
            outcome = "It is left as it is, because of --fixed-sign."
        else:
            self._inverted, self._polarity, self._trend = should_invert, PolarityCheck(), self._trend and SocTrend()
            outcome = "The bridge has turned it round."
        if should_invert != self._battery.invert_current:
            flag = "with --invert-current" if should_invert else "without --invert-current"
            outcome += f" Start the bridge {flag} to have it right from the first sample."
        self._note(f"The current is reversed: {evidence}. {outcome}")


def _encode(sample: JoinedSample, starts_log: bool) -> bytes:
    time_s, current_a, voltage_v = np.array(sample[:3])[:, None]
    temperature_c = None if sample.temperature_c is None else np.array([sample.temperature_c])
    cell_voltages_v = None if sample.cell_voltages_v is None else np.array([sample.cell_voltages_v])
    samples = Samples(time_s, current_a, voltage_v, temperature_c, cell_voltages_v)
    return encode_telemetry(samples, sample.bms_soc, starts_log=starts_log)


def _describe(sample: JoinedSample) -> str:
    direction = "charging" if sample.current_a > 0 else "discharging" if sample.current_a < 0 else "at rest"
    parts = [f"{sample.current_a:.4g} A ({direction})"]
    parts.append("no voltage" if math.isnan(sample.voltage_v) else f"{sample.voltage_v:.5g} V")
    if sample.temperature_c is not None:
        parts.append(f"{sample.temperature_c:.1f} °C")
    if sample.bms_soc is not None:
        parts.append(f"the BMS says {sample.bms_soc * 100:.0f} %")
    if sample.cell_voltages_v:
        parts.append(f"{len(sample.cell_voltages_v)} cells")
    return ", ".join(parts)
