"""Running the filter on training logs, to size its interval and to say what to expect of it."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from estimator import scoring
from estimator.filters.base import Output
from estimator.filters.circuit.filter import CircuitFilter
from estimator.learning.task import Trace
from twin.arrays import Floats
from twin.logs.log import Log
from twin.models.model import Model

_LONGEST_TRIAL = 40_000  # samples: a longer log is tried as several
_MOST_SAMPLES = 400_000  # bounds the time of a fit
_FEW_LOGS = 8  # with fewer, each is tried with the sensor's error of either sign
_SCALE_LIMITS = (1.0, 3.0)  # a few logs that suggest a factor outside these are not believed
_BISECTIONS, _COVERAGE = 8, 90.0  # that factor is found to a hundredth, for an interval that holds this per cent
_PRIOR_LOGS = 2  # a scale of one counts as so many logs


@dataclass(frozen=True, eq=False)
class Trial:
    """One case, and the SoC with its interval that the filter gave."""

    case: scoring.Case
    soc: Floats
    low: Floats
    high: Floats

    def figures(self, scale: float = 1.0) -> scoring.Figures:
        """With the interval so many times as wide."""
        low, high = self.soc - scale * (self.soc - self.low), self.soc + scale * (self.high - self.soc)
        return scoring.score(self.case, self.soc, low.clip(0, 1), high.clip(0, 1))


def trials(pairs: list[tuple[Trace, Model]], seed: int) -> Iterator[tuple[Trial, float]]:
    """Estimate each trace with its model in the `field` condition. Yields each trial with the share that is done."""
    logs = [(log, model) for trace, model in pairs for log in _logs(trace)]
    logs = logs[:: -(-sum(len(log) for log, _ in logs) // _MOST_SAMPLES)]
    for number, (log, model) in enumerate(logs):
        for sign in range(2) if len(logs) < _FEW_LOGS else [number % 2]:
            for case in scoring.cases([log], "field", capacity_ah=1.0, series=1, seed=seed + number, first=sign):
                inputs = case.inputs()
                outputs = np.empty((len(inputs), len(Output)))
                _filter(model, seed).run(inputs, outputs)
                yield (
                    Trial(case, *outputs[:, [Output.SOC, Output.SOC_LOW, Output.SOC_HIGH]].T),
                    (number + 1) / len(logs),
                )


def interval_scale(tried: list[Trial], logs: int) -> float:
    """The factor at which the interval holds the reference nine times in ten, drawn towards one for few logs."""
    low, high = _SCALE_LIMITS
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        coverage = scoring.overall([trial.figures(middle) for trial in tried]).coverage
        low, high = (middle, high) if coverage < _COVERAGE else (low, middle)
    return round(float(high ** (logs / (logs + _PRIOR_LOGS))), 2)


def _filter(model: Model, seed: int) -> CircuitFilter:
    model = model.changed(
        spread=None, ends=None, rare_shape=None, ageing_shift=None
    )  # the logs' SoC is taken for right here
    return CircuitFilter(model, initial_soc=None, particles=CircuitFilter.default_particles, seed=seed)


def _logs(trace: Trace) -> Iterator[Log]:
    whole = Log(np.cumsum(trace.dt_s), trace.c_rate, trace.voltage_v, trace.temperature_c, soc_ref=trace.soc.clip(0, 1))
    for part in np.array_split(np.arange(len(whole)), -(-len(whole) // _LONGEST_TRIAL)):
        yield whole[part]
