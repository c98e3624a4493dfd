"""Loggers as their own source code behaves, and a bridge between real brokers whose clock follows a log.

These know nothing of the mappings: topics, signs and rules are written out again here.
"""

import json
import threading

import numpy as np

from packtwin.bridges.mapping import BUILT_IN, load_mapping
from packtwin.bridges.mqtt import MqttBridge
from packtwin.bridges.publisher import BridgedBattery, TelemetryPublisher
from tests.brokers import wait_until
from twin.bus.client import Bus
from twin.bus.messages import decode_telemetry
from twin.logs.log import Samples

EPOCH_S = 1_800_000_000.0


class Logger:
    """`report` gives the (topic, payload) pairs for one reading of the battery."""

    retains = False
    entities = None
    hold_back_s = np.inf

    def __init__(self):
        self._sent = {}

    def report(self, time_s, current_a, voltage_v, temperature_c=20.0, soc=0.5):
        messages = []
        for name, payload in self.values(time_s, current_a, voltage_v, temperature_c, soc).items():
            last_payload, last_s = self._sent.get(name, (None, 0.0))
            if payload != last_payload or time_s - last_s >= self.hold_back_s:
                self._sent[name] = payload, time_s
                messages.append((f"{self.prefix}/{name}", payload))
        return messages


class Ovms(Logger):
    kind, prefix, period_s, retains = "ovms", "ovms/me/car", 5, True

    def values(self, time_s, current_a, voltage_v, temperature_c, soc):
        return {
            "metric/m/monotonic": f"{time_s:.0f}",
            "metric/v/b/current": f"{0.0 - current_a:g}",
            "metric/v/b/soc": f"{100 * soc:.1f}",
            "metric/v/b/temp": f"{temperature_c:g}",
            "metric/v/b/voltage": f"{voltage_v:g}",
        }


class Batmon(Logger):
    kind, prefix, period_s, hold_back_s = "batmon", "battery1", 2, 10

    def values(self, time_s, current_a, voltage_v, temperature_c, soc):
        return {
            "soc/total_voltage": f"{voltage_v:.5g}",
            "soc/current": f"{0.0 - current_a:.4g}",
            "soc/soc_percent": f"{100 * soc:.1f}",
            "cell_voltages/min_index": "1",
            "temperatures/1": f"{temperature_c - 1:.4g}",
            "temperatures/2": f"{temperature_c + 1:.4g}",
        }


class BatteryEmulator(Logger):
    kind, prefix, period_s, hold_back_s = "battery-emulator", "BE", 5, 0

    def values(self, time_s, current_a, voltage_v, temperature_c, soc):
        info = {
            "bms_status": "ACTIVE",
            "SOC": 100.0,
            "SOC_real": round(100 * soc, 2),
            "temperature_min": round(temperature_c - 1, 1),
            "temperature_max": round(temperature_c + 1, 1),
            "battery_current": round(current_a, 1),
            "battery_voltage": round(voltage_v, 1),
        }
        return {"info": json.dumps(info)}


class Victron(Logger):
    kind, prefix, period_s = "victron", "N/abc123/battery/512", 1

    def values(self, time_s, current_a, voltage_v, temperature_c, soc):
        values = {
            "Dc/0/Current": round(current_a, 1),
            "Dc/0/Voltage": round(voltage_v, 2),
            "Dc/0/Temperature": round(temperature_c, 1),
            "Soc": round(100 * soc, 1),
        }
        return {name: json.dumps({"value": value}) for name, value in values.items()}


class Esphome(Logger):
    """A BMS of four cells with places for six. `name` goes in front of each sensor's."""

    kind, prefix, period_s, hold_back_s, retains = "esphome", "jk", 5, 0, True

    def __init__(self, name="", probe="temperature_sensor"):
        super().__init__()
        self._name, self._probe = name, probe

    def values(self, time_s, current_a, voltage_v, temperature_c, soc):
        values = {f"cell_voltage_{n}": f"{voltage_v / 4 * (n <= 4):.3f}" for n in range(1, 7)} | {
            "balancing_current": "0.600",
            "min_cell_voltage": "3.000",
            "total_voltage": f"{voltage_v:.2f}",
            "current": f"{current_a:.2f}",
            "average_current": "7.00",
            f"{self._probe}_1": f"{temperature_c - 1:.1f}",
            f"{self._probe}_2": f"{temperature_c + 1:.1f}",
            f"{self._probe}_3": "nan",
            "power_tube_temperature": "60.0",
            "state_of_charge": f"{100 * soc:.0f}",
            "total_battery_capacity_setting": "280.000",
        }
        return {f"sensor/{self._name}{name}/state": payload for name, payload in values.items()}


