"""Conjugate priors, and the posterior of each group of parameters given the others and the `Moments`.

EM takes the mode of each of these in turn, and Gibbs sampling a draw (Kalawoun 2015, sections 4.3 and 5.4).
Every array has a first axis over the regimes, which in a prior may be of length one.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import gammaincc, gammainccinv, ndtr, ndtri

from estimator.learning.linear.guess import Guess
from estimator.learning.linear.moments import Moments, squared_errors
from twin.arrays import Floats
from twin.models.linear import GAIN, LINE, SOC_VARIANCE, VOLTAGE_VARIANCE


class Gaussian(NamedTuple):
    """The density exp(shift·x − x·precision·x / 2). With a singular precision it is flat in some directions."""

    precision: Floats  # [regime, n, n]
    shift: Floats  # [regime, n]

    def log_density(self, values: Floats) -> Floats:
        """Up to a constant."""
        density: Floats = ((self.shift - 0.5 * (self.precision @ values[..., None])[..., 0]) * values).sum(axis=-1)
        return density

    def mode(self, near: Floats) -> Floats:
        """The mode, and where many are as good, the one nearest to `near`."""
        slope = self.shift[..., None] - self.precision @ near[..., None]
        mode: Floats = near + (np.linalg.pinv(self.precision, rtol=1e-13, hermitian=True) @ slope)[..., 0]
        return mode

    def draw(self, random: np.random.Generator) -> Floats:
        """A draw for each regime. The precision must not be singular."""
        noise = np.linalg.cholesky(self.precision) @ random.standard_normal((*self.shift.shape, 1))
        return np.linalg.solve(self.precision, self.shift[..., None] + noise)[..., 0].astype(float)

    def draw_between(self, low: float, high: float, random: np.random.Generator) -> Floats:
        """A draw for each regime from a Gaussian of one dimension, cut off at these limits."""
        mean, spread = self.shift[:, 0] / self.precision[:, 0, 0], self.precision[:, 0, 0] ** -0.5
        return _cut(lambda x: ndtr((x - mean) / spread), lambda p: mean + spread * ndtri(p), mean, low, high, random)

    def given(self, products: Floats, variance: Floats) -> "Gaussian":
        """The posterior of regression coefficients, from the products of the regressors and, last, the response."""
        scaled = products / variance[:, None, None]
        return Gaussian(self.precision + scaled[:, :-1, :-1], self.shift + scaled[:, :-1, -1])


class InverseGamma(NamedTuple):
    """The density exp(−scale / x) / x^(shape + 1). A shape of −1 with a scale of 0 is flat."""

    shape: Floats
    scale: Floats

    def log_density(self, values: Floats) -> Floats:
        """Up to a constant."""
        return -self.scale / values - (self.shape + 1) * np.log(values)

    def mode(self) -> Floats:
        """Zero where nothing is known."""
        return self.scale / np.maximum(self.shape + 1, 1e-12)

    def draw_between(self, low: float, high: float, random: np.random.Generator) -> Floats:
        """A draw for each regime, cut off at these limits."""
        shape, scale = self
        return _cut(
            lambda x: gammaincc(shape, scale / x),
            lambda p: scale / gammainccinv(shape, p),
            self.mode(),
            low,
            high,
            random,
        )

    def given(self, count: Floats, squares: Floats) -> "InverseGamma":
        """The posterior of a variance, from a count of errors and their sum of squares.

        Equations 4.22 and 4.23 of the thesis lack the half on the squares.
        """
        return InverseGamma(self.shape + count / 2, self.scale + squares / 2)


def _cut(
    cdf: Callable[[float], Floats],
    quantile: Callable[[Floats], Floats],
    mode: Floats,
    low: float,
    high: float,
    random: np.random.Generator,
) -> Floats:
    """Draws by inversion. A distribution that lies too far outside the limits for that is piled on the nearer one."""
    below, above = cdf(low), cdf(high)
    with np.errstate(divide="ignore"):
        draws = quantile(below + (above - below) * random.random(len(mode)))
    return np.where(above - below > 1e-12, draws, mode).clip(low, high)


@dataclass(frozen=True)
class ConjugatePrior:
    """Independent priors on each group of parameters, and the limits at which they are cut off."""

    gain: Gaussian
    line: Gaussian
    soc_variance: InverseGamma
    voltage_variance: InverseGamma
    transition: Floats
    """The Dirichlet concentrations of each row."""
    lowest: Floats
    highest: Floats
    """Limits on each column of the table."""

    def log_density(self, guess: Guess) -> float:
        """Up to a constant, inside the limits."""
        table = guess.table
        groups = (
            self.gain.log_density(table[:, [GAIN]]),
            self.line.log_density(table[:, LINE]),
            self.soc_variance.log_density(table[:, SOC_VARIANCE]),
            self.voltage_variance.log_density(table[:, VOLTAGE_VARIANCE]),
            ((self.transition - 1) * np.log(guess.transition)).sum(axis=1),
        )
        return float(sum(group.sum() for group in groups))

    def gain_given(self, moments: Moments, table: Floats) -> Gaussian:
        """The posterior of `charge_gain`."""
        return self.gain.given(moments.charge, table[:, SOC_VARIANCE])

    def line_given(self, moments: Moments, table: Floats) -> Gaussian:
        """The joint posterior of `slope_v`, `resistance_ohm_ah` and `intercept_v`."""
        return self.line.given(moments.voltage, table[:, VOLTAGE_VARIANCE])

    def soc_variance_given(self, moments: Moments, table: Floats) -> InverseGamma:
        """The posterior of `soc_variance`."""
        return self.soc_variance.given(moments.steps, squared_errors(moments.charge, table[:, [GAIN]]))

    def voltage_variance_given(self, moments: Moments, table: Floats) -> InverseGamma:
        """The posterior of `voltage_variance`."""
        return self.voltage_variance.given(moments.voltages, squared_errors(moments.voltage, table[:, LINE]))

    def transition_given(self, moments: Moments) -> Floats:
        """The Dirichlet concentrations of the posterior of each row of the transition matrix."""
        return self.transition + moments.transitions
