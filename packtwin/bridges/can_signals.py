"""Turns CAN frames into readings, by the signals of a DBC file."""

import difflib
import fnmatch
import math
import re
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import can
import cantools.database
from cantools.database.can import Database, Message, Signal
from cantools.database.errors import DecodeError, Error

from packtwin.bridges.readings import Quantity, Reading
from twin.errors import PacktwinError
from twin.text.user_text import read_text

_KEYS = {
    "current": Quantity.CURRENT,
    "voltage": Quantity.VOLTAGE,
    "temperature": Quantity.TEMPERATURE,
    "soc": Quantity.BMS_SOC,
    "cells": Quantity.CELLS,
}

# For each quantity, its units as DBC files spell them, each with its scale and offset.
_UNITS: dict[Quantity, dict[str, tuple[float, float]]] = {
    Quantity.CURRENT: dict.fromkeys(["a", "amp", "amps", "ampere", "amperes"], (1.0, 0.0)) | {"ma": (1e-3, 0.0)},
    Quantity.VOLTAGE: dict.fromkeys(["v", "volt", "volts"], (1.0, 0.0)) | {"mv": (1e-3, 0.0)},
    Quantity.TEMPERATURE: dict.fromkeys(["c", "degc", "celsius"], (1.0, 0.0))
    | dict.fromkeys(["f", "degf"], (5 / 9, -160 / 9))
    | {"k": (1.0, -273.15)},
    Quantity.BMS_SOC: dict.fromkeys(["%", "percent", "pct"], (0.01, 0.0)),
}
_UNITS[Quantity.CELLS] = _UNITS[Quantity.VOLTAGE]
_REQUIRED = ("current", "voltage")
_MANY = (Quantity.TEMPERATURE, Quantity.CELLS)
_LISTED = 12


class Tap(NamedTuple):
    """A signal that is read, and what it is taken for."""

    message: Message
    signal: Signal
    quantity: Quantity
    number: int
    out_of: int
    scale: float
    offset: float


class FrameDecoder:
    """Decodes the frames that carry the chosen signals."""

    def __init__(self, dbc: Path, choices: Sequence[str]) -> None:
        """Each choice is `QUANTITY=NAME`, where the name may be a pattern. Raises PacktwinError if one is wrong.

        The current and the voltage need not be named if only one signal has their unit.
        """
        chosen = _by_key(choices)
        signals = {f"{frame.name}.{signal.name}": (frame, signal) for frame in _load(dbc) for signal in frame.signals}
        self.taps: list[Tap] = []
        for key, quantity in _KEYS.items():
            try:
                if key in chosen:
                    self.taps += _taps(quantity, [signals[name] for name in _named(key, chosen[key], list(signals))])
                elif key in _REQUIRED:
                    self.taps += _taps(quantity, [signals[_only_one_by_unit(key, signals)]])
            except PacktwinError as error:
                raise PacktwinError(f"{dbc}: {error}") from error
        self._by_frame: dict[tuple[int, bool], list[Tap]] = defaultdict(list)
        for tap in self.taps:
            self._by_frame[tap.message.frame_id, tap.message.is_extended_frame].append(tap)

    def summary(self) -> str:
        """Which signals are taken for what, a line for each quantity."""
        names = defaultdict(list)
        for tap in self.taps:
            names[tap.quantity].append(f"{tap.message.name}.{tap.signal.name}")
        return "\n".join(f"{quantity}: {_listed(signals)}" for quantity, signals in names.items())

    def decode(self, frame: can.Message) -> list[Reading]:
        """The readings in a frame, if any. Raises PacktwinError if it is not as the DBC file says."""
        taps = self._by_frame.get((frame.arbitration_id, frame.is_extended_id))
        if not taps or frame.is_error_frame or frame.is_remote_frame:
            return []
        try:
            fields = taps[0].message.decode_simple(bytes(frame.data), decode_choices=False, scaling=False)
        except DecodeError as error:
            raise PacktwinError(f"frame {taps[0].message.name} is not as the DBC file says: {error}") from error
        # Of a multiplexed frame's signals, only some are there each time.
        present = [(tap, raw) for tap in taps if isinstance(raw := fields.get(tap.signal.name), int | float)]
        return [Reading(tap.quantity, _values(tap, raw), tap.number, tap.out_of) for tap, raw in present]


