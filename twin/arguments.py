"""Checks of the types that callers of the Python API pass. A wrong one is bad input, like any other."""

import os
from pathlib import Path
from typing import Any

from twin.errors import PacktwinError


def check_type(name: str, value: object, wanted: Any, described: str) -> None:
    """Raises PacktwinError unless the value is of the `wanted` type, or union of types."""
    if not isinstance(value, wanted):
        raise PacktwinError(f"{name} must be {described}, not a {type(value).__name__}.")


def as_path(path: str | os.PathLike[str]) -> Path:
    """The path of a file. Raises PacktwinError for anything else."""
    check_type("the path", path, str | os.PathLike, "text or a Path")
    if not Path(path).name or "\0" in str(path):
        raise PacktwinError(f"{str(path)!r} is not the name of a file.")
    return Path(path)
