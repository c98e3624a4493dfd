"""Patterns for the names of columns: `*` is any text, `#` any number, and `|` stands between alternatives."""

import fnmatch
import functools
import re
import unicodedata

_NUMBER = re.compile(r"\d+")


def fits_pattern(name: str, pattern: str) -> bool:
    """Whether a whole name fits, whatever its case, spaces and underscores. Brackets stand for themselves."""
    name = _bare(name)
    return any(
        fnmatch.fnmatchcase(_NUMBER.sub("#", name) if "#" in alternative else name, alternative)
        for alternative in _bare(pattern).replace("[", "[[]").split("|")
    )


@functools.lru_cache(maxsize=4096)
def _bare(text: str) -> str:
    return re.sub(r"[\s_]", "", unicodedata.normalize("NFKC", text).lower())
