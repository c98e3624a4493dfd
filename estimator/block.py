"""The working arrays through which samples pass on their way to estimates. They keep nothing between calls."""

import copy
import math
import threading

import numpy as np

from estimator.events import Note
from estimator.filters.base import Input, Output
from estimator.intake.screening import Sample, Step, most_rows
from estimator.outlook.report import Usable


class Block:
    """Room for so many samples."""

    __slots__ = ("notes", "outputs", "rows", "samples", "steps", "windows")

    def __init__(self, samples: int) -> None:
        self.samples = np.full((samples, len(Sample)), math.nan)
        self.rows = np.empty((most_rows(samples), len(Input)))
        self.outputs = np.empty((len(self.rows), len(Output)))
        self.steps = np.zeros((samples, len(Step)))
        self.windows = np.empty((samples, len(Usable)))
        self.notes = np.zeros((samples, len(Note)))

    def head(self, samples: int) -> "Block":
        """The same memory, for the first so many samples."""
        head = copy.copy(self)
        head.samples, head.steps = self.samples[:samples], self.steps[:samples]
        head.windows, head.notes = self.windows[:samples], self.notes[:samples]
        return head

    def tail(self, samples: int, rows: int) -> "Block":
        """The same memory, after so many samples and their rows."""
        tail = copy.copy(self)
        tail.samples, tail.steps = self.samples[samples:], self.steps[samples:]
        tail.windows, tail.notes = self.windows[samples:], self.notes[samples:]
        tail.rows, tail.outputs = self.rows[rows:], self.outputs[rows:]
        tail.steps[:, Step.ROWS] -= rows
        return tail


class _Single(threading.local):
    def __init__(self) -> None:
        self.block = Block(1)


SINGLE = _Single()
"""Its `block` has room for one sample, and serves every estimator of the thread that reads it."""
