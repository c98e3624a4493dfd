"""Keeping the parts running, each on a thread of its own, and stopping them in order."""

import threading
import time
from collections.abc import Callable, Sequence

from twin.bus.client import UndeliveredError
from twin.errors import PacktwinError
from twin.text.levels import Failure

_FIRST_PAUSE_S, _LONGEST_PAUSE_S, _STEADY_S = 0.25, 10.0, 60.0
_REMINDER_S = 3600.0
_STOPPING_S = 40.0


class Part:
    """`work` lasts until the event that it is given is set. If it ends sooner, it is started again.

    It is first started when `after` is set.
    """

    def __init__(
        self,
        name: str,
        work: Callable[[threading.Event], object],
        note: Callable[[str], None],
        after: threading.Event | None = None,
    ) -> None:
        self._name, self._work, self._note, self._after = name, work, note, after
        self.loss = ""
        """What it had not delivered when it stopped."""
        self._stop = threading.Event()
        self._thread = threading.Thread(target=self._run, name=f"packtwin {name}", daemon=True)

    def start(self) -> None:
        """Return at once."""
        self._thread.start()

    def ask_to_stop(self) -> None:
        """Return at once."""
        self._stop.set()

    def await_end(self) -> None:
        """After `ask_to_stop`. A part that hangs is left behind, so that the others are still saved."""
        self._thread.join(_STOPPING_S)
        if self._thread.is_alive():
            self._note(f"The {self._name} did not stop in time.")

    def _run(self) -> None:
        while self._after and not self._after.wait(0.1):
            if self._stop.is_set():
                return
        pause_s, told, told_at = _FIRST_PAUSE_S, "", 0.0
        while not self._stop.is_set():
            began, cause = time.monotonic(), "it ended without being asked to."
            try:
                self._work(self._stop)
            except PacktwinError as error:
                cause = str(error)
                if self._stop.is_set() and isinstance(error, UndeliveredError):
                    self.loss = f"the {self._name}: {cause}"
            except Exception as error:  # whatever went wrong, a machine that nobody watches must go on
                cause = f"{type(error).__name__}: {str(error)[:300]}"
            if self._stop.is_set():
                return
            now = time.monotonic()
            if now - began > _STEADY_S:
                pause_s, told = _FIRST_PAUSE_S, ""
            if cause != told or now > told_at + _REMINDER_S:
                self._note(Failure(f"The {self._name} is waiting, and will try again: {cause}"))
                told, told_at = cause, now
            self._stop.wait(pause_s)
            pause_s = min(2.0 * pause_s, _LONGEST_PAUSE_S)


def run_parts(stages: Sequence[Sequence[Part]], stop: threading.Event) -> None:
    """Run all until `stop` is set. Then stop the stages from last to first, so that no part loses one that it needs.

    Raises PacktwinError once all have stopped, if samples were not delivered.
    """
    for stage in stages:
        for part in stage:
            part.start()
    stop.wait()
    for stage in reversed(stages):
        for part in stage:
            part.ask_to_stop()
        for part in stage:
            part.await_end()
    if losses := [part.loss for stage in stages for part in stage if part.loss]:
        raise PacktwinError("\n".join(losses))
