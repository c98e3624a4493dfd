"""The flags that say where a broker is and how to log in to it, the same on every command."""

import functools
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

from twin.bus.settings import BusSettings
from twin.text.user_text import read_password

Command = Callable[..., Any]

_FILE = click.Path(exists=True, dir_okay=False, path_type=Path)
_OPTIONS: dict[str, dict[str, Any]] = {
    "broker": {"metavar": "URL", "help": "The {broker}: mqtt://host:port, or mqtts://host:port for TLS."},
    "username": {"metavar": "NAME", "help": "The user name for the {broker}."},
    "password_file": {"type": _FILE, "help": "A file that holds the password. Or set {variable}PASSWORD."},
    "ca_file": {"type": _FILE, "help": "Trust this authority for the {broker}'s certificate, not the system's."},
    "cert_file": {"type": _FILE, "help": "A client certificate for the {broker}."},
    "key_file": {"type": _FILE, "help": "That certificate's key, if it is in a file of its own."},
    "server_name": {"metavar": "NAME", "help": "The name in the {broker}'s certificate, if the address has another."},
}


def bus_options_for(prefix: str = "", *, required: bool = True, is_switch: bool = True) -> Callable[[Command], Command]:
    """A decorator that adds --broker and its credentials, and passes them on as `settings`.

    With the prefix "source" the flags are --source-broker and so on, and the argument is `source_settings`.
    Where the broker is not required and not given, the argument is None. Unless giving it `is_switch` for the
    bus, it may then still come from the environment.
    """
    stem = f"{prefix}_" if prefix else ""
    variable = f"PACKTWIN_{stem.upper()}"

    def decorate(command: Command) -> Command:
        @functools.wraps(command)
        def with_settings(*arguments: Any, **options: Any) -> Any:
            given = {name: options.pop(stem + name) for name in _OPTIONS}
            url, password_file = given.pop("broker"), given.pop("password_file")
            settings = None
            if url is not None:
                password = read_password(password_file) if password_file else os.environ.get(f"{variable}PASSWORD")
                given |= {name: path.absolute() for name, path in given.items() if isinstance(path, Path)}
                settings = BusSettings(url, password=password or None, **given)
            return command(*arguments, **options, **{f"{stem}settings": settings})

        decorated: Command = with_settings
        for name, details in reversed(_OPTIONS.items()):
            text = details["help"].format(broker=f"{prefix} broker".strip(), variable=variable)
            needed = required and name == "broker"
            # A broker from the environment must not switch on the bus where that is a choice.
            envvar = None if name == "broker" and not required and is_switch else variable + name.upper()
            flag = f"--{stem}{name}".replace("_", "-")
            decorated = click.option(flag, **details | {"help": text}, required=needed, envvar=envvar)(decorated)
        return decorated

    return decorate


bus_options = bus_options_for()
optional_bus_options = bus_options_for(required=False)
