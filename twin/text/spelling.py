"""Which key a user meant."""

import difflib
from collections.abc import Collection


def nearest_key(key: str, keys: Collection[str]) -> str | None:
    """The one of `keys` that a wrong key is most like, if any is much like it."""
    return next(iter(difflib.get_close_matches(key[:100].lower(), keys, n=1)), None)


def key_advice(key: str, keys: Collection[str]) -> str:
    """A sentence that names the nearest right key, or else all of them."""
    nearest = nearest_key(key, keys)
    return f'Did you mean "{nearest}"?' if nearest else f"The keys here are {', '.join(keys)}."
