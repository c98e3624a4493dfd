"""A log for tests that compare two ways to one estimate, and so need no truth."""

import numpy as np

from twin.logs.log import Log


def house(series=4, count=240, *, cells=False):
    """A 100 Ah LFP battery under a small, changing load."""
    time_s = 5.0 * np.arange(count)
    current_a = -20 + 10 * np.sin(time_s / 40)
    cell_v = 3.31 + 0.001 * current_a - 5e-6 * time_s
    cells_v = np.repeat(cell_v[:, None], series, axis=1) if cells else None
    return Log(time_s, current_a, series * cell_v, None, cells_v, 0.7 + np.cumsum(current_a) * 5 / 360_000)
