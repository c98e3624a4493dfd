"""The process that works out a node's forecasts, as the node sees it. Only `copy_of` takes any of the node's time."""

import contextlib
import io
import os
import pickle
import subprocess
import sys
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

from estimator.filters.base import Filter
from estimator.filters.circuit.filter import CircuitFilter
from estimator.filters.comparison.custom.loading import LoadedFilter
from estimator.pipeline import Pipeline
from twin.bus.messages import encode_json

_MODULE = f"{__package__}.answering"


class _Copier(pickle.Pickler):
    def reducer_override(self, part: object) -> Any:
        """Only the default filter is drawn from. Another may be large, or a user's, whose code must not run."""
        if isinstance(part, Filter) and not isinstance(part, CircuitFilter):
            return object, ()
        return (str, (str(part),)) if isinstance(part, LoadedFilter) else NotImplemented


def copy_of(estimator: Pipeline) -> bytes:
    """As much of an estimator as gives its `situation`. It is pickled, and only ever goes to our own child."""
    _Copier(copy := io.BytesIO(), pickle.HIGHEST_PROTOCOL).dump(estimator)
    return copy.getvalue()


class Worker:
    """Its process starts with the first question. A thread does all the waiting for it."""

    def __init__(self) -> None:
        self._thread = ThreadPoolExecutor(1, "packtwin-questions")
        self._process: subprocess.Popen[bytes] | None = None
        self._closed = False

    def ask(self, copy: bytes, question: bytes, about: dict[str, Any]) -> Future[bytes]:
        """Gives the payload of the answer, which begins with `about`, or else of a refusal."""
        return self._thread.submit(self._exchange, copy, question, about)

    def close(self) -> None:
        """End the process without waiting for it. A question in hand is refused."""
        self._closed = True
        if process := self._process:
            process.kill()
        self._thread.submit(self._end)
        self._thread.shutdown(wait=False)

    def _exchange(self, copy: bytes, question: bytes, about: dict[str, Any]) -> bytes:
        try:
            if self._process and self._process.poll() is not None:
                self._end()
            process = self._process = self._process or _start()
            assert process.stdin
            assert process.stdout
            if self._closed:
                process.kill()
            pickle.dump((copy, question, about), process.stdin)
            process.stdin.flush()
            return bytes(pickle.load(process.stdout))
        except (OSError, EOFError, pickle.UnpicklingError) as error:
            self._end()
            cause = f"the node's process for forecasts has ended, or cannot start ({error!s:.200}). Ask again."
            return encode_json({"id": about["id"], "error": cause})

    def _end(self) -> None:
        process, self._process = self._process, None
        if process:
            with contextlib.suppress(OSError), process:
                process.kill()


def _start() -> subprocess.Popen[bytes]:
    """In a group of its own, so that Ctrl-C reaches only the node. It ends when its input does."""
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(filter(None, sys.path)), "OPENBLAS_NUM_THREADS": "1"}
    command, pipe = [sys.executable, "-Pm", _MODULE], subprocess.PIPE
    return subprocess.Popen(command, stdin=pipe, stdout=pipe, env=environment, process_group=0)
