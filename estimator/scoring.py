"""How well a filter does on logs with a reference, under the conditions that users meet.

known  from the first sample, told the true start, with the log's own sensors
cold   joined at 0, 25 and 50 % of each log, told nothing
field  as cold, with a current offset of 0.02 C, a gain error of 1 %, and noise of 0.005 C and 2 mV a cell
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from twin.arrays import Floats
from twin.errors import PacktwinError
from twin.logs.log import Log, Samples

CONDITIONS = ("known", "cold", "field")
SETTLING_S = 300.0
"""The start of each case that is not scored."""
CONVERGED = 0.03
"""An estimate has converged once its error stays within this for SETTLING_S."""

FEWEST_SCORED = 30
_JOINS = (0.0, 0.25, 0.5)  # as shares of a log
_OFFSET_C_RATE, _GAIN_ERROR, _NOISE_C_RATE, _NOISE_V = 0.02, 0.01, 0.005, 0.002  # of the sensors in the field


@dataclass(frozen=True, eq=False)
class Case:
    """What an estimator is given, and beside it the reference, which it is not."""

    name: str
    samples: Samples
    initial_soc: float | None
    soc_ref: Floats
    log: int = 0
    """The place of its log among those given."""
    share: float = 0.0
    """How far into its log the case begins."""

    def inputs(self, capacity_ah: float = 1.0, series: int = 1) -> Floats:
        """The rows that a filter takes, for a battery of this size."""
        samples = self.samples
        temperature_c = np.full(len(samples), np.nan) if samples.temperature_c is None else samples.temperature_c
        return np.column_stack(
            [samples.dt_s, samples.current_a / capacity_ah, samples.voltage_v / series, temperature_c]
        )


@dataclass(frozen=True)
class Figures:
    """Errors and widths in points of SoC, coverage in per cent."""

    mae: float
    worst: float
    coverage: float
    half_width: float
    converge_s: float
    """Infinite if the estimate never converged."""


def cases(
    logs: Sequence[Log], condition: str, *, capacity_ah: float, series: int, seed: int = 0, first: int = 0
) -> Iterator[Case]:
    """The cases of a condition that are long enough to score. Raises PacktwinError for a log without a reference.

    The sensor's error changes sign from each case and each log to the next, counting the logs from `first`.
    """
    noise = np.random.default_rng(seed)
    for number, log in enumerate(logs, first):
        if log.soc_ref is None or not np.isfinite(log.soc_ref).any():
            raise PacktwinError(f"{log.name}: there is no soc_ref column to score against.")
        for join, share in enumerate((0.0,) if condition == "known" else _JOINS):
            row = max(int(share * len(log)), int(np.argmax(np.isfinite(log.soc_ref))))
            samples, soc_ref = log.samples()[row:], log.soc_ref[row:]
            if condition == "field":
                sign = 1 if (number + join) % 2 else -1
                offset_a = capacity_ah * noise.normal(_OFFSET_C_RATE * sign, _NOISE_C_RATE, len(samples))
                samples = replace(
                    samples,
                    current_a=samples.current_a * (1 + _GAIN_ERROR * sign) + offset_a,
                    voltage_v=samples.voltage_v + series * noise.normal(0, _NOISE_V, len(samples)),
                )
            if np.isfinite(soc_ref[samples.time_s > samples.time_s[0] + SETTLING_S]).sum() >= FEWEST_SCORED:
                told = float(np.clip(soc_ref[0], 0, 1)) if condition == "known" else None
                yield Case(
                    f"{log.name} from {share:.0%}" if share else log.name, samples, told, soc_ref, number - first, share
                )


def score(case: Case, soc: Floats, soc_low: Floats, soc_high: Floats) -> Figures:
    """The figures of one case."""
    elapsed_s, error = case.samples.time_s - case.samples.time_s[0], np.abs(soc - case.soc_ref)
    scored = (elapsed_s > SETTLING_S) & np.isfinite(case.soc_ref)
    inside = (soc_low <= case.soc_ref) & (case.soc_ref <= soc_high)
    last_known = np.maximum.accumulate(np.where(np.isfinite(case.soc_ref), np.arange(len(error)), 0))
    astray = error[last_known] > CONVERGED  # where the reference is missing, the last error stands
    astray_s = np.concatenate([[0.0], elapsed_s[astray], elapsed_s[-1:]])
    calm = np.flatnonzero(np.diff(astray_s) >= SETTLING_S)
    return Figures(
        mae=100 * float(error[scored].mean()),
        worst=100 * float(error[scored].max()),
        coverage=100 * float(inside[scored].mean()),
        half_width=50 * float((soc_high - soc_low)[scored].mean()),
        converge_s=float(astray_s[calm[0]]) if len(calm) else np.inf,
    )


def overall(figures: Sequence[Figures]) -> Figures:
    """The mean over cases, but for the worst error, and the median time to converge."""
    return Figures(
        mae=float(np.mean([case.mae for case in figures])),
        worst=max(case.worst for case in figures),
        coverage=float(np.mean([case.coverage for case in figures])),
        half_width=float(np.mean([case.half_width for case in figures])),
        converge_s=float(np.median([case.converge_s for case in figures])),
    )
