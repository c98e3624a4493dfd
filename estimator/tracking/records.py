"""Kernels keep their state in numpy records: the fields have names, and the whole is one array to save."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Records = NDArray[np.void]
Record = Any
"""One element of `Records`, whose fields are read by name."""


def as_numbers(records: Records) -> NDArray[Any]:
    """The same memory as a plain array, for a checkpoint. Every field must have the type of the first."""
    return records.view(records.dtype[0].base)
