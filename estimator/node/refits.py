"""A fleet's refits: one at a time, first come first served, and within a share of one processor."""

import time
from concurrent.futures import Future, ThreadPoolExecutor, wait
from typing import NamedTuple, Protocol

from estimator.learning.online.request import Request
from estimator.node.worker import Outcome

_PAUSE_AFTER_FAULT_S = 2.0  # so that a worker that cannot run is not started without end
_PATIENCE_S = 600.0  # a refit takes under a second of a free processor


class RefitOwner(Protocol):
    """A battery that waits for a refit. Neither call may raise."""

    def take_request(self, now: float) -> Request | None:
        """Its history as it is now that its turn has come, or None if it no longer needs a refit."""

    def take_outcome(self, outcome: Outcome, now: float) -> None:
        """Take what came of that request."""


class Refitter(Protocol):
    """Where refits run: a `Worker`, or an `OwnThread`."""

    def run_refit(self, request: Request) -> Outcome:
        """Wait for a refit."""

    def kill(self) -> None:
        """End a call of `run_refit`, if that can be done."""

    def close(self) -> None:
        """Free what it holds."""


class OwnThread:
    """Refits in the node's own process. That saves a second copy of the libraries, and delays some answers."""

    def run_refit(self, request: Request) -> Outcome:
        """Run a refit on the calling thread."""
        from estimator.learning.online.refitting import run_refit  # scipy takes a while to import

        began_s = time.thread_time()
        return Outcome(run_refit(request), time.thread_time() - began_s)

    def kill(self) -> None:
        """A thread cannot be ended, and a refit is short."""

    def close(self) -> None:
        """It holds nothing."""


class _Running(NamedTuple):
    owner: RefitOwner
    began: float
    outcome: Future[Outcome]


class Refits:
    """Batteries `enrol`, and the node's loop calls `advance`, which never waits. A thread does that for the worker."""

    def __init__(self, share: float, worker: Refitter) -> None:
        self._share, self._worker = share, worker
        self._waiting: dict[RefitOwner, None] = {}  # a line in which nobody stands twice
        self._thread: ThreadPoolExecutor | None = None
        self._running: _Running | None = None
        self._next_at = 0.0
        self._done = self._failed = 0
        self._cpu_s = 0.0

    def enrol(self, owner: RefitOwner) -> None:
        """Put a battery at the end of the line, unless it is in it."""
        self._waiting[owner] = None

    def advance(self, now: float) -> None:
        """Hand over the outcome of a refit that has ended, or start the next if the share allows it."""
        if running := self._running:
            if running.outcome.done():
                self._conclude(running, now)
            elif now > running.began + _PATIENCE_S:
                self._worker.kill()
        elif self._waiting and now >= self._next_at:
            owner = next(iter(self._waiting))
            del self._waiting[owner]
            if request := owner.take_request(now):
                self._thread = self._thread or ThreadPoolExecutor(1, "packtwin-refits")
                self._running = _Running(owner, now, self._thread.submit(self._worker.run_refit, request))

    def _conclude(self, running: _Running, now: float) -> None:
        error, self._running = running.outcome.exception(), None
        outcome = Outcome(None, fault=f"{type(error).__name__}: {error}") if error else running.outcome.result()
        self._cpu_s += outcome.cpu_s
        self._next_at = running.began + outcome.cpu_s / self._share
        if outcome.fault:
            self._failed, self._next_at = self._failed + 1, max(self._next_at, now + _PAUSE_AFTER_FAULT_S)
        else:
            self._done += 1
        running.owner.take_outcome(outcome, now)

    def report(self) -> dict[str, float]:
        """The figures for a status message. The refit that is running counts as waiting."""
        return {
            "refits": self._done,
            "refits_failed": self._failed,
            "refits_waiting": len(self._waiting) + bool(self._running),
            "refit_cpu_s": round(self._cpu_s, 2),
        }

    def close(self) -> None:
        """End the worker. A refit that it was running is due again on the next node."""
        while self._running and not self._running.outcome.done():
            self._worker.kill()  # more than once, as the thread may only now be starting it
            wait([self._running.outcome], 0.05)
        if self._thread:
            self._thread.shutdown()
        self._thread = None
        self._worker.close()
