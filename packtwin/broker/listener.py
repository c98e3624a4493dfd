"""Where a broker listens and whom it lets in, checked before either kind of broker starts."""

import ipaddress
import os
import socket
import ssl
import threading
import time
from dataclasses import dataclass
from pathlib import Path

from twin.bus.settings import load_certificates
from twin.errors import PacktwinError

LOOPBACK = "127.0.0.1"
_PORT_PATIENCE_S = 3.0


def is_loopback(host: str) -> bool:
    """Whether a name or address means this machine and no other."""
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost" or host.endswith(".localhost")


@dataclass(frozen=True)
class Listener:
    """Raises PacktwinError for settings that are unsafe or cannot work. `ca_file` demands client certificates."""

    port: int
    host: str = LOOPBACK
    password_file: Path | None = None
    acl_file: Path | None = None
    cert_file: Path | None = None
    key_file: Path | None = None
    ca_file: Path | None = None
    websocket_port: int | None = None
    websocket_origins: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        if self.host == "localhost":
            object.__setattr__(self, "host", LOOPBACK)
        try:
            ipaddress.ip_address(self.host)
        except ValueError:
            raise PacktwinError(f"--host takes an IP address of this machine, and {self.host!r} is not one.") from None
        if not self.on_loopback and not self.authenticates:
            raise PacktwinError(
                f"Refusing to listen on {self.host} without authentication, as anyone there could read and write. "
                "Add --password-file, or --ca-file for client certificates."
            )
        if self.acl_file and not self.authenticates:
            raise PacktwinError("--acl-file needs to know who is who. Add --password-file or --ca-file.")
        if (self.key_file or self.ca_file) and not self.cert_file:
            raise PacktwinError("TLS needs the broker's own certificate. Give it with --cert-file.")
        if self.websocket_port and (self.ca_file or self.websocket_port == self.port):
            raise PacktwinError("--websocket-port needs a port of its own, and cannot check client certificates.")
        if self.websocket_origins and not self.websocket_port:
            raise PacktwinError("--websocket-origin goes with --websocket-port. Give that too.")
        if self.cert_file:
            load_certificates(ssl.Purpose.CLIENT_AUTH, self.ca_file, self.cert_file, self.key_file)

    @property
    def on_loopback(self) -> bool:
        """Whether only this machine can reach it."""
        return is_loopback(self.host)

    @property
    def authenticates(self) -> bool:
        """Whether a client must show a password or a certificate."""
        return bool(self.password_file or self.ca_file)

    @property
    def url(self) -> str:
        """The address that it listens on."""
        host = f"[{self.host}]" if ":" in self.host else self.host
        return f"{'mqtts' if self.cert_file else 'mqtt'}://{host}:{self.port}"

    def check_free(self) -> None:
        """Raises PacktwinError if the port is busy or not ours to use."""
        family = socket.AF_INET6 if ":" in self.host else socket.AF_INET
        try:
            socket.create_server((self.host, self.port), family=family).close()
        except OSError as error:
            reason = os.strerror(error.errno or 0).lower()
            raise PacktwinError(f"Cannot listen on {self.url}: {reason}. Choose another port with --port.") from error

    def await_free(self, stop: threading.Event) -> None:
        """As `check_free`, unless `stop` is set first. It allows a killed parent's Mosquitto a moment to leave."""
        give_up_at = time.monotonic() + _PORT_PATIENCE_S
        while True:
            try:
                return self.check_free()
            except PacktwinError:
                if time.monotonic() > give_up_at:
                    raise
                if stop.wait(0.1):
                    return None


def free_port() -> int:
    """A port on loopback that nothing listens on now."""
    with socket.create_server((LOOPBACK, 0)) as probe:
        port: int = probe.getsockname()[1]
        return port
