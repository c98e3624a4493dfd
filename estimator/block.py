"""The working arrays through which samples pass on their way to estimates. They keep nothing between calls."""

import copy
import functools
import math
import threading

import numpy as np

from estimator.events import Note
from estimator.filters.base import Input, Output
from estimator.intake.screening import Sample, Step, most_rows
from estimator.outlook.battery import Usable
from estimator.results import Field
from twin.arrays import Floats

_SCRATCH_SAMPLES = 256


class Block:
    """Room for so many samples."""

    __slots__ = ("notes", "outputs", "rows", "samples", "steps", "table", "windows")

    def __init__(self, samples: int) -> None:
        self.samples = np.full((samples, len(Sample)), math.nan)
        self.rows = np.empty((most_rows(samples), len(Input)))
        self.outputs = np.empty((len(self.rows), len(Output)))
        self.steps = np.zeros((samples, len(Step)))
        self.windows = np.empty((samples, len(Usable)))
        self.notes = np.zeros((samples, len(Note)))
        self.table = np.empty((samples, len(Field)))

    def residual_v(self) -> Floats:
        """A cell's voltage less the model's at each sample that the filter has just taken, and NaN at any other."""
        last_rows = self.steps[:, Step.ROWS].astype(int) - 1
        return np.where(self.steps[:, Step.TAKEN], self.outputs[last_rows, Output.RESIDUAL_V], math.nan)

    def head(self, samples: int) -> "Block":
        """The same memory, for the first so many samples."""
        head = copy.copy(self)
        head.samples, head.steps = self.samples[:samples], self.steps[:samples]
        head.windows, head.notes, head.table = self.windows[:samples], self.notes[:samples], self.table[:samples]
        return head


class _Scratch(threading.local):
    def __init__(self) -> None:
        self.head = functools.cache(Block(_SCRATCH_SAMPLES).head)


_SCRATCH = _Scratch()


def scratch_block(samples: int) -> Block:
    """A block that is good until this thread asks for the next. Small ones share their memory, and cost nothing."""
    return _SCRATCH.head(samples) if samples <= _SCRATCH_SAMPLES else Block(samples)
