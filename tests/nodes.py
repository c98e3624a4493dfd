import contextlib
import gc
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from estimator.node.batteries.track import Track
from estimator.node.models.library import Library
from estimator.node.node import Node
from estimator.node.settings import NodeSettings
from tests.brokers import wait_until
from tests.estimator.lives import FAMILY, life
from tests.estimator.node.drives import SO_FAR, STEADY
from twin.bus.messages import Info


@pytest.fixture
def node_thread():
    """`with node_thread(broker, **settings)` runs a node in this process, which starts sooner than a new one."""

    @contextlib.contextmanager
    def run(broker, **settings):
        notes, stop = [], threading.Event()
        node = Node(broker.settings, NodeSettings(**settings), notes.append)
        node.prepare()
        with ThreadPoolExecutor(1) as thread:
            serving = thread.submit(node.serve, stop)
            try:
                wait_until(lambda: serving.done() or any("is online" in note for note in notes))
                yield notes
            finally:
                stop.set()
                serving.result()

    yield run
    gc.unfreeze()


@pytest.fixture
def taught():
    """A track that has learned from the first samples."""
    settings = NodeSettings(**STEADY)
    track = Track(Library(settings, print).choose(Info(**FAMILY)), settings, None)
    track.estimator.feed(life()[:SO_FAR].samples())
    assert track.estimator.learning()["learned_share"]
    return track
