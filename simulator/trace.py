"""A stretch of a battery's life as one table, so that cutting and joining it costs one numpy call."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from twin.arrays import Flags, Floats, Integers

TIME, CURRENT, VOLTAGE, TEMPERATURE, TRUE_CURRENT, SOC, CAPACITY, STAGES = range(8)
"""The columns. From STAGES on stand the voltage of each stage, and then the SoC of each."""


@dataclass(frozen=True, eq=False, slots=True)
class SimulatedRows:
    """A row for the end of each step. Sensors replace the time, current, voltages and temperature; the rest is true."""

    table: Floats

    @staticmethod
    def empty(rows: int, series: int) -> "SimulatedRows":
        return SimulatedRows(np.empty((rows, STAGES + 2 * series)))

    @staticmethod
    def joined(traces: Sequence["SimulatedRows"]) -> "SimulatedRows":
        return SimulatedRows(np.concatenate([trace.table for trace in traces]))

    def __len__(self) -> int:
        return len(self.table)

    def __getitem__(self, rows: slice | Flags | Integers) -> "SimulatedRows":
        return SimulatedRows(self.table[rows])

    def column(self, index: int) -> Floats:
        """A view of one of the columns before STAGES."""
        return self.table[:, index]

    @property
    def series(self) -> int:
        return int(self.table.shape[1] - STAGES) // 2

    @property
    def stage_voltages_v(self) -> Floats:
        return self.table[:, STAGES : STAGES + self.series]

    @property
    def stage_soc(self) -> Floats:
        return self.table[:, STAGES + self.series :]
