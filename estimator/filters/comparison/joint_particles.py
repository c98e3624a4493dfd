"""The joint particle filters of Roaldsnes (2018, section 5.7), over the states of `joint`.

All three draw from the process and weigh by the voltage. They differ in how they weigh and when they resample.
"""

import math
from statistics import NormalDist
from typing import ClassVar, NamedTuple

import numpy as np

from estimator.filters.base import Input, Output
from estimator.filters.belief import clip, lost, measured, report, take_voltage
from estimator.filters.comparison import joint
from estimator.filters.comparison.base import ComparisonFilter
from estimator.filters.comparison.cell import Cell, begin_step, expect
from estimator.filters.comparison.cloud import Cloud, bounds, jitter, make_cloud, moments, resample, resized, reweigh
from estimator.filters.comparison.joint import CAPACITY, SERIES, SOC, TUNING, Tuning
from estimator.filters.resampling import effective_sample_size
from estimator.records import State
from twin.arrays import Floats
from twin.kernels import draws, kernel
from twin.models.model import Model

_RESAMPLING_SHARE = 0.5  # of the particles: the effective sample size below which they are resampled
_LEAST_BAND = 1e-3  # in standard deviations: within a narrower one, the likelihood is the Gaussian's


class _Variant(NamedTuple):
    imprecision: float = 0.0  # the share by which the resistances may be out
    looks_ahead: bool = False


class _ParticleScratch(NamedTuple):
    voltages: Floats
    scores: Floats
    first_scores: Floats
    chances: Floats
    variances: Floats
    terms: Floats


class BootstrapFilter(ComparisonFilter):
    """Weighs by a Gaussian likelihood, and resamples when half the particles' worth is left."""

    kinds = ("circuit",)
    default_particles = 100
    fewest_particles = 50
    tuning = TUNING
    variant: ClassVar[_Variant] = _Variant()

    def __init__(self, model: Model, *, initial_soc: float | None, particles: int, seed: int) -> None:
        self._stream = draws.stream(seed)
        super().__init__(model, initial_soc=initial_soc, particles=particles, seed=seed)

    def state(self) -> State:
        cloud = self._cloud
        return super().state() | {"points": cloud.points, "weights": cloud.weights, "stream": cloud.stream}

    def set_particles(self, particles: int) -> None:
        if particles != self.particles:
            self._hold(resized(self._cloud, particles))

    def _prepare(self) -> None:
        mean, spread = joint.prior(len(self._cell.decay), self.tuning)
        noise = np.random.default_rng(int(draws.reserve(self._stream, 1)))
        points = noise.normal(mean, spread, (self.particles, len(mean)))
        joint.take_currents(self._cell, points)
        self._hold(make_cloud(points, self._stream))

    def _hold(self, cloud: Cloud) -> None:
        self._cloud, (self.particles, states) = cloud, cloud.points.shape
        voltages, scores, first_scores, chances = np.zeros((4, self.particles))
        terms = np.zeros_like(self._cell.terms[0])
        self._scratch = _ParticleScratch(voltages, scores, first_scores, chances, np.zeros(states), terms)

    def _belief(self) -> tuple[float, float]:
        return moments(self._cloud.points[:, SOC], self._cloud.weights)

    def _place(self, soc: float, variance: float) -> None:
        resample(self._cloud, self._cloud.weights)
        evenly = [NormalDist().inv_cdf((i + 0.5) / self.particles) for i in range(self.particles)]
        self._cloud.points[:, SOC] = soc + math.sqrt(variance) * np.array(evenly)

    def _run_from(self, first: int, inputs: Floats, outputs: Floats) -> int:
        parts = self._cloud, self._scratch, self._cell, self.tuning, self.variant
        return _run(*parts, self._clock, first, inputs, outputs)


class ImpreciseFilter(BootstrapFilter):
    """Takes the resistances to be known only within a band, so the likelihood has a flat top that widens with load."""

    variant = _Variant(imprecision=0.13)  # the thesis's bands, over the sum of its three resistances


class AuxiliaryFilter(BootstrapFilter):
    """Resamples before the noise is drawn, favouring the particles that foresee the new voltage."""

    variant = _Variant(looks_ahead=True)


@kernel
def imprecise_score(residual: float, band: float) -> float:
    """The log of the chance that standard normal noise brings a residual within ±band (equation 4.40)."""
    near = abs(residual) - band
    held = min(near, 30.0)  # beyond this erfc underflows, and a Gaussian's tail carries on
    chance = math.erfc(held / math.sqrt(2.0)) - math.erfc((held + 2.0 * band) / math.sqrt(2.0))
    return math.log(0.5 * chance) - 0.5 * (near**2 - held**2)


