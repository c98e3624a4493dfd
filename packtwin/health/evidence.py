"""All that is known of one battery, whether it comes from a log or from a state folder."""

from dataclasses import dataclass, field, fields
from typing import Self

import numpy as np

from packtwin.fleet.payloads import Fields
from packtwin.health.faults import EarlierFault, Fault
from twin.arrays import Flags, Floats

DAY_S = 86_400.0
YEAR_S = 365.25 * DAY_S


@dataclass(frozen=True, eq=False)
class Past:
    """A row for each slot of time that has samples, the oldest first. Most are means, and NaN is not known."""

    time_s: Floats
    """Of the slot's last sample."""
    logged_s: Floats
    """The time that its samples stand for."""
    has_gap: Flags
    is_coarse: Flags
    """Whether it is so long that its means say little of how the battery was used."""
    is_measured: Flags
    """Whether the capacity was more than a guess from the rating."""
    soc: Floats
    bms_soc: Floats
    current_a: Floats
    voltage_v: Floats
    temperature_c: Floats
    capacity_ah: Floats
    capacity_low_ah: Floats
    capacity_high_ah: Floats
    resistance_ohm: Floats

    def __len__(self) -> int:
        return len(self.time_s)

    def __getitem__(self, rows: slice | Flags) -> Self:
        return type(self)(*(getattr(self, column.name)[rows] for column in fields(self)))

    def periods(self, count: int) -> list[Self]:
        """Its span in so many equal parts, without those that have no slot."""
        if not len(self):
            return []
        edges = np.searchsorted(self.time_s, np.linspace(self.time_s[0], self.time_s[-1], count + 1)[1:-1]).tolist()
        return [self[first:end] for first, end in zip([0, *edges], [*edges, len(self)], strict=True) if first < end]


MEANS = tuple(column.name for column in fields(Past))[5:]
"""The columns that are means of the `soc` message's fields of the same name."""


@dataclass(frozen=True, eq=False)
class Evidence:
    """`latest` and `cells` have the fields of the last `soc` and `cells` messages. Anyone may have published those."""

    id: str
    group: str | None
    latest: Fields
    past: Past
    cells: Fields | None = None
    faults: list[Fault] = field(default_factory=list)
    earlier_faults: list[EarlierFault] = field(default_factory=list)
    silent_s: float | None = None
    """Of a live battery, the time since a node last answered it."""


def median(values: Floats) -> float | None:
    """Of the values that are known, if any is."""
    known = values[np.isfinite(values)]
    return float(np.median(known)) if len(known) else None
