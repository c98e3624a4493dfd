"""The Rao-Blackwellised particle filter for the `linear` model (Kalawoun 2015, section 3.5)."""

import math

import numpy as np

from estimator.filters.base import Filter, Input, Output
from estimator.filters.belief import clip, gap_variance, report, start
from estimator.filters.linear.particles import (
    KNOWN_VARIANCE,
    MEAN,
    VARIANCE,
    WEIGHT,
    Work,
    move,
    new_cloud,
    new_work,
    select,
    weigh,
)
from estimator.filters.mixture import summarise
from estimator.filters.resampling import systematic
from estimator.records import State
from twin.arrays import Floats, Integers, Words
from twin.errors import PacktwinError
from twin.kernels import inline, kernel
from twin.kernels.draws import stream, uniform
from twin.models.linear import LinearModel, innovate, regime_of
from twin.models.model import Model
from twin.models.regimes import transition_over

_SOC_MARGIN = 0.05
_TEMPERATURE_MARGIN_C = 5.0


class LinearFilter(Filter):
    """Particles over the path of regimes, each with an exact Kalman filter of the SoC."""

    kinds = ("linear",)
    default_particles = 100
    fewest_particles = 10

    def __init__(self, model: Model, *, initial_soc: float | None, particles: int, seed: int) -> None:
        super().__init__(model, initial_soc=initial_soc, particles=particles, seed=seed)
        belief = start(None) if initial_soc is None else (initial_soc, KNOWN_VARIANCE)
        self._cloud, self._regimes = new_cloud(particles, model.regimes, *belief)
        self._draws = stream(seed)
        self.adopt(model)

    def run(self, inputs: Floats, outputs: Floats) -> None:
        chain, step_s = self.model.transition, self.model.step_s
        _run(
            self._table,
            chain,
            step_s,
            self._limits,
            self._cloud,
            self._regimes,
            self._draws,
            self._work,
            inputs,
            outputs,
        )

    def state(self) -> State:
        return {"cloud": self._cloud, "regimes": self._regimes, "draws": self._draws}

    def restore(self, state: State) -> None:
        cloud, regimes = state.get("cloud", self._cloud), state.get("regimes", self._regimes)
        if cloud.shape == self._cloud.shape and regimes.shape == self._regimes.shape:
            weighed = cloud[WEIGHT].min() >= 0 and math.isclose(cloud[WEIGHT].sum(), 1.0, rel_tol=1e-6)
            if not weighed or cloud[VARIANCE].min() < 0 or regimes.min() < 0 or regimes.max() > self.model.regimes:
                raise PacktwinError("the saved particles do not fit this filter.")
        super().restore(state)

    def set_particles(self, particles: int) -> None:
        if particles == self.particles:
            return
        ancestors = np.empty(particles, np.int64)
        systematic(self._cloud[WEIGHT], uniform(self._draws), ancestors)
        self._cloud, self._regimes = self._cloud.take(ancestors, axis=1), self._regimes[ancestors]
        self._cloud[WEIGHT] = 1.0 / particles
        self.particles = particles
        self._make_room()

    def adopt(self, model: Model) -> None:
        if not isinstance(model, LinearModel):
            raise PacktwinError(f"this filter needs a linear model, and the new one is {model.kind}.")
        self.model, self._table = model, model.table
        self._regimes[:] = model.regimes  # the old model's regimes mean nothing to the new one
        self._make_room()
        fitted_on = [model.soc_range, model.temperature_range_c or (-math.inf, math.inf)]
        self._limits = np.array(fitted_on) + np.outer([_SOC_MARGIN, _TEMPERATURE_MARGIN_C], [-1, 1])

    def _make_room(self) -> None:
        # numba types a plain tuple much faster than a named one, which counts when a call brings one sample.
        self._work = new_work(self.particles, self.model.regimes)[:]


@kernel
def _run(
    table: Floats,
    transition: Floats,
    step_s: float,
    limits: Floats,
    cloud: Floats,
    regimes: Integers,
    draws: Words,
    scratch: tuple[Floats, Floats, Floats, Integers, Integers, Floats],
    inputs: Floats,
    outputs: Floats,
) -> None:
    work, chain_dt_s = Work(*scratch), -1.0
    for row in range(len(inputs)):
        dt_s, c_rate, voltage_v = inputs[row, Input.DT_S], inputs[row, Input.C_RATE], inputs[row, Input.VOLTAGE_V]
        if dt_s != chain_dt_s:
            transition_over(transition, dt_s / step_s, work.chain[:-1])
            chain_dt_s = dt_s
        if math.isnan(c_rate):
            c_rate, voltage_v = 0.0, math.nan
            for i in range(len(regimes)):
                cloud[VARIANCE, i] += gap_variance(dt_s)
        weigh(table, cloud, regimes, work, dt_s, c_rate, voltage_v)
        likeliest = _likeliest(work.chances)
        select(cloud, work, draws)
        move(table, cloud, regimes, work, dt_s, c_rate, voltage_v)

        soc, low, high = summarise(cloud[WEIGHT], cloud[MEAN], cloud[VARIANCE])
        residual_v, noise_variance = innovate(regime_of(table, likeliest), soc, 0.0, c_rate, voltage_v)
        temperature_c = inputs[row, Input.TEMPERATURE_C]
        report(outputs, row, soc, 0.0)
        outputs[row, Output.SOC_LOW] = clip(min(low, soc))
        outputs[row, Output.SOC_HIGH] = clip(max(high, soc))
        outputs[row, Output.REGIME] = likeliest
        outputs[row, Output.RESIDUAL_V] = residual_v
        outputs[row, Output.NOISE_V] = math.sqrt(noise_variance)
        outputs[row, Output.OUTSIDE] = _outside(limits[0], soc) or _outside(limits[1], temperature_c)


@inline
def _likeliest(chances: Floats) -> int:
    likeliest, most = 0, 0.0
    for j in range(len(chances)):
        total = 0.0
        for i in range(chances.shape[1]):
            total += chances[j, i]
        if total > most:
            likeliest, most = j, total
    return likeliest


@inline
def _outside(limits: Floats, value: float) -> bool:
    return bool(value < limits[0] or value > limits[1])