@kernel
def _look_ahead(cloud: Cloud, scratch: _ParticleScratch, voltage_v: float, noise_v: float, share: float) -> None:
    """Resample by a Cauchy likelihood of the noiseless voltages, and leave weights that undo that preference."""
    for i in range(len(cloud.points)):
        scratch.first_scores[i] = -share * math.log1p(((voltage_v - scratch.voltages[i]) / noise_v) ** 2)
    reweigh(cloud.weights, scratch.first_scores, scratch.chances)
    if effective_sample_size(scratch.chances) < _RESAMPLING_SHARE * len(cloud.points):
        resample(cloud, scratch.chances)
        for i in range(len(cloud.points)):
            scratch.scores[i] = -scratch.first_scores[cloud.ancestors[i]]
        reweigh(cloud.weights, scratch.scores, cloud.weights)


@kernel
def _weigh(
    cloud: Cloud, scratch: _ParticleScratch, voltage_v: float, noise_v: float, band_v: float, share: float
) -> float:
    """Weigh by a voltage that is worth `share` of an independent one. Returns the mean residual."""
    band, residual_v = band_v / noise_v, 0.0
    for i in range(len(cloud.points)):
        residual = (voltage_v - scratch.voltages[i]) / noise_v
        # A band of no width gives the Gaussian.
        scratch.scores[i] = share * (imprecise_score(residual, band) if band > _LEAST_BAND else -0.5 * residual**2)
    reweigh(cloud.weights, scratch.scores, cloud.weights)
    for i in range(len(cloud.points)):
        residual_v += cloud.weights[i] * (voltage_v - scratch.voltages[i])
    return residual_v


@kernel
def _run(
    cloud: Cloud,
    scratch: _ParticleScratch,
    cell: Cell,
    tuning: Tuning,
    variant: _Variant,
    clock: Floats,
    first: int,
    inputs: Floats,
    outputs: Floats,
) -> int:
    points = cloud.points
    for row in range(first, len(inputs)):
        if lost(clock, inputs, row):
            return row
        voltage_v, temperature_c = inputs[row, Input.VOLTAGE_V], inputs[row, Input.TEMPERATURE_C]
        dt_s, c_rate, counted, gap_variance = begin_step(cell, clock, inputs, row)
        if not variant.looks_ahead and effective_sample_size(cloud.weights) < _RESAMPLING_SHARE * len(points):
            resample(cloud, cloud.weights)
        joint.propagate(cell, tuning, points, c_rate, counted, dt_s)
        residual_v, noise_v, band_v, share = math.nan, 1.0, 0.0, 0.0
        if measured(inputs, row):
            soc, share = moments(points[:, SOC], cloud.weights)[0], take_voltage(clock, tuning.correlation_s)
            noise_v = joint.voltage_noise(cell, soc, temperature_c)
            band_v = variant.imprecision * cell.gain * abs(expect(cell, soc, temperature_c).overpotential_v)
            if variant.looks_ahead:
                joint.observe(cell, points, temperature_c, scratch.terms, scratch.voltages)
                _look_ahead(cloud, scratch, voltage_v, noise_v, share)
        joint.process_variances(cell, tuning, dt_s, gap_variance, scratch.variances)
        jitter(cloud, scratch.variances)
        for i in range(len(points)):
            points[i, SOC] = clip(points[i, SOC])
        if measured(inputs, row):
            joint.observe(cell, points, temperature_c, scratch.terms, scratch.voltages)
            residual_v = _weigh(cloud, scratch, voltage_v, noise_v, band_v, share)
        _report(cloud, outputs, row)
        outputs[row, Output.RESIDUAL_V], outputs[row, Output.NOISE_V] = residual_v, noise_v
    return len(inputs)


@kernel
def _report(cloud: Cloud, outputs: Floats, row: int) -> None:
    points, weights = cloud.points, cloud.weights
    soc, variance = moments(points[:, SOC], weights)
    low, high = bounds(points[:, SOC], weights, cloud.bins)
    report(outputs, row, soc, variance)
    outputs[row, Output.SOC_LOW], outputs[row, Output.SOC_HIGH] = clip(min(low, soc)), clip(max(high, soc))
    capacity, series = moments(points[:, CAPACITY], weights)[0], moments(points[:, SERIES], weights)[0]
    joint.report_parameters(outputs, row, capacity, series)
