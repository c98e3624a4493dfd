"""The interface that every filter offers.

A filter sees one cell: a C-rate and a voltage per series stage. It takes rows of `Input` and fills rows of
`Output`, and gives the same results however the rows are split over calls. In a row of input,

- a NaN voltage means: count the charge, and make no correction;
- a NaN current means a gap: nothing is known about this interval, so the interval of the SoC widens;
- a NaN temperature means that none is measured.
"""

from abc import ABC, abstractmethod
from enum import IntEnum
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from twin.arrays import Floats
from twin.errors import PacktwinError
from twin.model import Model

State = dict[str, NDArray[Any]]


class Input(IntEnum):
    """The columns that a filter reads."""

    DT_S = 0
    C_RATE = 1
    VOLTAGE_V = 2
    TEMPERATURE_C = 3


class Output(IntEnum):
    """The columns that a filter writes. One that it does not estimate gets its neutral value."""

    SOC = 0
    SOC_LOW = 1  # the 5 % point
    SOC_HIGH = 2  # the 95 % point
    REGIME = 3  # the likeliest, from 0
    CAPACITY = 4  # over the model's
    RESISTANCE = 5  # over the model's
    OFFSET = 6  # what the current sensor reads too high, as a C-rate
    RESIDUAL_V = 7  # measured less the model's voltage at the estimate; NaN without a voltage
    NOISE_V = 8  # the standard deviation that the model expects of that residual
    OUTSIDE = 9  # 1 where the temperature or the SoC is outside what the model was fitted on


class Filter(ABC):
    """One battery's running estimate."""

    kinds: ClassVar[tuple[str, ...]]
    """The kinds of model that the filter suits."""
    default_particles: ClassVar[int] = 0
    """Zero for a filter without particles."""
    fewest_particles: ClassVar[int] = 0
    """The fewest with which it still works well. An overloaded node goes no lower."""

    def __init__(self, model: Model, *, initial_soc: float | None, particles: int, seed: int) -> None:
        """Start from `initial_soc`, or knowing nothing if that is None."""
        self.model = model
        self.particles = particles

    @abstractmethod
    def run(self, inputs: Floats, outputs: Floats) -> None:
        """Take the next samples. Both arrays are C-contiguous and have a row for each."""

    @abstractmethod
    def state(self) -> State:
        """The live arrays that hold all that the filter has learned, its random stream included."""

    def restore(self, state: State) -> None:
        """Go on from the `state` of a filter with this model and particle count. Raises PacktwinError if it is not."""
        live = self.state()
        for name, array in live.items():
            saved = state.get(name)
            if saved is None or saved.shape != array.shape or not np.isfinite(saved).all():
                raise PacktwinError(f"the saved {name} does not fit this filter.")
        for name, array in live.items():
            array[...] = state[name]

    def set_particles(self, particles: int) -> None:
        """Go on with another number of particles. A filter without any ignores this."""
        if self.default_particles:
            raise NotImplementedError

    @abstractmethod
    def adopt(self, model: Model) -> None:
        """Go on with another model of the same kind, keeping the state of charge and its uncertainty."""
