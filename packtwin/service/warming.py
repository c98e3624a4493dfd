"""Compiles the estimator in a process of its own. The compiler keeps its memory, which a small computer needs back."""

import os
import subprocess
import sys
import threading
from pathlib import Path

from packtwin.stopping import signal_group


def compile_apart(models_dir: Path | None, stop: threading.Event) -> None:
    """Fill the compile cache, unless `stop` is set first. If that fails, the node compiles for itself."""
    command = [sys.executable, "-P", "-m", __name__, *([str(models_dir)] if models_dir else [])]
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(filter(None, sys.path))}
    with subprocess.Popen(command, stdin=subprocess.PIPE, env=environment, process_group=0) as process:
        while process.poll() is None and not stop.wait(0.05):
            pass
        signal_group(process.pid, kill=True)


def _end_with_parent() -> None:
    os.read(sys.stdin.fileno(), 1)
    signal_group(os.getpid(), kill=True)


if __name__ == "__main__":
    threading.Thread(target=_end_with_parent, daemon=True).start()
    from estimator.node.models.library import Library
    from estimator.node.settings import NodeSettings
    from packtwin.compiling import announce_compiling
    from packtwin.second_core import compile_filter_on_second_core

    announce_compiling()
    compile_filter_on_second_core()
    Library(NodeSettings(models_dir=Path(sys.argv[1]) if sys.argv[1:] else None), lambda _: None).warm_up()
