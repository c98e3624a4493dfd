"""The SoC's own equation, learned from a reference."""

from collections.abc import Sequence

import numpy as np

from estimator.learning.linear.em import regime_chances
from estimator.learning.linear.guess import Guess
from estimator.learning.linear.priors import GAIN_LIMIT
from estimator.learning.task import Trace
from twin.arrays import Floats
from twin.kernels import kernel
from twin.models.charge import soc_change
from twin.models.linear import GAIN, SOC_VARIANCE

_LONGEST_WINDOW = 600  # samples
_FEWEST_WINDOWS = 30


def counted_steps(trace: Trace) -> Floats:
    """The change in SoC at each sample, by Coulomb counting."""
    return _counted_steps(trace.c_rate, trace.dt_s)


@kernel
def _counted_steps(c_rate: Floats, dt_s: Floats) -> Floats:
    steps = np.empty(len(dt_s))
    for t in range(len(steps)):
        steps[t] = soc_change(c_rate[t], dt_s[t])
    return steps


def with_drift(guess: Guess, traces: Sequence[Trace]) -> Guess:
    """Set each regime's gain, and one SoC variance for them all, from the reference's change over long windows.

    From one sample to the next, a reference shows mostly its own rounding.
    """
    length = int(np.clip(sum(map(len, traces)) // _FEWEST_WINDOWS, 1, _LONGEST_WINDOW))
    windows = []
    for trace in traces:
        counted = counted_steps(trace)
        unexplained = np.diff(trace.soc, prepend=trace.soc[0]) - counted
        by_regime = regime_chances(guess, trace)[1] * counted[:, None]
        columns = np.column_stack([trace.dt_s, unexplained, by_regime])
        windows.append(np.add.reduceat(columns, np.arange(0, len(trace), length)))
    sums = np.vstack(windows)
    sums = sums[sums[:, 0] > 0]
    scaled = sums[:, 1:] / np.sqrt(sums[:, :1])
    unexplained, by_regime = scaled[:, 0], scaled[:, 1:]
    # The ridge holds the gain of a regime that passed little charge near one.
    ridge = (np.mean(unexplained**2) + 1e-16) * (2 / GAIN_LIMIT) ** 2 * np.eye(guess.regimes)
    excess = np.linalg.solve(by_regime.T @ by_regime + ridge, by_regime.T @ unexplained)
    table = guess.table.copy()
    table[:, GAIN], table[:, SOC_VARIANCE] = 1 + excess, np.mean((unexplained - by_regime @ excess) ** 2)
    return guess._replace(table=table)
