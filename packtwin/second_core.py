"""Shortens the first start: another process compiles the default filter while this one compiles what surrounds it.

The two meet only in the compile cache, where each waits for a kernel that the other has begun.
"""

import atexit
import contextlib
import functools
import subprocess
import sys
import threading
from typing import Any

import numpy as np
from numba.core import event

from twin.cores import usable_cores

_FILTER_PACKAGE = "estimator.filters.circuit."


@functools.cache
def compile_filter_on_second_core() -> None:
    """Start that process if this one ever has to compile a part of the filter, and there is a core for it."""
    if usable_cores() > 1:
        event.register("numba:compile", _Starter())


class _Starter(event.Listener):  # type: ignore[misc]
    started = False

    def on_start(self, compiling: Any) -> None:
        if not self.started and compiling.data["dispatcher"].py_func.__module__.startswith(_FILTER_PACKAGE):
            self.started = True
            with contextlib.suppress(OSError):  # then this process compiles it all
                quiet = subprocess.DEVNULL
                other = subprocess.Popen([sys.executable, "-Pm", __name__], stdin=quiet, stdout=quiet, stderr=quiet)
                threading.Thread(target=other.wait, daemon=True).start()
                atexit.register(other.kill)

    def on_end(self, _: object) -> None:
        """The other process ends by itself."""


def _compile_filter() -> None:
    from estimator.filters.base import Output
    from estimator.filters.catalogue import make_filter
    from twin.models.model_file import load_model

    model = load_model("panasonic-18650pf")  # every circuit model has the same kernels
    rbpf = make_filter("rbpf", model)
    rbpf.run(np.array([[1.0, 0.0, 3.7, 25.0]]), np.empty((1, len(Output))))
    rbpf.adopt(model)
    rbpf.set_particles(rbpf.fewest_particles)


if __name__ == "__main__":
    _compile_filter()
