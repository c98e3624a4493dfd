"""Text files as people save them: in any usual encoding, with any line ends. TOML checked against a model."""

import codecs
import re
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any, TypeVar

from pydantic import BaseModel, ValidationError

from twin.errors import PacktwinError
from twin.text.encoding import detect_encoding
from twin.text.spelling import key_advice

_Model = TypeVar("_Model", bound=BaseModel)

MAX_TEXT_BYTES = 64 * 2**20
"""Settings, models and CAN databases are far smaller. Anything larger is the wrong file."""

# Python's parser needs memory for the square of a key's parts. This allows one key of 300, or thousands of 4.
_MOST_SQUARED_PARTS = 100_000
_DOTTED_KEY = re.compile(r"""(?:\.[ \t]*+(?:[\w-]++|"(?:[^"\\\n]|\\.)*+"|'[^'\n]*+')[ \t]*+){3,}+""")


def read_text(path: Path | str) -> str:
    """The text of a small file, with no byte-order mark and with `\\n` for every line end."""
    return _decoded(path)[0]


def read_password(path: Path) -> str:
    """The first line of a file."""
    lines = read_text(path).splitlines()
    if not lines or not lines[0]:
        raise PacktwinError(f"{path}: the first line must hold the password, and it is empty.")
    return lines[0]


def _decoded(path: Path | str) -> tuple[str, str]:
    """The text, and the encoding that it was taken to be in."""
    try:
        with Path(path).open("rb") as file:
            content = file.read(MAX_TEXT_BYTES + 1)
    except OSError as error:
        raise PacktwinError(f"{path}: {error.strerror or error}.") from error
    if len(content) > MAX_TEXT_BYTES:
        raise PacktwinError(f"{path}: larger than the limit of {MAX_TEXT_BYTES // 2**20} MB. Is it the right file?")
    encoding = detect_encoding(content)
    try:
        text = codecs.decode(content, encoding)
    except UnicodeError as error:
        raise PacktwinError(f"{path}: not text, or cut short ({error}). Save it as UTF-8.") from error
    return text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n"), encoding


def read_toml(path: Path | str, model: type[_Model]) -> _Model:
    """A TOML file as an instance of `model`. A key that the model lacks is refused, with the nearest right one."""
    text, encoding = _decoded(path)
    _check_keys(text, path)
    try:
        document = tomllib.loads(text)
    except ValueError as error:  # bad syntax, or a number of thousands of digits
        # The line is shown with its escapes, as the cause is often an invisible or typographic character.
        line = re.search(r"at line (\d+)", str(error))
        shown = " The line is " + ascii(text.split("\n")[int(line[1]) - 1][:80]) + "." if line else ""
        raise PacktwinError(f"{path}: not valid TOML: {error}.{shown}") from error
    except RecursionError as error:
        raise PacktwinError(f"{path}: not valid TOML: it is nested too deeply.") from error
    if not encoding.startswith("utf") and (guessed := re.search(r"[^\x00-\x7f]+", repr(document))):
        # A legacy code page cannot be told from the others, and a name read in the wrong one is another name.
        raise PacktwinError(f"{path}: not UTF-8, so {guessed[0]!r} may be misread. Save the file as UTF-8.")
    return check_table(document, model, str(path))


def _check_keys(text: str, path: Path | str) -> None:
    cost = 0
    for key in _DOTTED_KEY.finditer(text):
        cost += key[0].count(".") ** 2
        if cost > _MOST_SQUARED_PARTS:
            line = text.count("\n", 0, key.start()) + 1
            raise PacktwinError(
                f"{path}: by line {line} its keys have too many dots for settings. Is it the right file?"
            )


def check_table(document: Mapping[str, Any], model: type[_Model], place: str) -> _Model:
    """Settings as an instance of `model`. An error begins with `place`."""
    try:
        return model.model_validate(document, extra="forbid")
    except ValidationError as error:
        # A misspelt key is also a missing one, and the misspelling is the more useful of the two to hear of.
        faults = sorted(error.errors(), key=lambda fault: fault["type"] != "extra_forbidden")
        raise PacktwinError(f"{place}: {_explain(dict(faults[0]), model)}") from error


def _explain(fault: dict[str, Any], model: type[BaseModel]) -> str:
    location = fault["loc"]
    place = "".join(f"[{part + 1}]" if isinstance(part, int) else f".{part}" for part in location).lstrip(".")
    if fault["type"] == "extra_forbidden":
        return f'unknown key "{place}". {key_advice(str(location[-1]), _keys_at(model, location[:-1]))}'
    if fault["type"] == "missing":
        return f'the key "{place}" is missing.'
    cause = fault["msg"].removeprefix("Value error, ").rstrip(".")
    if not place:
        return f"{cause}."
    found = "" if isinstance(fault["input"], dict | list) else f" = {fault['input']!r:.60}"
    return f"{place}{found}: {cause}."


def _keys_at(model: type[BaseModel], location: tuple[int | str, ...]) -> list[str]:
    """The keys of the table that a validation error's location leads to."""
    tables = [model]
    for part in location:
        fields = [
            field for table in tables for name, field in table.model_fields.items() if part in (name, field.alias)
        ]
        # A part that is no field is a list's index, a dictionary's key or a union's tag: the tables stay the same.
        tables = [table for field in fields for table in _models_in(field.annotation)] or tables
    return list(dict.fromkeys(field.alias or name for table in tables for name, field in table.model_fields.items()))


def _models_in(annotation: Any) -> list[type[BaseModel]]:
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        return [annotation]
    return [model for argument in getattr(annotation, "__args__", ()) for model in _models_in(argument)]