def _by_key(choices: Sequence[str]) -> dict[str, str]:
    chosen: dict[str, str] = {}
    for choice in choices:
        key, _, pattern = (part.strip() for part in choice.partition("="))
        if key not in _KEYS or not pattern or key in chosen:
            raise PacktwinError(f"--signal {choice}: give QUANTITY=NAME, at most once for each of {', '.join(_KEYS)}.")
        chosen[key] = pattern
    return chosen


def _load(dbc: Path) -> list[Message]:
    text = read_text(dbc)
    try:
        # Not strict, as makers' files often overlap signals that nobody here reads.
        database = cantools.database.load_string(text, database_format="dbc", strict=False)
    except (Error, ValueError) as error:
        raise PacktwinError(f"{dbc}: not a valid DBC file: {str(error)!r:.200}.") from error
    if not isinstance(database, Database) or not database.messages:
        raise PacktwinError(f"{dbc}: the file describes no CAN frames. Is it the right one?")
    return database.messages


def _named(key: str, pattern: str, names: list[str]) -> list[str]:
    """The signals that `SIGNAL` or `FRAME.SIGNAL` matches, with the numbers in their names in order."""
    full_pattern = pattern if "." in pattern else f"*.{pattern}"
    found = [name for name in names if fnmatch.fnmatchcase(name.lower(), full_pattern.lower())]
    if not found:
        nearest = difflib.get_close_matches(pattern.rpartition(".")[2], [name.partition(".")[2] for name in names], n=1)
        advice = f'Did you mean "{nearest[0]}"?' if nearest else f"It has {_listed(names)}."
        raise PacktwinError(f'there is no signal "{pattern}". {advice}')
    if len(found) > 1 and _KEYS[key] not in _MANY:
        raise PacktwinError(f'"{pattern}" could be {_listed(found)}. Choose one with --signal {key}={found[0]}.')

    def numbers(name: str) -> list[list[int]]:
        return [[int(digits) for digits in re.findall("[0-9]+", part)] for part in name.split(".")]

    # Cells are numbered through the pack, unless each module's frame starts again at the same names.
    through = len({name.partition(".")[2] for name in found}) == len(found)
    return sorted(found, key=lambda name: numbers(name)[::-1] if through else numbers(name))


def _only_one_by_unit(key: str, signals: dict[str, tuple[Message, Signal]]) -> str:
    found = [name for name, (_, signal) in signals.items() if _unit(signal) in _UNITS[_KEYS[key]]]
    if not found:
        raise PacktwinError(f"no signal has the unit of a {key}. Name it with --signal {key}=NAME.")
    if len(found) > 1:
        raise PacktwinError(f"the {key} could be {_listed(found)}. Choose one with --signal {key}={found[0]}.")
    return found[0]


def _taps(quantity: Quantity, signals: list[tuple[Message, Signal]]) -> list[Tap]:
    units = _UNITS[quantity]
    taps = []
    for number, (message, signal) in enumerate(signals, start=1):
        conversion = units.get(_unit(signal) or next(iter(units)))
        if conversion is None:
            raise PacktwinError(
                f"{message.name}.{signal.name} is in {signal.unit!r}, which is no unit for {quantity}. "
                "Choose another signal, or correct its unit in the file."
            )
        taps.append(Tap(message, signal, quantity, number, len(signals), *conversion))
    return taps


def _unit(signal: Signal) -> str:
    """The unit's letters: files spell the degree sign in every encoding there is."""
    return re.sub("[^a-z%]", "", (signal.unit or "").replace("℃", "c").lower())


def _values(tap: Tap, raw: float) -> tuple[float, ...]:
    """A signal's value, or none if it is out of its stated range or is a code such as "not available"."""
    signal = tap.signal
    value = raw * signal.scale + signal.offset
    low = -math.inf if signal.minimum is None else signal.minimum
    high = math.inf if signal.maximum is None else signal.maximum
    margin = abs(signal.scale) / 2  # files round their ranges
    is_code = raw != 0 and raw in (signal.choices or ())
    if is_code or not math.isfinite(value) or not low - margin <= value <= high + margin:
        return ()
    return (value * tap.scale + tap.offset,)


def _listed(names: list[str]) -> str:
    more = f" and {len(names) - _LISTED} more" if len(names) > _LISTED else ""
    return ", ".join(names[:_LISTED]) + more
