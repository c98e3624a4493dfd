import contextlib
import gc
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from estimator.node.node import Node
from estimator.node.settings import NodeSettings
from tests.brokers import wait_until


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
