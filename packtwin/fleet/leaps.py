"""An estimate whose time leaps ahead is kept out of the curves until the next one bears it out."""

import time

from packtwin.fleet.payloads import Fields
from twin.logs.unix_time import is_unix_time

_LEAP_S = 86_400.0  # beyond the time that has passed here
_YEAR_S = 366 * 86_400.0


class Leaps:
    """One battery's. A single wild time stamp would otherwise stay in its history for good."""

    def __init__(self, time_s: float | None = None, heard_s: float = 0.0) -> None:
        self._time_s, self._heard_s = time_s, heard_s
        self._held: tuple[float, Fields] | None = None

    def admit(self, time_s: float, fields: Fields, now_s: float) -> list[tuple[float, Fields]]:
        """The estimates that can be believed now that this one has come, in order."""
        held, self._held = self._held, None
        believed = [held] if held and time_s > held[0] else []
        if believed:
            self._time_s, self._heard_s = believed[0][0], now_s
        # Nothing is a leap that lies before today, but for an uptime that gains a year.
        since_s = time_s - (time.time() if self._time_s is None else self._time_s + now_s - self._heard_s)
        is_future = time_s > time.time() + _LEAP_S
        if since_s > _LEAP_S if is_future else (since_s > _YEAR_S and not is_unix_time(time_s)):
            self._held = time_s, fields
            return believed
        self._time_s, self._heard_s = time_s, now_s
        return [*believed, (time_s, fields)]
