"""The unit of a time since 1970, which its size gives away."""

from typing import NamedTuple


class TimeUnit(NamedTuple):
    """Divide a time by `per_second` to have it in seconds."""

    name: str
    per_second: float


SECONDS, MILLISECONDS = TimeUnit("seconds", 1.0), TimeUnit("milliseconds", 1e3)
MICROSECONDS, NANOSECONDS = TimeUnit("microseconds", 1e6), TimeUnit("nanoseconds", 1e9)
UNITS = {unit.name: unit for unit in (SECONDS, MILLISECONDS, MICROSECONDS, NANOSECONDS)}

MOST_SECONDS = 1e11
"""As seconds, this is the year 5138. As milliseconds, it is 1973."""


def unix_unit(time: float) -> TimeUnit:
    """The unit in which a time falls between 1973 and 5138. A smaller time, or NaN, is in seconds on any clock."""
    finer = (NANOSECONDS, MICROSECONDS, MILLISECONDS)
    return next((unit for unit in finer if time >= MOST_SECONDS * unit.per_second / 1e3), SECONDS)
