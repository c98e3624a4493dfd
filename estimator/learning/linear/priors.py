"""The priors and penalties of the methods. Their scales come from the data, so they suit any chemistry or unit."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from estimator.learning.linear.conjugate import ConjugatePrior, Gaussian, InverseGamma
from estimator.learning.linear.guess import Guess
from estimator.learning.linear.moments import add_voltages, no_moments, squared_errors
from estimator.learning.task import Trace
from twin.arrays import Floats
from twin.models.linear import GAIN, LINE, Regime

# The likelihood does not say that the hidden state is a charge. Left free on real cells, it turns into whatever
# predicts the voltage best, with a gain as high as 1.25. These limits are the nearest round
# numbers that take in the thesis's table 3.1. The variance is a drift of 0.6 points in an hour.
GAIN_LIMIT = 0.1
MOST_SOC_VARIANCE = 1e-8
USUAL_SOC_VARIANCE = 1e-10  # where starts and the prior put it: between a laboratory's counter and that limit

LEAST_NOISE_V = 0.0005  # keeps a regime from shrinking onto a few samples
_REGIME_VARIANCE_SHARE = 0.01  # the scale of the prior of a regime's variance, over that about one line for all
"""At rest a logger repeats one voltage, and a regime that fitted it exactly would have no end to its likelihood."""

_LOWEST = np.array(Regime(1 - GAIN_LIMIT, -math.inf, -math.inf, -math.inf, 1e-16, LEAST_NOISE_V**2))
_HIGHEST = np.array(Regime(1 + GAIN_LIMIT, math.inf, math.inf, math.inf, MOST_SOC_VARIANCE, math.inf))
_FLAT_VARIANCE = InverseGamma(np.array([-1.0]), np.zeros(1))


class Pooled(NamedTuple):
    """The least-squares fit of a single regime."""

    line: Floats
    variance: float
    information: Floats
    """The mean product of the regressors (SoC, C-rate, 1): what an average sample tells of a line."""


def pool(traces: Sequence[Trace]) -> Pooled:
    """Fit one straight line to all the voltages."""
    moments = no_moments(1)
    for trace in traces:
        add_voltages(moments.voltage, trace.inputs(), trace.soc, np.ones((len(trace), 1)))
    products = moments.voltage / moments.voltages
    line = Gaussian(products[:, :3, :3], products[:, :3, 3]).mode(np.zeros((1, 3)))
    variance = max(float(squared_errors(products, line)[0]), LEAST_NOISE_V**2)
    return Pooled(line[0], variance, products[0, :3, :3] + 1e-6 * np.eye(3))


def flat() -> ConjugatePrior:
    """Maximum likelihood, but for a tenth of a count on each transition: none may be impossible (proposition 1)."""
    gain, line = (Gaussian(np.zeros((1, size, size)), np.zeros((1, size))) for size in (1, 3))
    return ConjugatePrior(gain, line, _FLAT_VARIANCE, _FLAT_VARIANCE, np.array([[1.1]]), _LOWEST, _HIGHEST)


def through_the_start(traces: Sequence[Trace], variance: float) -> ConjugatePrior:
    """The identifiability constraint (equation 3.51): every regime's line passes through each log's first sample.

    It is a quadratic penalty, because that sample is as noisy as any. As `variance` falls it becomes exact.
    """
    firsts = np.array([_first_sample(trace) for trace in traces if np.isfinite(trace.voltage_v).any()])
    return replace(flat(), line=flat().line.given((firsts.T @ firsts)[None], np.array([variance])))


def _first_sample(trace: Trace) -> list[float]:
    first = np.isfinite(trace.voltage_v).argmax()
    return [trace.soc[first], trace.c_rate[first], 1.0, trace.voltage_v[first]]


def weak(pooled: Pooled, centre: Guess | None = None) -> ConjugatePrior:
    """A proper prior that is worth about one sample, around the pooled line or else around an earlier model."""
    lines = pooled.line[None] if centre is None else centre.table[:, LINE]
    gains = np.ones((1, 1)) if centre is None else centre.table[:, [GAIN]]
    gain_precision, line_precision = (2 / GAIN_LIMIT) ** 2, pooled.information / pooled.variance
    return replace(
        flat(),
        gain=Gaussian(np.full((1, 1, 1), gain_precision), gain_precision * gains),
        line=Gaussian(line_precision[None], lines @ line_precision),
        soc_variance=InverseGamma(np.ones(1), np.array([USUAL_SOC_VARIANCE])),
        voltage_variance=InverseGamma(np.ones(1), np.array([_REGIME_VARIANCE_SHARE * pooled.variance])),
    )
