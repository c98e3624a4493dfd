"""What goes to a refit and what comes back. Both can be pickled, and neither needs scipy."""

from dataclasses import dataclass

from estimator.filters.circuit.filter import Correction
from estimator.records import Records
from twin.arrays import Floats
from twin.models.circuit import CircuitModel

MEASURED_EMPTY_SD = 0.025
"""An empty that is this sure, with a full, measures the capacity."""


@dataclass(frozen=True, eq=False)
class Request:
    """A copy of a battery's history, with the model that it started from and the one in use."""

    family: CircuitModel
    model: CircuitModel
    recent: Records
    rare: Records
    first_row: int
    """The number of the first recent row, counted over the battery's life."""
    full_seen: bool
    empty_soc: float
    empty_sd: float
    """Zero if empty has not been seen."""


@dataclass(frozen=True, eq=False)
class Refit:
    """What a refit found. A history that teaches nothing gives no labels, and one that teaches too little no model."""

    first_row: int
    soc: Floats | None = None
    fade: Floats | None = None
    correction: Correction | None = None
    model: CircuitModel | None = None
