"""A column's name, taken apart into words and a unit."""

import functools
import re
from dataclasses import dataclass

from twin.logs.reading import units, vocabulary

_BRACKETS = re.compile(r"[\[({]([^\[\](){}]*)[\])}]")
_TOKEN = re.compile(r"[0-9]{1,9}|[^\W\d_]+")
_CAMEL_CASE = re.compile(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+")
_KNOWN = vocabulary.KNOWN | units.SPELLINGS | {"i", "u"}
LONGEST_NAME = 200

_PHRASES = {
    re.compile(r"(?i)state[ _-]?of[ _-]?charge"): " soc ",
    re.compile(r"(?i)\bewe-ece\b"): "ecell",  # BioLogic: working less counter electrode
    re.compile(r"(?i)\bper cent\b"): "percent",
    re.compile(r"(?i)(?<![a-z])(m?)amp(?:ere)?[ _-]?(?:hours?|hrs?)(?![a-z])"): r" \1ah ",
    re.compile(r"(?<![A-Za-z])([mM]?) ?A\.?[hH]\b"): r" \1ah",
    # A difference of temperatures, with its delta in whatever code page.
    re.compile(r"(?<!\w)[?\x80-\u2fff\ufffd]{1,3}T(?![A-Za-z0-9])"): " delta t ",
    re.compile(r"(?<=[/#_ ])[^\x00-\x7f]{1,3}(?=[CFcf]$)"): "",  # a degree sign, in whatever code page
}


@dataclass(frozen=True)
class Heading:
    """`unit` is the text that stands in brackets or in a row of units, whether or not it is a known unit."""

    index: int
    name: str
    words: tuple[str, ...]
    unit: str | None


def parse_heading(index: int, name: str, unit_below: str = "", device: str = "") -> Heading:
    """Take a name apart. `unit_below` is the column's cell in a row of units, and `device` that in a row above."""
    name = " ".join(name.replace("\ufeff", "").split())
    words, unit = _words_and_unit(name[:LONGEST_NAME])
    if re.search(r"[^\W\d_]|%", unit_below):
        unit = unit_below.strip()
    return Heading(index, f"{device}: {name}" if device else name, words, unit)


@functools.lru_cache(maxsize=4096)
def _words_and_unit(name: str) -> tuple[tuple[str, ...], str | None]:
    text = units.simplified(name)
    for phrase, replacement in _PHRASES.items():
        text = phrase.sub(replacement, text)
    unit = None
    for bracket in _BRACKETS.finditer(text):
        inside = bracket[1].strip()
        if units.is_unit(inside):
            unit = inside
        elif all(word in vocabulary.KNOWN or word.isdigit() for word in _words(inside)):
            continue
        else:
            unit = unit or inside
        text = text.replace(bracket[0], " ")
    return _words(text), unit


def _words(text: str) -> tuple[str, ...]:
    words: list[str] = []
    for token in _TOKEN.findall(text):
        parts = [token] if _segments(token.lower()) or not token.isascii() else _CAMEL_CASE.findall(token)
        for part in parts:
            words += _segments(part.lower()) or [part.lower()]
    return tuple(words)


def _segments(token: str) -> list[str] | None:
    """Known words that run together, as in "STEPTIME" and "vbat": the fewest that spell the token."""
    if token in _KNOWN or token.isdigit():
        return [token]
    fewest: dict[int, list[str]] = {0: []}
    for end in range(1, len(token) + 1):
        ways = [[*words, token[start:end]] for start, words in fewest.items() if token[start:end] in _KNOWN]
        if ways:
            fewest[end] = min(ways, key=len)
    words = fewest.get(len(token))
    if words is None:
        return None
    # Short words spell almost anything by chance.
    short = sum(len(word) < 3 and word.isascii() for word in words)
    return words if short <= 1 else None
