"""The process in which a node's refits run, so that they never hold the node's GIL.

Requests and results pass as pickles over its standard input and output. When the input closes, the node is gone,
however it died, and the worker ends itself. This module imports nothing heavy, so the worker watches for that, and
has lowered its priority, before it loads the numerical libraries.
"""

import contextlib
import os
import pickle
import queue
import subprocess
import sys
import threading
import time
from typing import TYPE_CHECKING, NamedTuple

if TYPE_CHECKING:
    from estimator.learning.online.request import Refit, Request

NICENESS = 10  # a tenth of a core that the node wants too. At the lowest priority, a busy machine would never learn
_BLAS_THREADS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")


class Outcome(NamedTuple):
    """A refit, or the `fault` that prevented one, and the processor time that it took."""

    refit: "Refit | None"
    cpu_s: float = 0.0
    fault: str = ""


class Worker:
    """The node's end. `run_refit` serves one thread, and any other may `kill`."""

    def __init__(self) -> None:
        self._process: subprocess.Popen[bytes] | None = None

    def run_refit(self, request: "Request") -> Outcome:
        """Wait for a refit. The process is started if it is not running."""
        try:
            if self._process is None or self._process.poll() is not None:
                self.close()
                self._process = _start()
        except OSError as error:
            return Outcome(None, fault=f"its process cannot be started: {error}")
        process = self._process
        assert process.stdin is not None
        assert process.stdout is not None
        try:
            pickle.dump(pickle.dumps(request), process.stdin)
            process.stdin.flush()
            return Outcome(*pickle.load(process.stdout))
        except (OSError, EOFError, pickle.UnpicklingError):
            self.close()
            return Outcome(None, fault=f"its process ended with status {process.returncode}")

    def kill(self) -> None:
        """End the process, and with it a call of `run_refit`."""
        if process := self._process:
            process.kill()

    def close(self) -> None:
        """End the process, and free its pipes."""
        if process := self._process:
            with contextlib.suppress(OSError), process:
                process.kill()
            self._process = None


def _start() -> "subprocess.Popen[bytes]":
    # Unlike multiprocessing, this needs nothing of the node's main module, which may be Ray's or a user's.
    return subprocess.Popen(
        [sys.executable, "-P", "-m", __name__],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        env=os.environ | dict.fromkeys(_BLAS_THREADS, "1") | {"PYTHONPATH": os.pathsep.join(filter(None, sys.path))},
        process_group=0,  # so that Ctrl-C reaches the node alone
        creationflags=getattr(subprocess, "BELOW_NORMAL_PRIORITY_CLASS", 0),
    )


def _follow_node(requests: "queue.SimpleQueue[bytes]") -> None:
    try:
        while True:
            requests.put(pickle.load(sys.stdin.buffer))
    finally:
        os._exit(0)


def _serve() -> None:
    if hasattr(os, "nice"):
        os.nice(NICENESS)
    results = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # whatever a library prints must not land among the results
    requests: queue.SimpleQueue[bytes] = queue.SimpleQueue()
    threading.Thread(target=_follow_node, args=(requests,), daemon=True).start()
    from estimator.learning.online.refitting import run_refit

    while True:
        request, began_s = pickle.loads(requests.get()), time.process_time()
        try:
            refit, fault = run_refit(request), ""
        except Exception as error:  # one battery's history must not cost the others their worker
            refit, fault = None, f"{type(error).__name__}: {str(error)[:200]}"
        pickle.dump((refit, time.process_time() - began_s, fault), results)
        results.flush()


if __name__ == "__main__":
    _serve()
