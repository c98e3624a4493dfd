"""The demo's processes: started in order, watched, and never left behind."""

import contextlib
import queue
import signal
import subprocess
import sys
import tempfile
import threading
from collections import deque
from collections.abc import Iterator

from packtwin.demo.child import GRACE_S
from packtwin.stopping import signal_group
from twin.errors import PacktwinError

_KEPT_LINES = 12


class DemoProcess:
    """A packtwin command in a process group of its own, so that Ctrl-C reaches the demo alone.

    It loads at once, runs from `start`, and ends with the `with` block.
    """

    def __init__(self, role: str, *arguments: object) -> None:
        self.role = role
        self._stdout = tempfile.TemporaryFile()  # noqa: SIM115 - closed on exit
        self._process = subprocess.Popen(
            # -P keeps a user's own simulator.py, say, in the working folder from being imported in place of ours.
            [sys.executable, "-P", "-m", "packtwin.demo.child", *map(str, arguments)],
            stdin=subprocess.PIPE,
            stdout=self._stdout,
            stderr=subprocess.PIPE,
            bufsize=0,
            start_new_session=True,
        )
        self._last_lines: deque[str] = deque(maxlen=_KEPT_LINES)
        self._unread: queue.SimpleQueue[str] = queue.SimpleQueue()
        self._reader = threading.Thread(target=self._read_stderr, daemon=True)
        self._reader.start()

    def __enter__(self) -> "DemoProcess":
        return self

    def __exit__(self, *_: object) -> None:
        self.stop()
        self._stdout.close()

    def start(self) -> None:
        """Let the command run."""
        assert self._process.stdin is not None
        with contextlib.suppress(BrokenPipeError):  # `check` reports a part that has died
            self._process.stdin.write(b"\n")

    def succeeded(self) -> bool:
        """Whether the command has run to its end."""
        return self._process.poll() == 0

    def check(self, *, may_end: bool = False) -> None:
        """Raises PacktwinError, with the part's last words, if it has failed or ended before its time."""
        status = self._process.poll()
        if status is None or (may_end and status == 0):
            return
        self.stop()
        how = f"exit status {status}" if status >= 0 else signal.strsignal(-status)
        said = "".join(f"\n  {line}" for line in self._last_lines)
        raise PacktwinError(f"the demo's {self.role} stopped ({how})." + (f" It last said:{said}" if said else ""))

    def new_lines(self) -> Iterator[str]:
        """What the part has written on standard error since the last call."""
        while not self._unread.empty():
            yield self._unread.get()

    def output(self) -> bytes:
        """All that the part has written on standard output."""
        self._stdout.seek(0)
        return self._stdout.read()

    def stop(self) -> None:
        """Ask the part to stop, then kill whatever is left of its process group."""
        assert self._process.stdin is not None
        if self._process.stdin.closed:
            return
        try:
            signal_group(self._process.pid, kill=False)
            with contextlib.suppress(subprocess.TimeoutExpired):
                self._process.wait(GRACE_S)
        finally:
            signal_group(self._process.pid, kill=True)
            self._process.wait()
            self._process.stdin.close()
            self._reader.join(GRACE_S)

    def _read_stderr(self) -> None:
        assert self._process.stderr is not None
        with self._process.stderr as stderr:
            for written in stderr:
                if line := written.decode(errors="replace").rstrip():
                    self._last_lines.append(line)
                    self._unread.put(line)
