"""The unit of a time since 1970, which its size gives away."""

from datetime import UTC, datetime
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


FIRST_DATE_S, LAST_DATE_S = 1e9, 1e10
"""2001 and 2286, as on the dashboard's page."""


def is_unix_time(time_s: float) -> bool:
    """Whether a time is taken for a date, and not for a logger's own count of seconds."""
    return FIRST_DATE_S < time_s < LAST_DATE_S


def in_words(time_s: float) -> str:
    """A date to the minute, or else a count of seconds."""
    return f"{datetime.fromtimestamp(time_s, UTC):%Y-%m-%d %H:%M} UTC" if is_unix_time(time_s) else f"{time_s:,.0f} s"


def unix_unit(time: float) -> TimeUnit:
    """The unit in which a time falls between 1973 and 5138. A smaller time, or NaN, is in seconds on any clock."""
    finer = (NANOSECONDS, MICROSECONDS, MILLISECONDS)
    return next((unit for unit in finer if time >= MOST_SECONDS * unit.per_second / 1e3), SECONDS)
