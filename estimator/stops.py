"""Where an owner's battery stops."""

from numbers import Real
from typing import NamedTuple

from twin.errors import PacktwinError
from twin.models.model import Model

_POSSIBLE_V = (0.3, 1.5)  # factors on a cell's limits, beyond which a limit cannot be meant

OF_A_FORECAST = ("reserve_soc", "min_v", "max_v")


class Stops(NamedTuple):
    """A reserve from 0 to 1, and the whole battery's voltages. None stands for no wish of the owner's.

    The fields from `min_cell_v` on bound no forecast, and only raise alarms.
    """

    reserve_soc: float | None = None
    min_v: float | None = None
    max_v: float | None = None
    min_cell_v: float | None = None
    max_cell_v: float | None = None
    min_temperature_c: float | None = None
    max_temperature_c: float | None = None
    min_charging_c: float | None = None

    def over(self, usual: "Stops") -> "Stops":
        """These, and the usual ones where these say nothing."""
        return Stops(*(other if own is None else own for own, other in zip(self, usual, strict=True)))

    def of_a_cell(self, model: Model) -> tuple[float, float, float]:
        """The reserve, and a cell's lowest and highest voltage. Raises PacktwinError if the model rules them out."""
        series, own_v, reserve = model.series, model.voltage_range_v, self.reserve_soc
        if not (reserve is None or (isinstance(reserve, Real) and 0 <= reserve <= 1)):
            raise PacktwinError(f"reserve_soc is {reserve!r:.40}, and must be a fraction from 0 to 1.")
        least_v, most_v = (series * factor * volts for factor, volts in zip(_POSSIBLE_V, own_v, strict=True))
        for name, volts in (("min_v", self.min_v), ("max_v", self.max_v)):
            if volts is not None and not (isinstance(volts, Real) and least_v <= volts <= most_v):
                raise PacktwinError(
                    f"{name} is {volts!r:.40}. Give the whole battery's, from {least_v:.4g} to {most_v:.4g} V."
                )
        lowest_v, highest_v = (own if v is None else float(v) / series for own, v in zip(own_v, self[1:3], strict=True))
        if lowest_v >= highest_v:
            raise PacktwinError(
                f"min_v must be below max_v, and they are {lowest_v * series:.4g} and {highest_v * series:.4g} V."
            )
        for name, volts in (("min_cell_v", self.min_cell_v), ("max_cell_v", self.max_cell_v)):
            if volts is not None and not least_v <= volts * series <= most_v:
                raise PacktwinError(
                    f"{name} is {volts:g}. Give one cell's, from {least_v / series:.3g} to {most_v / series:.3g} V."
                )
        return float(reserve or 0.0), lowest_v, highest_v
