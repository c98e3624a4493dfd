"""What a checkpoint says of its battery, beside the estimator's state."""

import math
from typing import NamedTuple

from pydantic import BaseModel, ConfigDict

from estimator.stops import Stops
from twin.bus.messages import Info

Span = tuple[float, float]
"""The times of a first and a last sample."""
_MOST_SPANS = 200


def joined(spans: list[Span]) -> tuple[Span, ...]:
    """In order, and with no overlap. Of too many, those that lie closest become one."""
    apart: list[Span] = []
    for first, last in sorted(spans):
        if apart and first <= apart[-1][1]:
            first, last = apart[-1][0], max(last, apart.pop()[1])
        apart.append((first, last))
    while len(apart) > _MOST_SPANS:
        place = min(range(1, len(apart)), key=lambda later: apart[later][0] - apart[later - 1][1])
        apart[place - 1 : place + 1] = [(apart[place - 1][0], apart[place][1])]
    return tuple(apart)


class Odometer(NamedTuple):
    """How far a battery has come. Unlike an estimator's tally, it runs on when the estimate starts again."""

    time_s: float = math.nan
    charge_ah: float = 0.0
    samples: int = 0


class Label(BaseModel):
    """A checkpoint that was made without one has only its `lineage`, which is then its model's identity."""

    model_config = ConfigDict(frozen=True, extra="ignore")

    lineage: str
    learn: bool = False
    series: int | None = None
    info: Info | None = None
    """The last `info` that gave the battery a model."""
    stops: Stops = Stops()
    """Those in force, which are not that `info`'s if its own were impossible."""
    odometer: Odometer = Odometer()
    own_samples: int = 0
    """Of the odometer's samples, those that were estimated with this model."""
    syncs: tuple[str, ...] = ()
    """The ids of the latest `sync` messages that were obeyed."""
    time_unit: str = "seconds"
    saved_at_s: float = 0.0
    """Since 1970, but never before the checkpoint that it follows: a small computer may start with a wrong clock."""
    imported: tuple[Span, ...] | None = None
    """The past logs that it has learned from."""
    live_from_s: float | None = None
    """If its clock began with an import: the time of the first sample after that, or infinity before there is one."""

    def is_of(self, info: Info) -> bool:
        """Whether the battery was described in this way, whatever its stops."""
        return self.info is not None and self.info.without_stops() == info.without_stops()
