"""Where a broker is, and how to prove who we are to it and check who it is."""

import re
import ssl
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NoReturn
from urllib.parse import unquote, urlsplit

from twin.errors import PacktwinError

_DEFAULT_PORTS = {"mqtt": 1883, "mqtts": 8883}
_NAME = re.compile(r"[\w:-]{1,63}(\.[\w-]{1,63})*", re.ASCII)


@dataclass(frozen=True)
class BusSettings:
    """A broker's `mqtt://` or `mqtts://` address, with credentials. Raises PacktwinError if they cannot work.

    Credentials in the address are moved out of it, so `url` and the repr are always safe to show.
    """

    url: str
    username: str | None = None
    password: str | None = field(default=None, repr=False)
    ca_file: Path | None = None
    """The authorities to trust. Without it, those of the system."""
    cert_file: Path | None = None
    key_file: Path | None = None
    server_name: str | None = None
    """The name that the broker's certificate must have. Without it, the address's host."""

    def __post_init__(self) -> None:
        try:
            parts = urlsplit(self.url.strip())
            port = _DEFAULT_PORTS[parts.scheme] if parts.port is None else parts.port
            host = (parts.hostname or "").encode("idna").decode()
            valid = parts.scheme in _DEFAULT_PORTS and host and port and not parts.path.strip("/") and not parts.query
        except (KeyError, ValueError):
            valid = False
        if not valid:  # the address is not repeated, as it may hold a password
            raise PacktwinError(
                "A broker's address is mqtt://host:port or mqtts://host:port, as mqtt://localhost:1883."
            )
        object.__setattr__(self, "url", f"{parts.scheme}://{f'[{host}]' if ':' in host else host}:{port}")
        for name, value in (("username", parts.username), ("password", parts.password)):
            if value and getattr(self, name) is None:
                object.__setattr__(self, name, unquote(value))
        if self.password is not None and self.username is None:
            raise PacktwinError(f"{self.url}: a password needs a user name. Give one with --username.")
        if self.key_file and not self.cert_file:
            raise PacktwinError(f"{self.url}: a key needs its certificate. Give it with --cert-file.")
        if (self.ca_file or self.cert_file or self.server_name) and parts.scheme != "mqtts":
            raise PacktwinError(f"{self.url}: certificates need TLS. Use an mqtts:// address.")
        if self.server_name is not None and not _NAME.fullmatch(self.server_name):
            raise PacktwinError(f"{self.url}: --server-name must be a host's name, such as venus.local.")

    @property
    def host(self) -> str:
        """The broker's name or IP address."""
        return urlsplit(self.url).hostname or ""

    @property
    def port(self) -> int:
        """The broker's port."""
        return urlsplit(self.url).port or 0

    def tls_context(self) -> ssl.SSLContext | None:
        """What checks the broker's certificate and name, or None without TLS. Raises PacktwinError for a bad file."""
        if not self.url.startswith("mqtts:"):
            return None
        context = load_certificates(ssl.Purpose.SERVER_AUTH, self.ca_file, self.cert_file, self.key_file)
        if self.server_name:  # paho always asks for the host that it dials
            wrap, named = context.wrap_socket, dict[str, Any](server_hostname=self.server_name)
            context.wrap_socket = lambda *link, **options: wrap(*link, **options | named)  # type: ignore[method-assign]
        return context


def load_certificates(
    purpose: ssl.Purpose, ca_file: Path | None, cert_file: Path | None, key_file: Path | None
) -> ssl.SSLContext:
    """A TLS context from PEM files. Raises PacktwinError for one that is missing, encrypted or of another kind."""

    def refuse_passphrase() -> NoReturn:
        raise PacktwinError(f"{key_file or cert_file}: the key is encrypted. Decrypt it with `openssl pkey`.")

    try:
        context = ssl.create_default_context(purpose, cafile=ca_file)
    except OSError as error:
        raise PacktwinError(f"{ca_file}: cannot read it as PEM certificates: {_reason(error)}.") from error
    if ca_file:
        # From Python 3.13 on, an authority needs extensions that a plain `openssl req -x509` leaves out. The chain,
        # the dates and the name are checked all the same.
        context.verify_flags &= ~ssl.VERIFY_X509_STRICT
    try:
        if cert_file:
            context.load_cert_chain(cert_file, key_file, password=refuse_passphrase)
    except OSError as error:
        files = f"{cert_file} and {key_file}" if key_file else cert_file
        raise PacktwinError(f"{files}: not a PEM certificate with its key: {_reason(error)}.") from error
    return context


def _reason(error: OSError) -> str:
    if isinstance(error, ssl.SSLError):
        return (error.reason or "wrong format").lower().replace("_", " ")
    return str(error.strerror)
