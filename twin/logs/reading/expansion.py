"""The limit on what a compressed file may expand to. It is checked before anything is kept in memory."""

from collections.abc import Iterable

from twin.errors import PacktwinError

_ALWAYS_ALLOWED = 2**25
_NEVER_ALLOWED = 2**30
_MOST_RATIO = 100  # measurements shrink to between a third and a thirtieth


def check_expansion(stored: int, sizes: Iterable[int]) -> None:
    """Refuse `stored` bytes as soon as the `sizes` of their unpacked parts pass the limit."""
    limit = min(_NEVER_ALLOWED, max(_ALWAYS_ALLOWED, _MOST_RATIO * stored))
    total = 0
    for size in sizes:
        total += size
        if total > limit:
            raise PacktwinError(
                f"its {stored:,} bytes expand to more than the limit of {limit // 2**20:,} MB. "
                "If it does hold measurements, unpack it or export them as plain CSV."
            )
