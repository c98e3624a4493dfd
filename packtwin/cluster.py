"""Nodes as Ray actors. Ray places and restarts them; the broker holds all their state."""

import contextlib
import dataclasses
import logging
import os
import pickle
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from unittest import mock

from estimator.node.node import Node
from estimator.node.settings import NodeSettings
from packtwin._shadowing import ROOT, hides_a_package
from packtwin.broker.listener import is_loopback
from packtwin.compiling import announce_compiling
from packtwin.monitoring import monitored
from packtwin.terminal import as_log, say
from twin.bus.settings import BusSettings
from twin.errors import PacktwinError, missing_extra
from twin.text.levels import Failure

_POLL_S = 0.2
_RETRY_S = 2.0
_STOPPING_S = 40.0
_RESERVED_CPUS = 0.1  # with a whole one, the nodes of a lost machine would wait for ever in a full cluster


def share(settings: NodeSettings, nodes: int | None) -> list[NodeSettings]:
    """Deal the groups out to this many nodes, by default one each. Raises PacktwinError if there are too few."""
    groups = settings.groups
    nodes = nodes or max(len(groups), 1)
    if nodes > max(len(groups), 1):
        raise PacktwinError(f"A group belongs to one node, so {nodes} nodes need at least {nodes} --group options.")
    return [dataclasses.replace(settings, groups=groups[first::nodes]) for first in range(nodes)]


@contextlib.contextmanager
def ray_session(address: str | None, cpus: int) -> Iterator[Any]:
    """Join the Ray cluster at `address`, or start one that stays on loopback. Gives the `ray` module."""
    os.environ["RAY_USAGE_STATS_ENABLED"] = "0"
    os.environ.setdefault("RAY_DEDUP_LOGS", "0")
    os.environ.setdefault("RAY_worker_niceness", "0")  # Ray would give actors a low priority
    if address is None or is_loopback(address.rpartition(":")[0]):
        # Despite its name this holds on Linux too. Without it Ray listens on the machine's outward address.
        os.environ["RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER"] = "0"
    try:
        import ray
    except ImportError:
        raise missing_extra("`cluster` runs on Ray, which", "ray") from None
    try:
        # Ray puts the working folder first on every actor's path.
        with contextlib.chdir(ROOT if hides_a_package(Path.cwd()) else Path.cwd()):
            _start(ray, address, cpus)
    except (OSError, ValueError, RuntimeError) as error:
        raise PacktwinError(f"Cannot {f'join Ray at {address}' if address else 'start Ray'}: {error}") from error
    try:
        yield ray
    finally:
        ray.shutdown()


def _start(ray: Any, address: str | None, cpus: int) -> None:
    if address is not None:
        ray.init(address, logging_level=logging.ERROR)
        return
    # Even with the dashboard and usage statistics off, this process starts and asks the cloud metadata
    # addresses where it runs. There is no setting for that, and actors do not need it.
    with mock.patch("ray._private.node.Node.start_api_server"):
        ray.init("local", num_cpus=cpus, num_gpus=0, include_dashboard=False, logging_level=logging.ERROR)


class _Actor:
    def __init__(self, bus: BusSettings, settings: bytes, metrics_host: str, metrics_port: int | None) -> None:
        """The `NodeSettings` come pickled, as reading them imports a user's filter. If that failed here, Ray would
        bury the cause in stack dumps.
        """
        self._bus, self._settings, self._stop = bus, settings, threading.Event()
        self._metrics = metrics_host, metrics_port

    def serve(self) -> None:
        """Ray calls this again in the new process when it restarts the actor."""
        announce_compiling()
        with as_log(), monitored(*self._metrics, say) as monitor:
            while not self._stop.is_set():
                with contextlib.closing(Node(self._bus, pickle.loads(self._settings), say)) as node:
                    monitor.node = node
                    try:
                        node.prepare()
                        node.serve(self._stop)
                    except PacktwinError as error:  # the broker was there when the cluster started, so it may be again
                        say(Failure(error))
                        self._stop.wait(_RETRY_S)

    def stop(self) -> None:
        self._stop.set()


def run_nodes(
    ray: Any, bus: BusSettings, nodes: list[NodeSettings], metrics: tuple[str, int | None], stop: threading.Event
) -> None:
    """Keep an actor running for each node until `stop` is set. Raises PacktwinError if one cannot run at all.

    `metrics` is a host and the first node's port. The others take the ports that follow, as they may share a machine.
    """
    options = {"num_cpus": _RESERVED_CPUS, "scheduling_strategy": "SPREAD", "max_concurrency": 2}
    remote, (host, port) = ray.remote(max_restarts=-1, max_task_retries=-1, **options)(_Actor), metrics
    actors = [remote.remote(bus, pickle.dumps(node), host, port and port + n) for n, node in enumerate(nodes)]
    serving = [actor.serve.remote() for actor in actors]
    ended: list[Any] = []
    while not ended and not stop.is_set():
        ended, _ = ray.wait(serving, timeout=_POLL_S)
    for actor in actors:
        actor.stop.remote()
    ray.wait(serving, num_returns=len(serving), timeout=_STOPPING_S)
    try:
        ray.get(ended)
    except ray.exceptions.RayError as error:
        name, cause = nodes[serving.index(ended[0])].name, getattr(error, "cause", error)
        raise PacktwinError(f"The node {name} cannot run on its machine: {cause}") from error
