"""Timing profiles. A profile is a sample period, and the deadline for an answer equals it."""

import re

from twin.errors import PacktwinError

DEFAULT_PROFILE = "bms-100ms"
PROFILES = {"bms-10ms": 0.01, "bms-100ms": 0.1, "bms-1s": 1.0, "telematics-5s": 5.0}
"""Periods in seconds: three task cycles of foxBMS 2, and OVMS while driving."""

_SHORTEST_S, _LONGEST_S = 0.001, 86_400.0


def period_s(profile: str) -> float:
    """The period of a named profile, or of the user's own, such as "250ms" or "30s". Raises PacktwinError otherwise."""
    if profile in PROFILES:
        return PROFILES[profile]
    if own := re.fullmatch(r"([0-9]{1,8}(?:\.[0-9]{1,6})?) ?(ms|s)", profile):
        period = float(own[1]) / (1000 if own[2] == "ms" else 1)
        if _SHORTEST_S <= period <= _LONGEST_S:
            return period
    raise PacktwinError(
        f"{profile[:40]!r} is not a profile. Use {', '.join(PROFILES)}, or a period from 1ms to 86400s, such as 250ms."
    )
