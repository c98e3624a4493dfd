"""A battery's measurements over time: `Samples` as an estimator sees them, and a `Log`, which may hold a reference.

Current is positive on charge, and is the mean over the interval that ends at the sample's time. Current and
voltage are the whole battery's. NaN in an optional column means that it was not measured at that sample.
"""

from dataclasses import dataclass, field, fields, replace
from typing import Self

import numpy as np

from twin.arrays import Flags, Floats, Integers
from twin.errors import PacktwinError


@dataclass(frozen=True, eq=False)
class Samples:
    """Columns of one length. `cell_voltages_v` has a row for each sample and a column for each series stage."""

    time_s: Floats
    current_a: Floats
    voltage_v: Floats
    temperature_c: Floats | None = None
    cell_voltages_v: Floats | None = None

    def __post_init__(self) -> None:
        for name, column in self._columns().items():
            try:
                values = np.ascontiguousarray(column, dtype=np.float64)
            except (TypeError, ValueError) as error:
                raise PacktwinError(f"{name} must hold numbers: {error}") from error
            dimensions = 2 if name == "cell_voltages_v" else 1
            if values.ndim != dimensions:
                raise PacktwinError(f"{name} has {values.ndim} dimensions, and needs {dimensions}.")
            if name != "time_s" and len(values) != len(self):
                raise PacktwinError(f"{name} has {len(values)} rows, and time_s has {len(self)}.")
            object.__setattr__(self, name, values)

    def __len__(self) -> int:
        return len(self.time_s)

    def __getitem__(self, rows: slice | Flags | Integers) -> Self:
        return replace(self, **{name: column[rows] for name, column in self._columns().items()})

    @property
    def dt_s(self) -> Floats:
        """The interval that ends at each sample: zero for the first."""
        return np.diff(self.time_s, prepend=self.time_s[:1])

    def _columns(self) -> dict[str, Floats]:
        values = ((column.name, getattr(self, column.name)) for column in fields(self) if column.name != "name")
        return {name: column for name, column in values if column is not None}


@dataclass(frozen=True, eq=False)
class Log(Samples):
    """Samples with the name of their source and, where it is known, the reference state of charge."""

    soc_ref: Floats | None = None
    name: str = field(default="log", kw_only=True)

    def samples(self) -> Samples:
        """The measurements without the reference: all that an estimator may see."""
        return Samples(self.time_s, self.current_a, self.voltage_v, self.temperature_c, self.cell_voltages_v)
