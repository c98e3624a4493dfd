"""The interface that every filter offers.

A filter sees one cell: a C-rate and a voltage per series stage. It takes rows of `Input` and fills rows of
`Output`, and gives the same results however the rows are split over calls. In a row of input,

- a NaN voltage means: count the charge, and make no correction;
- a NaN current means a gap: nothing is known about this interval, so the interval of the SoC widens;
- a NaN temperature means that none is measured.
"""

import copy
from abc import ABC, abstractmethod
from enum import IntEnum
from typing import ClassVar

import numpy as np

from estimator.records import State, take
from twin.arrays import Floats
from twin.errors import PacktwinError
from twin.models.model import Model


class Input(IntEnum):
    """The columns that a filter reads."""

    DT_S = 0
    C_RATE = 1
    VOLTAGE_V = 2
    TEMPERATURE_C = 3
    STUCK = 4  # 1 while the voltage's steps show that the current's reading is stuck. It may be left out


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
    CAPACITY_SD = 10  # as a share of the capacity; NaN if it is not known
    SHIFT = 11  # from the SoC to the battery's place on the model's curve
    END_SOC = 12  # the SoC that full or empty has shown at this sample, or NaN
    END_SD = 13
    CAPACITY_SOURCE = 14  # RATED, CURVE or ENDS, of `estimator.results`
    CAPACITY_LOW = 15  # the 5 % point, over the model's capacity; NaN to leave the interval to CAPACITY_SD
    CAPACITY_HIGH = 16  # the 95 % point
    OFFSET_SD = 17
    DRAIN = 18  # the C-rate that flows while the sensor shows none
    DRAIN_SD = 19
    REVERSED = 20  # the chance that the current's sign is wrong,
    BLIND = 21  # and that a reading which stands still says nothing
    SWAPPED = 22  # 1 at the sample where another pack is recognised
    GAINED = 23  # the SoC of a charge that was not logged, at the sample where it is recognised
    LEARNED = 24  # 1 at the sample from which the model counts as the battery's own
    ENERGY = 25  # down to empty, over what the model's curve gives
    SLOW = 26  # a further factor on the slow branches,
    LAG = 27  # one on the lead of the surface SoC,
    LOW = 28  # and the resistance at empty over the present one, beyond what the model's tables say
    EMPTY_PLACE = 29  # where a SoC of zero lies on the model's curve
    RESISTANCE_SD = 30  # of its logarithm


class Filter(ABC):
    """One battery's running estimate."""

    kinds: ClassVar[tuple[str, ...]]
    """The kinds of model that the filter suits."""
    default_particles: ClassVar[int] = 0
    """Zero for a filter without particles."""
    fewest_particles: ClassVar[int] = 0
    """The fewest with which it still works well. An overloaded node goes no lower."""
    corrects_each_sample: ClassVar[bool] = True
    """If so, leaving out voltages saves time."""
    explains_faults: ClassVar[bool] = False
    """If so, it allows for a reversed or stuck current itself, and writes the outputs from OFFSET_SD on."""
    takes_soc: ClassVar[bool] = False
    """If so, it has `set_soc`. Any other filter is started afresh when it is told the SoC."""

    def __init__(self, model: Model, *, initial_soc: float | None, particles: int, seed: int) -> None:
        """Start from `initial_soc`, or knowing nothing if that is None."""
        self.model = model
        self.particles = particles

    @classmethod
    def usual_particles(cls, model: Model) -> int:
        """The number of particles for this model, unless another is asked for."""
        return cls.default_particles

    @abstractmethod
    def run(self, inputs: Floats, outputs: Floats) -> None:
        """Take the next samples. Both arrays are C-contiguous and have a row for each."""

    def set_soc(self, soc: float, deviation: float) -> None:
        """Forget the SoC, and take this one with a standard deviation. All else that was learned is kept."""
        raise NotImplementedError

    def copy(self) -> "Filter":
        """A filter that goes on as this one would, and leaves this one as it is."""
        return copy.deepcopy(self, {id(self.model): self.model})

    @abstractmethod
    def state(self) -> State:
        """The arrays that hold all that the filter has learned, its random stream included. They may be live."""

    def restore(self, state: State) -> None:
        """Go on from the `state` of a filter with this model and particle count. Raises PacktwinError if it is not."""
        live = self.state()
        for name, array in live.items():
            saved = state.get(name)
            if saved is None or saved.shape != array.shape or not np.isfinite(saved).all():
                raise PacktwinError(f"the saved {name} does not fit this filter.")
        for name, array in live.items():
            take(name, array, state[name])

    def inherit(self, state: State, capacity_ratio: float) -> None:
        """Keep what still applies of a `state` from another model, whose capacity was this one's over the ratio.

        Raises PacktwinError if the filter cannot read it.
        """
        self.restore(state)
        self.adopt(self.model)

    def resistance_ohm(self) -> float | None:
        """The whole battery's, to 10 s at C/2, half full and at 20 °C. None if the filter has not measured it."""
        return None

    def set_particles(self, particles: int) -> None:
        """Go on with another number of particles. A filter without any ignores this."""
        if self.default_particles:
            raise NotImplementedError

    @abstractmethod
    def adopt(self, model: Model) -> None:
        """Go on with another model of the same kind, keeping the state of charge and its uncertainty."""
