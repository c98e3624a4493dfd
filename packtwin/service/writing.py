"""The text of a new packtwin.toml, with a comment on each key."""

import json
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from packtwin.service.config import DASHBOARD_PORT, FORMAT

_COMMENTS = {
    "broker": "left out, a broker is started on this machine",
    "username": "for that broker",
    "password_file": "its first line is the password",
    "ca_file": "the authority that signed the broker's certificate",
    "state_dir": "what is learned, and the history; relative to this file",
    "id": "its name in topics, on the dashboard and in Home Assistant",
    "bridge": "the kind of logger",
    "prefix": "what the logger's topics begin with",
    "device": "the name in front of its sensors' own, if any",
    "entities": "the sensors of Home Assistant that measure it",
    "invert_current": "true if the logger counts discharge as positive",
    "model": "lfp, nmc (any cell of about 4.2 V) or other",
    "series": "cells in series",
    "capacity_ah": "as rated, with all packs in parallel",
    "full_v": "the whole battery at 100 %",
    "empty_v": "and at 0 %",
    "reserve_soc": "where a discharge stops, from 0 to 1",
    "min_v": "the whole battery's lowest voltage",
    "max_v": "and its highest",
    "min_cell_v": "a cell below this is a fault",
    "max_cell_v": "a cell above this is a fault",
    "min_temperature_c": "a temperature below this is a fault",
    "max_temperature_c": "a temperature above this is a fault",
    "min_charging_c": "charging below this temperature is a fault",
}
_COMMENT_COLUMN = 36


def config_text(top: Mapping[str, Any], batteries: Sequence[Mapping[str, Any]], dashboard: bool, home: bool) -> str:
    """Keys that are None are left out. A table that is not wanted is written as a comment."""
    lines = ["# Run all this with `packtwin run`. To have it start at each boot, see `packtwin run --help`."]
    lines += [f"format = {FORMAT}", *_keys(top)]
    if top.get("broker") is None:
        lines.append(_commented('# broker = "mqtt://127.0.0.1:1883"', _COMMENTS["broker"]))
    if top.get("state_dir") is None:
        lines.append(_commented('# state_dir = "state"', "what is learned; by default in your user's state folder"))
    page = [_commented("[dashboard]", "a web page, on this machine only"), f"port = {DASHBOARD_PORT}"]
    announcer = [_commented("[homeassistant]", "each battery appears there, through its MQTT integration")]
    for table, wanted in ((page, dashboard), (announcer, home)):
        lines += ["", *(line if wanted else f"# {line}" for line in table)]
    return "\n".join(lines) + "\n" + battery_text(batteries)


def battery_text(batteries: Sequence[Mapping[str, Any]]) -> str:
    """Their tables, each after a blank line."""
    return "".join(f"{line}\n" for battery in batteries for line in ("", "[[battery]]", *_keys(battery)))


def _keys(table: Mapping[str, Any]) -> Iterator[str]:
    for key, value in table.items():
        if value is not None:
            yield _commented(f"{key} = {_value(value)}", _COMMENTS.get(key))


def _commented(line: str, comment: str | None) -> str:
    return f"{line:{_COMMENT_COLUMN}}  # {comment}" if comment else line


def _value(value: Any) -> str:
    if isinstance(value, Mapping):
        return "{ " + ", ".join(f"{_value(key)} = {_value(own)}" for key, own in value.items()) + " }"
    if isinstance(value, float) and value.is_integer():
        return str(int(value))
    # JSON's strings, numbers and booleans are TOML's too, but for one control character.
    return json.dumps(str(value) if isinstance(value, Path) else value, ensure_ascii=False).replace("\x7f", "\\u007f")
