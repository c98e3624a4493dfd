"""A link to a broker that can be slowed, cut and restored."""

import contextlib
import math
import random
import socket
import threading
import time

from packtwin.broker.listener import free_port
from twin.bus.client import BusSettings


class Link:
    """A relay on loopback, and a context manager. It has the `url` and `settings` of a broker.

    Each new connection asks `next_budget` how many bytes it may send to the broker before it is cut.
    """

    def __init__(self, broker):
        self.next_budget = lambda: math.inf
        self.pause_s, self.cuts = 0.0, 0
        self._port, self._listener = broker.port, socket.create_server(("127.0.0.1", free_port()))
        self.url = f"mqtt://127.0.0.1:{self._listener.getsockname()[1]}"
        self.settings, self._ends = BusSettings(self.url), []
        threading.Thread(target=self._accept, daemon=True).start()

    def __enter__(self):
        return self

    def __exit__(self, *exception):
        _shut(self._listener, *self._ends)

    def set(self, next_budget):
        """Cut what is connected, and give later connections these budgets."""
        self.next_budget = next_budget
        ends, self._ends = self._ends, []
        _shut(*ends)

    def trouble(self, seed, cuts, most_bytes):
        """So many connections are slowed and cut at random. After them the link is sound."""
        draw = random.Random(seed)
        plan = [(draw.uniform(100, most_bytes), draw.choice([0, 0.002, 0.01])) for _ in range(cuts)]

        def next_budget():
            budget, self.pause_s = plan.pop() if plan else (math.inf, 0.0)
            return budget

        self.set(next_budget)

    def _accept(self):
        with contextlib.suppress(OSError):
            while True:
                client, server = self._listener.accept()[0], socket.create_connection(("127.0.0.1", self._port))
                self._ends += [client, server]
                for way in ((client, server, self.next_budget()), (server, client, math.inf)):
                    threading.Thread(target=self._relay, args=way, daemon=True).start()

    def _relay(self, source, sink, budget):
        with contextlib.suppress(OSError):
            while budget >= 1 and (data := source.recv(int(min(budget, 4096)))):
                time.sleep(self.pause_s)
                sink.sendall(data)
                budget -= len(data)
        self.cuts += budget < 1
        _shut(source, sink)


def _shut(*ends):
    for end in ends:
        with contextlib.suppress(OSError):
            end.shutdown(socket.SHUT_RDWR)
        end.close()
