"""A battery's `soc` topic: an answer to each message, which is marked `stale` when its source falls silent."""

import time
from typing import Any

from estimator.node.publishing.publisher import NodePublisher
from estimator.node.publishing.silence import Silence
from estimator.node.publishing.statistics import Metrics
from twin.bus.messages import MAX_INFO_BYTES, Frame, decode_map, encode_json

_METERED = ("charged_wh", "discharged_wh")


class Answers:
    """`last` is the payload that the broker has retained, or is empty."""

    __slots__ = ("_key", "_metrics", "_publisher", "is_fresh", "last", "silence")

    def __init__(self, key: tuple[str, str], publisher: NodePublisher, metrics: Metrics, now: float) -> None:
        self.last, self.is_fresh, self.silence = b"", False, Silence(now)
        self._key, self._publisher, self._metrics = key, publisher, metrics

    def inherit(self, payload: bytes) -> dict[str, Any]:
        """Take over an earlier node's answer, and give its fields. Raises PacktwinError or TypeError for a bad one."""
        answer = decode_map(payload, MAX_INFO_BYTES)
        if isinstance(stale_after_s := answer.get("stale_after_s"), float):
            self.silence.stale_after_s = stale_after_s
        self.last, self.is_fresh = encode_json(answer), answer.get("status") != "stale"
        return answer

    def publish(self, answer: dict[str, Any], frame: Frame, arrived: float, deadline_s: float) -> None:
        """Answer a message with an estimate, to which its own readings and its latency are added."""
        self.silence.hear(arrived, deadline_s)
        _, answer["current_a"], answer["voltage_v"], answer["temperature_c"] = frame.last
        if frame.bms_soc is not None:
            answer["bms_soc"] = frame.bms_soc
        # Rounding to a whole number is several times quicker than rounding to so many digits.
        answer["answered_at_s"] = round(time.time() * 1000) / 1000
        answer["stale_after_s"] = round(self.silence.stale_after_s * 10) / 10
        answer["latency_ms"] = latency_ms = round((time.perf_counter() - arrived) * 1e6) / 1000
        answer["deadline_ms"] = deadline_ms = deadline_s * 1000
        answer["deadline_met"] = in_time = latency_ms <= deadline_ms
        self.last, self.is_fresh = encode_json(answer), True
        self._publisher.answer(self._key, self.last, answer["counted_to_s"])
        self._metrics.count_answer(len(frame.rows), latency_ms, in_time)

    def meter(self) -> tuple[float, float]:
        """The last answer's energies in and out. They run on through every restart of the estimate."""
        answer = decode_map(self.last) if self.last else {}
        into, out = (wh if type(wh) is float and wh > 0 else 0.0 for wh in map(answer.get, _METERED))
        return into, out

    def start_from(self, answer: dict[str, Any]) -> None:
        """For a battery that has had no answer: one that `revise` will publish as stale."""
        if not self.last:
            self.last = encode_json(answer)

    def revise(self, fields: dict[str, Any]) -> None:
        """Publish the last answer again, if there is one, with these fields changed."""
        if self.last:
            answer = decode_map(self.last) | fields
            if not self.is_fresh and answer.get("status") != "stale":
                answer |= {"status": "stale", "last_status": answer.get("status")}
            self.last = encode_json(answer)
            self._publisher.publish(self._key, "soc", self.last)
