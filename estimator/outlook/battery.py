"""What the outlook's kernels are told of the battery, and of its estimate."""

from enum import IntEnum
from typing import NamedTuple

import numpy as np

from estimator.records import Record
from estimator.stops import Stops
from twin.arrays import Floats
from twin.kernels import inline
from twin.models.model import Model

_NARROWEST_WINDOW = 0.01  # of the SoC, as a divisor: one stage may be empty while another is full


class Usable(IntEnum):
    """The part of the mean stage's SoC that the pack can use."""

    EMPTY = 0
    FULL = 1
    EMPTY_SD = 2
    FULL_SD = 3
    WEAKEST_CELL = 4
    EXCESS = 5  # the share by which the worst stage resists more than the mean one


ALL_USABLE = np.array([[0.0, 1.0, 0.0, 0.0, 0.0, 0.0]])


class Battery(NamedTuple):
    """A cell of the model, and the owner's stops. Each of those is zero if the owner has named none."""

    energy_wh: Floats
    """In a cell of 1 Ah, at even steps of SoC."""
    lowest_v: float
    highest_v: float
    reserve_soc: float
    min_v: float
    max_v: float


class View(NamedTuple):
    """The estimate from which the outlook looks ahead."""

    soc: float
    """The usable one."""
    soc_sd: float
    capacity_sd: float
    empty: float
    """The mean stage's SoC at which the pack is empty,"""
    span: float
    """and how much of that SoC it can use."""
    excess: float
    """The share by which the worst stage resists more than the mean one."""
    counted: float
    """The usable SoC that has flowed in since the last look."""


NO_STOPS = (0.0, 0.0, 0.0)


def stops_for(model: Model, stops: Stops) -> tuple[float, ...]:
    """The last three fields of a `Battery`. Raises PacktwinError for stops that the model rules out."""
    own = tuple(0.0 if given is None else value for value, given in zip(stops.of_a_cell(model), stops, strict=False))
    return own if any(own) else NO_STOPS


@inline
def span_of(window: Floats) -> float:
    """How much of the mean stage's SoC lies in a row of `Usable`."""
    return float(max(window[Usable.FULL] - window[Usable.EMPTY], _NARROWEST_WINDOW))


@inline
def stored_wh(battery: Battery, outlook: Record, soc: float) -> float:
    """The energy in a cell of 1 Ah, at the mean stage's SoC."""
    energy_wh = battery.energy_wh
    position = soc * (len(energy_wh) - 1)
    left = int(min(position, len(energy_wh) - 2.0)) if position > 0.0 else 0
    return float(outlook["energy"] * (energy_wh[left] + (position - left) * (energy_wh[left + 1] - energy_wh[left])))
