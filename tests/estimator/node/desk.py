"""A node's battery without a broker or a clock: its messages arrive when the test says."""

import functools
import json
import math
from collections import Counter, deque
from types import SimpleNamespace

from estimator.node.batteries.served import NodeParts, ServedBattery
from estimator.node.models.library import Library
from estimator.node.publishing.publisher import NodePublisher
from estimator.node.publishing.statistics import Metrics
from estimator.node.scheduling.inbox import Job
from estimator.node.scheduling.overload import Governor
from estimator.node.settings import NodeSettings
from tests.estimator.node.drives import MODEL
from twin.bus.connection import Message
from twin.bus.messages import decode_frame
from twin.bus.topics import Address

SETTINGS = NodeSettings(model=MODEL, profile="600s")


@functools.cache
def _library(settings):
    return Library(settings, print)


class Desk:
    """`kept` is its last payload of each kind. Given another's, it goes on as after that one was killed."""

    def __init__(self, kept=None, settings=SETTINGS, **info):
        self.kept, self.answers, self.events = {}, [], []
        self.messages, self.bytes, self.turns = Counter(), Counter(), 0
        publisher = NodePublisher(
            SimpleNamespace(unconfirmed=0, most_bytes=math.inf, publish=self._publish), lambda _: None
        )
        self.governor = Governor(0.0, fixed_particles=False)
        parts = NodeParts(settings, _library(settings), publisher, self.governor, Metrics(0))
        self.battery = ServedBattery(("default", "van"), parts, 0)
        if info:
            self.battery.inherit("info", json.dumps(info).encode())
        for kind in ("checkpoint", "learning", "shelf", "soc", "faults"):
            if kept and kept.get(kind):
                self.battery.inherit(kind, kept[kind])

    def _publish(self, topic, payload, **_):
        self.kept[kind := topic.rpartition("/")[2]] = payload
        self.messages[kind] += 1
        self.bytes[kind] += len(payload)
        if kind in ("soc", "event") and b"cold_start" not in payload:
            (self.answers if kind == "soc" else self.events).append(json.loads(payload))

    def serve(self, payloads, arrived=0.0, repeated=False):
        """Answer messages that are all waiting."""
        address = Address("default", "van", "telemetry")
        line = deque(Job(address, Message("", payload, False, repeated, arrived)) for payload in payloads)
        while line:
            frame = line[0].frame or decode_frame(line[0].message.payload, self.battery.voltage_v)
            self.turns += 1
            for _ in range(self.battery.serve(line, frame, arrived)):
                line.popleft()

    def serve_singly(self, payloads):
        for payload in payloads:
            self.serve([payload])
