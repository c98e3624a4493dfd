"""Tells the user when numba compiles, which it does once on a machine and which takes a while."""

import functools

from packtwin.terminal import say
from twin.text.levels import Routine

NOTICE = Routine("Compiling the inner loops for this machine. Each is compiled only once.")


@functools.cache
def announce_compiling() -> None:
    """Say so on standard error when this process first compiles. Loading cached code is no such event."""
    from numba.core import event  # the demo reads NOTICE, and runs no compiled code itself

    class Notice(event.Listener):  # type: ignore[misc]
        said = False

        def on_start(self, _: object) -> None:
            if not self.said:
                self.said = True
                say(NOTICE)

        def on_end(self, _: object) -> None:
            """The command's own output shows that it has gone on."""

    event.register("numba:compile", Notice())
