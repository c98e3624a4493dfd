"""packtwin.toml: its keys, and the settings of each part that follow from them. docs/running.md describes it."""

import os
from collections import Counter
from pathlib import Path
from typing import Any, Literal, Self

import platformdirs
from pydantic import BaseModel, ConfigDict, Field, HttpUrl, model_validator

from packtwin.bridges.settings import BatteryKeys, BridgeSettings
from packtwin.broker.listener import LOOPBACK, Listener, is_loopback
from packtwin.homeassistant.running import DISCOVERY_PREFIX
from twin.bus.messages import Info
from twin.bus.settings import BusSettings
from twin.errors import PacktwinError
from twin.text.user_text import check_table, read_password, read_toml

FILE_NAME, FORMAT = "packtwin.toml", 1
DASHBOARD_PORT, METRICS_PORT = 8080, 9883


class _ConfigTable(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid")


class Login(_ConfigTable):
    """A broker, and how to log in to it."""

    broker: str | None = None
    username: str | None = None
    password_file: Path | None = None
    ca_file: Path | None = None
    cert_file: Path | None = None
    key_file: Path | None = None
    server_name: str | None = None

    @model_validator(mode="before")
    @classmethod
    def _has_no_password(cls, table: Any) -> Any:
        if isinstance(table, dict) and "password" in table:
            raise ValueError("a password does not belong in this file. Name a file that holds it as password_file")
        return table

    def settings(self, folder: Path, url: str, password: str | None = None) -> BusSettings:
        """`url` and `password` serve where the table gives none. Its paths are relative to `folder`."""
        if self.password_file:
            password = read_password(_within(folder, self.password_file))
        ca, cert, key = (file and _within(folder, file) for file in (self.ca_file, self.cert_file, self.key_file))
        settings = BusSettings(self.broker or url, self.username, password, ca, cert, key, self.server_name)
        settings.tls_context()
        return settings


class OwnBroker(_ConfigTable):
    """Where the broker listens that is started if none is named."""

    host: str = LOOPBACK
    port: int = Field(default=1883, ge=1, le=65535)
    users_file: Path | None = None
    """Made by mosquitto_passwd. It is needed beyond loopback."""
    websocket_port: int | None = Field(default=None, ge=1, le=65535)
    websocket_origins: tuple[str, ...] = ()


class Dashboard(_ConfigTable):
    """Where the web page is served."""

    host: str = LOOPBACK
    port: int = Field(default=DASHBOARD_PORT, ge=1, le=65535)


class MetricsTable(_ConfigTable):
    """Where `/metrics` and `/health` are served."""

    host: str = LOOPBACK
    port: int = Field(default=METRICS_PORT, ge=1, le=65535)


class HomeAssistant(_ConfigTable):
    """How the batteries are announced."""

    discovery_prefix: str = DISCOVERY_PREFIX


class WebhookTable(_ConfigTable):
    """What is called when a fault begins or ends."""

    url: HttpUrl
    token_file: Path | None = None
    """Its first line is sent as a bearer token."""
    severity: Literal["notice", "warning", "critical"] = "warning"

    @model_validator(mode="after")
    def _has_no_login(self) -> Self:
        if self.url.username or self.url.password:
            raise ValueError("a login does not belong in the url. Name a file that holds a token as token_file")
        return self


class BatteryTable(BatteryKeys):
    """One battery. Without a `bridge`, its logger publishes packtwin's telemetry itself."""

    model: str
    source: Login | None = None
    """The logger's broker, if that is another."""

    @model_validator(mode="after")
    def _is_usable(self) -> Self:
        self.battery()
        if stray := self.bridge is None and sorted(self.model_fields_set - {"id", "group", *Info.model_fields}):
            raise ValueError(f"{stray[0]} goes with a bridge. Name one, or leave it out")
        if self.source and not self.source.broker:
            raise ValueError("source needs the address of the logger's broker")
        return self

    def bridge_settings(self, folder: Path) -> BridgeSettings:
        """Raises PacktwinError if the keys do not suit the bridge."""
        keys = self.model_dump(exclude={"source"}) | {"mapping": self.mapping and _within(folder, self.mapping)}
        settings = check_table(keys, BridgeSettings, "its bridge")
        settings.filled_mapping()
        return settings


class Document(Login):
    """The whole file."""

    format: int = FORMAT
    state_dir: Path | None = None
    models_dir: Path | None = None
    node_id: str | None = None
    own_broker: OwnBroker | None = None
    dashboard: Dashboard | None = None
    homeassistant: HomeAssistant | None = None
    metrics: MetricsTable | None = None
    webhook: WebhookTable | None = None
    battery: list[BatteryTable] = Field(default_factory=list)

    @model_validator(mode="before")
    @classmethod
    def _is_of_this_format(cls, table: Any) -> Any:
        if isinstance(table, dict) and str(table.get("format", FORMAT)) != str(FORMAT):
            raise ValueError(f"its format is {table['format']!r:.20}, and this packtwin reads format {FORMAT}")
        return table

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        if self.broker and self.own_broker:
            raise ValueError("[own_broker] is for the broker that is started if none is named. Leave out one of them")
        for (_, name), count in Counter((battery.group, battery.id) for battery in self.battery).items():
            if count > 1:
                raise ValueError(f"two batteries have the id {name!r}")
        return self


class Config:
    """A file that has been read and checked. Raises PacktwinError, with its name, for anything that cannot work."""

    def __init__(self, path: Path) -> None:
        if not path.exists():
            raise PacktwinError(f"{path}: there is no such file. Write one with `packtwin init`.")
        self.path, self.document = path, read_toml(path, Document)
        document, folder = self.document, path.absolute().parent
        usual = platformdirs.user_state_path("packtwin")
        self.state_dir = _within(folder, document.state_dir) if document.state_dir else usual
        self.models_dir = document.models_dir and _within(folder, document.models_dir)
        self.bridges: list[tuple[BridgeSettings, BusSettings | None]] = []
        place = ""
        try:
            if self.models_dir and not self.models_dir.is_dir():
                raise PacktwinError(f"models_dir: {self.models_dir} is not a folder.")
            self.listener = None if document.broker else _listener(document.own_broker or OwnBroker(), folder)
            password = os.environ.get("PACKTWIN_PASSWORD") if document.username else None
            self.bus = document.settings(folder, _nearby_url(self.listener), password)
            token_file = document.webhook and document.webhook.token_file
            self.webhook_token = read_password(_within(folder, token_file)) if token_file else None
            if self.webhook_token and not (self.webhook_token.isascii() and self.webhook_token.isprintable()):
                raise PacktwinError(f"{token_file}: a token can hold only printable ASCII.")
            for battery in (battery for battery in document.battery if battery.bridge):
                place = f"battery {battery.id}: "
                source = battery.source.settings(folder, "") if battery.source else None
                self.bridges.append((battery.bridge_settings(folder), source))
        except PacktwinError as error:
            raise PacktwinError(f"{path}: {place}{error}") from error


def _listener(own: OwnBroker, folder: Path) -> Listener:
    if not is_loopback(own.host) and not own.users_file:
        raise PacktwinError(f"[own_broker] needs a users_file to listen on {own.host}, or anyone there could write.")
    sockets = own.model_dump(include={"websocket_port", "websocket_origins"})
    return Listener(own.port, own.host, own.users_file and _within(folder, own.users_file), **sockets)


def _nearby_url(listener: Listener | None) -> str:
    return listener.url.replace("//0.0.0.0", f"//{LOOPBACK}").replace("[::]", "[::1]") if listener else ""


def _within(folder: Path, path: Path) -> Path:
    return folder / path.expanduser()
