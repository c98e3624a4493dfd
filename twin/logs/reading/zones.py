"""Local times as Unix time, through the changes to and from daylight saving."""

from datetime import datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np

from twin.arrays import Floats
from twin.errors import PacktwinError

_STEP_S = 900.0  # clocks are changed only at a full quarter of an hour
_LAST_S = 1e11


def zone_named(name: str) -> ZoneInfo:
    """Raises PacktwinError if there is none."""
    try:
        return ZoneInfo(name)
    except (LookupError, ValueError, OSError, TypeError):
        raise PacktwinError(f"{name!r:.60} is no known time zone. Name one such as Europe/Berlin.") from None


def in_utc(local_s: Floats, zone: ZoneInfo) -> Floats:
    """In the hour that comes twice, the rows after the step back are its second coming."""
    rows = np.flatnonzero((local_s >= 0) & (local_s < _LAST_S))
    quarters, places = np.unique(local_s[rows] // _STEP_S, return_inverse=True)
    moments = [datetime(1970, 1, 1) + timedelta(seconds=_STEP_S * quarter) for quarter in quarters.tolist()]
    first, second = (
        np.array([(zone.utcoffset(moment.replace(fold=fold)) or timedelta()).total_seconds() for moment in moments])
        for fold in (0, 1)
    )
    offsets_s, twice = first[places], np.flatnonzero((first > second)[places])
    for run in np.split(twice, np.flatnonzero(np.diff(twice) > 1) + 1) if len(twice) else ():
        steps_s = np.diff(local_s[rows[run]])
        is_reversed = local_s[rows[0]] > local_s[rows[-1]]
        if len(turns := np.flatnonzero(steps_s > 0 if is_reversed else steps_s < 0)):
            again = run[: turns[0] + 1] if is_reversed else run[turns[0] + 1 :]
            offsets_s[again] = second[places[again]]
    seconds = local_s.copy()
    seconds[rows] -= offsets_s
    return seconds
