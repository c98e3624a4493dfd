"""Whether to take the short cuts through a library's private members, or to use it as it comes."""

import os


def takes_short_cuts(version: str, tested: tuple[str, ...]) -> bool:
    """Only on the minor versions on which they were tested, and never with PACKTWIN_STOCK=1."""
    return os.environ.get("PACKTWIN_STOCK", "") in ("", "0") and ".".join(version.split(".")[:2]) in tested
