"""Checks passwords against a file made by `mosquitto_passwd`, so that both brokers take the same file."""

import base64
import hashlib
import hmac
import re
from pathlib import Path

from twin.errors import PacktwinError
from twin.text.user_text import read_text

_BASE64 = r"(?:[A-Za-z0-9+/]{4})*(?:[A-Za-z0-9+/]{2}==|[A-Za-z0-9+/]{3}=)?"
_ENTRY = re.compile(rf"([^:]+):\$7\$([1-9][0-9]{{0,6}})\$({_BASE64})\$({_BASE64})")


class Passwords:
    """Users with PBKDF2-SHA512 hashes, as Mosquitto 2.0 writes them. Raises PacktwinError for any other line."""

    def __init__(self, path: Path) -> None:
        self._users: dict[str, tuple[int, bytes, bytes]] = {}
        for number, line in enumerate(map(str.strip, read_text(path).splitlines()), start=1):
            if entry := _ENTRY.fullmatch(line):
                self._users[entry[1]] = int(entry[2]), base64.b64decode(entry[3]), base64.b64decode(entry[4])
            elif line and not line.startswith("#"):
                raise PacktwinError(
                    f"{path}, line {number}: not a user with a hashed password. "
                    "Write it with `mosquitto_passwd -H sha512-pbkdf2`."
                )

    def accepts(self, user: str | None, password: str | None) -> bool:
        """Whether this is the user's password."""
        if user is None or password is None or user not in self._users:
            return False
        rounds, salt, digest = self._users[user]
        return hmac.compare_digest(hashlib.pbkdf2_hmac("sha512", password.encode(), salt, rounds), digest)
