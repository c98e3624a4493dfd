"""The sentences of a cycler's protocol, as PyBaMM's experiments word them.

- Currents and powers are the whole battery's. So is a voltage, unless it can only be one cell's: then the first stage
  to reach it counts.
- A step finds its end to 0.01 s, and takes a sample there. Without `for`, it lasts at most a day, or the time to pass
  twice the capacity.
- A step does not taper. If it meets a limit first, it ends with an incident, and the next begins.
- As on a cycler, the model's voltage limits give way to the sentence's. A cell may then go a little past empty or full,
  where each point moves its voltage by a further 0.1 V. A `voltage_range_v` of your own, and the derating, still hold.
"""

import functools
import re
from typing import NamedTuple

from twin.errors import PacktwinError

SHORTEST_PERIOD_S, LONGEST_PERIOD_S = 0.001, 86_400.0
"""Of samples."""

_LONGEST_TEXT = 200
_LARGEST = 1e9
_NUMBER = r"(?:\d+\.?\d*|\.\d+)(?:e[+-]?\d+)?"
_SENTENCE = re.compile(
    r"(?P<verb>\S+)(?: at (?P<value>.+?))?(?: for (?P<duration>.+?))?(?:(?: or)? until ?(?P<sign>[<>])? ?(?P<end>.+?))?"
    r"(?: ?\( ?(?P<period>.+?) period ?\))?\.?",
    re.IGNORECASE,
)
_SECONDS = {"s": 1, "sec": 1, "second": 1, "m": 60, "min": 60, "minute": 60, "h": 3600, "hr": 3600, "hour": 3600}
_SECONDS |= {"day": 86_400, "week": 604_800}
_UNITS = {"a": "A", "c": "C", "v": "V", "w": "W", "ohm": "Ohm"}
_PREFIXES = {"": 1.0, "m": 1e-3, "k": 1e3}
_FORMS = '"Discharge at 1C for 1 hour or until 3 V", "Hold at 4.1 V until C/50" and "Rest for 10 minutes"'


class Amount(NamedTuple):
    """A number of "A", "C", "V", "W" or "Ohm"."""

    size: float
    unit: str


class Sentence(NamedTuple):
    """One step. Currents and powers are positive on charge, and an end's current is a magnitude."""

    demand: Amount
    duration_s: float | None
    end: Amount | None
    rising: bool | None
    """Whether the end is met from below. None if that is to be seen when the step begins."""
    period_s: float | None


@functools.lru_cache(maxsize=1024)
def parse(text: str) -> Sentence:
    """Raises PacktwinError with the part that is not understood."""
    found = _SENTENCE.fullmatch(" ".join(text.split())) if len(text) <= _LONGEST_TEXT else None
    verb = found["verb"].lower() if found else ""
    if not found or verb not in ("charge", "discharge", "hold", "rest") or (verb == "rest") != (not found["value"]):
        raise PacktwinError(f"this sentence is not understood. The forms are {_FORMS}.")
    size, unit = _amount(found["value"]) if found["value"] else (0.0, "A")
    if not (found["duration"] or found["end"]):
        raise PacktwinError('it never ends. Add "for" with a time, or "until" with a voltage or a current.')
    if verb == "hold" and unit != "V":
        raise PacktwinError('"Hold" takes a voltage. For a current or a power, say "Charge" or "Discharge".')
    if verb == "charge" and unit == "Ohm":
        raise PacktwinError("a resistor cannot charge a battery.")
    demand = Amount(-size if verb == "discharge" and unit not in ("V", "Ohm") else size, unit)
    end = _amount(found["end"]) if found["end"] else None
    rising = None if end is None else _rising(verb, demand, end, found["sign"])
    duration_s, period_s = (_seconds(found[part]) if found[part] else None for part in ("duration", "period"))
    if period_s is not None and not SHORTEST_PERIOD_S <= period_s <= LONGEST_PERIOD_S:
        raise PacktwinError(f"a period must be from {SHORTEST_PERIOD_S:g} to {LONGEST_PERIOD_S:g} s.")
    return Sentence(demand, duration_s, end, rising, period_s)


def _rising(verb: str, demand: Amount, end: Amount, sign: str | None) -> bool | None:
    if end.unit not in ("A", "C", "V"):
        raise PacktwinError('"until" takes a voltage or a current.')
    if end.unit == "V" and demand.unit == "V":
        raise PacktwinError("a voltage that is held never reaches another. End it at a current, such as C/50.")
    if end.unit != "V" and demand.unit in ("A", "C"):
        raise PacktwinError('a constant current never reaches another. Follow it with "Hold at … V until …".')
    if sign:
        return sign == ">"
    return end.unit == "V" and {"charge": True, "discharge": False}.get(verb)


def _amount(text: str) -> Amount:
    if share := re.fullmatch(rf"C ?/ ?({_NUMBER})", text, re.IGNORECASE):
        return Amount(1.0 / _positive(share[1], text), "C")
    found = re.fullmatch(rf"({_NUMBER}) ?((?-i:[mk]?))(a|c|v|w|ohm)s?", text, re.IGNORECASE)
    if not found:
        raise PacktwinError(f"{text!r} is not an amount such as 2 A, 200 mA, 0.5C, C/20, 10 W, 4.1 V or 5 Ohm.")
    return Amount(_positive(found[1], text) * _PREFIXES[found[2]], _UNITS[found[3].lower()])


def _seconds(text: str) -> float:
    found = re.fullmatch(rf"({_NUMBER}) ?([a-z]+?)s?", text.lower())
    if not found or found[2] not in _SECONDS or text.lower().endswith("ms"):
        raise PacktwinError(f"{text!r} is not a time in seconds, minutes, hours, days or weeks.")
    return _positive(found[1], text) * _SECONDS[found[2]]


def _positive(number: str, text: str) -> float:
    if not 1 / _LARGEST <= float(number) <= _LARGEST:
        raise PacktwinError(f"{text!r} must be above zero, and at most {_LARGEST:g}.")
    return float(number)