class OpenDtu(Logger):
    kind, prefix, period_s, hold_back_s, age_s = "opendtu", "solar", 5, 0, 0

    def values(self, time_s, current_a, voltage_v, temperature_c, soc):
        values = {
            "manufacturer": "JKBMS",
            "dataAge": str(self.age_s),
            "stateOfCharge": f"{100 * soc:.2f}",
            "voltage": f"{voltage_v:.2f}",
            "current": f"{current_a:.2f}",
            "temperature": f"{temperature_c:.2f}",
            "CellMinMilliVolt": "3000",
        } | {f"Cell{n}MilliVolt": f"{250 * voltage_v:.0f}" for n in range(1, 5)}
        return {f"battery/{name}": payload for name, payload in values.items()}


class HomeAssistant(Logger):
    """mqtt_statestream with its attributes, in a home that reads °F and, with `power`, kW."""

    kind, prefix, period_s, retains = "homeassistant", "ha", 5, True

    def __init__(self, power=False):
        super().__init__()
        self._flow = "power" if power else "current"
        self.entities = {key: f"sensor.bms_{key}" for key in (self._flow, "voltage", "temperature", "soc")}
        self.entities["cells"] = "sensor.bms_cell_{n}"

    def values(self, time_s, current_a, voltage_v, temperature_c, soc):
        states = {
            "voltage": (f"{voltage_v:.2f}", "V"),
            self._flow: (f"{current_a * voltage_v / 1000:.5f}", "kW")
            if self._flow == "power"
            else (f"{current_a}", "A"),
            "temperature": (f"{1.8 * temperature_c + 32:.1f}", "°F"),
            "soc": (f"{100 * soc:.0f}", "%"),
        } | {f"cell_{n}": (f"{250 * voltage_v:.0f}", "mV") for n in range(1, 5)}
        values = {}
        for name, (state, unit) in states.items():
            values |= {f"sensor/bms_{name}/state": state, f"sensor/bms_{name}/unit_of_measurement": json.dumps(unit)}
        return values


LOGGERS = (Ovms, Batmon, BatteryEmulator, Victron)


class Rig:
    """A running bridge. Its clock is set by messages that travel among the logger's, so hours pass in seconds."""

    def __init__(self, cleanup, broker, logger, battery=None):
        self.logger, self.notes = logger, []
        self._now_s, self._sent_s = EPOCH_S, EPOCH_S
        self.bus = cleanup.enter_context(Bus(broker.settings))
        mapping = load_mapping(BUILT_IN / f"{logger.kind}.toml").under(logger.prefix, entities=logger.entities)
        follows_soc = mapping.flow.sign != "sure"
        self.publisher = TelemetryPublisher(
            self.bus, battery or BridgedBattery(logger.kind), self.notes.append, follows_soc=follows_soc
        )
        self.bridge = MqttBridge(mapping, broker.settings, self.publisher, self.notes.append, lambda: self._now_s)
        self._clock_topic = f"clock/{logger.kind}"
        self.bridge.source.subscribe(self._clock_topic, self._set_clock, qos=0)
        cleanup.enter_context(self.bridge.source)
        self._stop = threading.Event()
        self._thread = threading.Thread(target=self._run)
        self._thread.start()
        cleanup.callback(self._halt)

    def _set_clock(self, message):
        self._now_s = float(message.payload)

    def _run(self):
        while not self._stop.is_set():
            self.bridge.step()

    def _halt(self):
        self._stop.set()
        self._thread.join()

    def at(self, time_s, messages=()):
        """Move the clock to this many seconds from the start, and publish."""
        self._sent_s = EPOCH_S + float(time_s)
        self.bus.publish(self._clock_topic, repr(self._sent_s), qos=0)
        for topic, payload in messages:
            self.bus.publish(topic, payload, qos=0, retain=self.logger.retains)

    def report(self, time_s, *values):
        self.at(time_s, self.logger.report(time_s, *values))

    def play(self, log, socs=None):
        """Report each row of a log."""
        socs = log.soc_ref if socs is None else socs
        for n, row in enumerate(np.c_[log.time_s, log.current_a, log.voltage_v, log.temperature_c, socs].tolist()):
            self.report(*row)
            if n % 100 == 99:  # a broker may drop QoS 0 messages for a reader that is far behind
                self.catch_up()

    def catch_up(self):
        self.at(self._sent_s - EPOCH_S + 0.001)
        wait_until(lambda: self._now_s == self._sent_s, "the bridge's clock")

    def reconnect(self):
        """Wait until the bridge hears us again, after a broker restart."""
        sent_s = self._sent_s - EPOCH_S + 1
        wait_until(lambda: self.at(sent_s) or self._now_s == self._sent_s, "the bridge to reconnect")

    def finish(self):
        """Stop the bridge, and return how many samples it has sent."""
        self.catch_up()
        self._halt()
        self.bridge.finish()
        self.bus.flush()
        return self.publisher.samples_sent


def samples_of(messages):
    """Telemetry messages as columns, with the time from the rig's start."""
    rows = [decode_telemetry(message.payload).samples for message in messages]
    columns = (np.concatenate([getattr(row, name) for row in rows]) for name in ("time_s", "current_a", "voltage_v"))
    return Samples(next(columns) - EPOCH_S, *columns)
