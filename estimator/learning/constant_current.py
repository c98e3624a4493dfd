"""Tests at constant current, from a cycler or digitised from a datasheet, as against logs of a battery in use.

- A test may last for days, needs no rest before it, and may have as few as 8 unevenly spaced points.
- A slow test is counted from where it is seen to be full, or else from `--initial-soc`.
- A test that passes over 80 % of the capacity needs no `--initial-soc`, and ignores one that cannot be right for it. A
  discharge then starts full and a charge empty, so both can be given together.
- One rate alone is fitted only if the rest before it was logged. The whole resistance is then guessed from the first
  fall.

Such tests show the whole resistance, but hardly how fast it builds up. Where they cannot tell, `fit` splits it as in
the bundled models, with 38 % instant, and gives the model the larger errors that a drive will bring. The report says
so.

A datasheet gives the air's temperature, and a cell at a high rate is warmer. That warming is learned as a lower
resistance, and there are no thermal constants. Without `capacity_ah`, the capacity is that of the deepest curve.
"""

import numpy as np
from scipy.interpolate import PchipInterpolator

from estimator.learning.task import Trace
from twin.arrays import Flags, Floats

_STEP_SHARE = 0.05  # of the largest current: a smaller change from one sample to the next is noise, or a taper
_MOST_STEPS = 8  # a charge and a discharge, with their rests, twice
_LEVEL_WITHIN, _LEVEL_SHARE = 0.1, 0.75  # between steps, the current keeps this near one level for this share of it
_UNCLEAR_SHARE = 0.003  # of the voltage: the error of a point that was read off a plot
_MOST_POINTS = 200  # a test with more came from a logger
_SPARSE_SOC, _FILLED_SOC = 0.005, 0.001  # samples that lie further apart than the first are filled in to the second


def is_constant_current(current: Floats) -> bool:
    """Whether a current, in any unit, flows at a few levels. A charge may end in a taper."""
    if not current.any() or len(steps := np.flatnonzero(_steps(current))) > _MOST_STEPS:
        return False
    level = np.concatenate([np.full(len(part), _level(part)) for part in np.split(current, steps)])
    kept = np.abs(np.abs(current) - level) <= _LEVEL_WITHIN * level
    return bool(np.abs(current[kept]).sum() >= _LEVEL_SHARE * np.abs(current).sum())


def under_load(current: Floats) -> Flags:
    """The samples of such a test that are not at rest."""
    return np.asarray(np.abs(current) > _STEP_SHARE * np.abs(current).max())


def carries_on(current: Floats, voltage_v: Floats) -> Flags:
    """The samples of such a test to which its current has flowed without a break, however long the step.

    A logger that fell silent may have been paused with its test, so there the voltage must clearly have moved on. On
    a curve of few points it need only not have moved back.
    """
    moved = np.sign(current) * np.diff(voltage_v, prepend=voltage_v[0]) / np.abs(voltage_v).max()
    least = _UNCLEAR_SHARE if len(current) > _MOST_POINTS else -_UNCLEAR_SHARE
    flows: Flags = under_load(current) & ~_steps(current) & (moved > least)
    return flows


def filled_in(trace: Trace) -> Trace:
    """A test of few points, with samples along a smooth curve through them. Any other trace is returned as it is.

    The step after a change of current, or after the start, stays whole: nothing says how the voltage fell within it.
    """
    if not is_constant_current(trace.c_rate):
        return trace
    charge = np.abs(trace.c_rate) * trace.dt_s / 3600.0
    sparse = (charge > _SPARSE_SOC) & ~_steps(trace.c_rate) & (np.cumsum(trace.dt_s) > trace.dt_s)
    if not sparse.any():
        return trace
    parts = np.where(sparse, np.ceil(charge / _FILLED_SOC), 1).astype(np.int64)
    known, places = np.cumsum(parts) - 1, np.arange(parts.sum())
    dt_s = np.repeat(trace.dt_s / parts, parts)
    time_s = np.cumsum(dt_s) + 1e-6 * places  # a logger may write one time twice
    voltage_v = PchipInterpolator(time_s[known], trace.voltage_v)(time_s)
    temperature_c, soc = (np.interp(places, known, column) for column in (trace.temperature_c, trace.soc))
    return Trace(trace.name, dt_s, np.repeat(trace.c_rate, parts), voltage_v, temperature_c, soc)


def _level(current: Floats) -> float:
    """The median magnitude, by charge. A long taper does not move it."""
    sizes = np.sort(np.abs(current))
    return float(sizes[np.searchsorted(np.cumsum(sizes), sizes.sum() / 2)])


def _steps(current: Floats) -> Flags:
    return np.asarray(np.abs(np.diff(current, prepend=current[0])) > _STEP_SHARE * np.abs(current).max())
