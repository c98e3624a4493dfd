"""A systemd unit that runs one packtwin.toml."""

import getpass
import sys
from pathlib import Path

from twin.errors import PacktwinError

_UNIT = """\
[Unit]
Description=packtwin battery estimator
After=network.target
StartLimitIntervalSec=0

[Service]
User={user}
ExecStart={command}
Restart=always
RestartSec=5
# packtwin stops its own broker, after it has saved the state.
KillMode=mixed
NoNewPrivileges=yes

[Install]
WantedBy=multi-user.target
"""


def unit_for(path: Path) -> str:
    """The unit for this user and this installation of packtwin. It waits for the network by itself."""
    words = [sys.executable, "-P", "-m", "packtwin", "run", str(path.absolute())]
    return _UNIT.format(user=getpass.getuser(), command=" ".join(map(_quoted, words)))


def _quoted(word: str) -> str:
    if not word.isprintable():
        raise PacktwinError(f"a unit cannot name a path with a control character in it: {word!r}.")
    word = word.replace("%", "%%").replace("$", "$$")
    if not any(mark in word for mark in " \"'\\;"):
        return word
    return '"' + word.replace("\\", "\\\\").replace('"', '\\"') + '"'
