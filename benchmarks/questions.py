"""What questions cost a node's samples: the processor time of its own steps, and their latency beside none."""

import contextlib
import itertools
import multiprocessing
import statistics
import threading
import time
from collections.abc import Callable, Iterator
from multiprocessing.synchronize import Event

import numpy as np
import orjson

import packtwin
from benchmarks.row import Row
from benchmarks.traffic import FAMILY, bench, telemetry
from benchmarks.versions import THIS
from estimator.learning.pipeline import make_estimator
from estimator.node.questions.worker import copy_of
from twin.bus.client import Bus, BusSettings
from twin.bus.questions import MAX_TIMES, Ask
from twin.bus.topics import topic

_FLEET, _PER_S = range(100), 1000
_WARMING, _ROUNDS, _ROUND = 300, 5, 20  # messages of each battery
_STEADY = orjson.dumps({"power_w": -5.0})
_LONGEST = orjson.dumps({"after_s": list(range(1, MAX_TIMES + 1)), "power_w": np.sin(range(MAX_TIMES)).tolist()})
_ASKERS = {
    "no questions": (b"", 0),
    "10 questions a second": (_STEADY, 10),
    "1,000 a second, mostly refused": (_STEADY, 1000),
    "2 of the longest a second": (_LONGEST, 2),
}


def rows() -> list[Row]:
    return [*_steps(), *_latencies()]


def _steps() -> list[Row]:
    log = packtwin.simulate("car", duration_s=3600)[0].log
    estimator = make_estimator(packtwin.Estimator("nmc", capacity_ah=60, series=96).model, learn=True)
    estimator.feed(log.samples())
    drawing = f"drawing from it, in the worker: {_cpu_ms(estimator.situation)}"
    return [
        Row("copying the estimator of 96 stages that are being learned", _cpu_ms(lambda: copy_of(estimator)), drawing),
        Row("reading the longest question", _cpu_ms(lambda: Ask.decode(_LONGEST))),
    ]


def _cpu_ms(work: Callable[[], object]) -> str:
    times = []
    for _ in range(21):
        began = time.thread_time()
        work()
        times.append(time.thread_time() - began)
    return f"{1000 * statistics.median(times):.2f} ms"


def _latencies() -> list[Row]:
    """The askers take turns, as the speed of a shared machine drifts. The median round counts."""
    payloads = telemetry(_WARMING + _ROUNDS * len(_ASKERS) * _ROUND, rate_hz=10)
    firsts = iter(range(_WARMING, len(payloads), _ROUND))
    found: dict[str, list[list[float]]] = {what: [] for what in _ASKERS}
    with bench(THIS, *FAMILY) as node:
        node.play(payloads[:_WARMING], _FLEET)
        for what in list(_ASKERS) * _ROUNDS:
            with _asking(node.url, *_ASKERS[what]):
                run = node.play(payloads[(first := next(firsts)) : first + _ROUND], _FLEET, per_s=_PER_S)
            found[what].append([*np.percentile(run.round_trips_ms, (50, 99)), 1e6 * run.cpu_s / len(run.answers)])
    return [
        Row(f"a sample's round trip, with {what}", f"{median:.2f} ms; 99 %: {most:.2f} ms", f"the node: {cpu:.0f} µs")
        for what, (median, most, cpu) in ((what, np.median(rounds, axis=0)) for what, rounds in found.items())
    ]


@contextlib.contextmanager
def _asking(url: str, question: bytes, per_s: float) -> Iterator[None]:
    """From another process, as a thread would hold up the one that times the samples."""
    context = multiprocessing.get_context("spawn")
    ready, stop = context.Event(), context.Event()
    (asker := context.Process(target=_ask, args=(url, question, per_s, ready, stop))).start()
    try:
        ready.wait()
        yield
    finally:
        stop.set()
        asker.join()


def _ask(url: str, question: bytes, per_s: float, ready: Event, stop: Event) -> None:
    """About each battery in turn, once the worker is running and has nothing left to do."""
    heard = threading.Event()
    with Bus(BusSettings(url)) as bus:
        bus.subscribe(topic("default", "b0", "answer"), lambda got: b'"after_s":[1.0]' in got.payload and heard.set())
        while not heard.is_set():
            bus.publish(topic("default", "b0", "ask"), b'{"after_s": 1}')
            heard.wait(1.0)
        ready.set()
        began = time.perf_counter()
        for count in itertools.count():
            if not per_s or stop.wait(max(0.0, began + count / per_s - time.perf_counter())):
                return
            bus.publish(topic("default", f"b{count % len(_FLEET)}", "ask"), question, qos=0)
