"""The circuit filter's class, and its loop over samples."""

import math
from typing import Any

import numpy as np

from estimator.filters.base import Filter, Input, Output, State
from estimator.filters.belief import clip, gap_variance
from estimator.filters.circuit import gaussians, population
from estimator.filters.circuit.correction import beyond, correct, distrust, predict
from estimator.filters.circuit.curves import window_curves
from estimator.filters.circuit.gaussians import STATES, WIDTH
from estimator.filters.circuit.prior import (
    BIAS,
    FADE,
    GROWTH,
    OFFSET,
    Belief,
    Prior,
    Shared,
    Statistics,
    Window,
    first_particles,
    forget_past,
)
from estimator.filters.circuit.resistance import weigh_resistance
from estimator.filters.resampling import systematic
from twin import draws, equations
from twin.arrays import Floats
from twin.charge import soc_change
from twin.circuit import CircuitModel
from twin.compiled import direct, inline, kernel
from twin.equations import HYSTERESIS, NOISE, ROOM_C, Circuit
from twin.errors import PacktwinError
from twin.model import Model
from twin.regimes import stationary

_LONG_GAP_S = 300.0  # after this, little is known of the polarisation
_MARGIN_K, _MARGIN_SOC = 3.0, 0.03  # how far outside the fitted range an estimate is not yet called degraded
_UNMEASURED_K = 12.0  # the standard deviation of a temperature that is not measured
_SWING_S = 120.0


class CircuitFilter(Filter):
    """Estimates the SoC with the current offset, the capacity, the resistance and the first polarisation."""

    kinds = ("circuit",)
    default_particles = 48
    fewest_particles = 24

    def __init__(
        self, model: Model, *, initial_soc: float | None, particles: int, seed: int, prior: Prior | None = None
    ) -> None:
        super().__init__(model, initial_soc=initial_soc, particles=particles, seed=seed)
        self._set_model(model, prior or Prior())
        stream = draws.stream(seed)
        first, weights = np.zeros((particles, WIDTH)), np.empty(particles)
        first_particles(self._statistics, math.nan if initial_soc is None else initial_soc, first, weights)
        regimes = np.empty(particles, np.int64)
        systematic(stationary(model.transition), 0.5, regimes)
        weights /= weights.sum()
        self._belief = Belief(
            first, weights, regimes, shared=np.zeros(len(Shared)), stream=stream, **self._no_history()
        )
        shared, (coldest_c, warmest_c) = self._belief.shared, self._statistics.temperature_range_c
        shared[Shared.HYSTERESIS_REACH] = 1.0
        shared[Shared.TEMPERATURE_C] = min(max(ROOM_C, coldest_c), warmest_c)
        if model.temperature_range_c is not None:
            shared[Shared.TEMPERATURE_DOUBT_K] = _UNMEASURED_K
        population.sum_up(self._statistics, self._belief)

    def run(self, inputs: Floats, outputs: Floats) -> None:
        _run(self._circuit, self._statistics, self._belief, np.ascontiguousarray(inputs, float), outputs)

    def state(self) -> State:
        return self._belief._asdict()

    def restore(self, state: State) -> None:
        regimes, weights = state.get("regimes", np.zeros(1)), state.get("weights", np.ones(1))
        if ((regimes < 0) | (regimes >= self.model.regimes)).any() or (weights < 0).any() or not weights.sum() > 0:
            raise PacktwinError("the saved particles do not fit this filter.")
        super().restore(state)

    def set_particles(self, particles: int) -> None:
        drawn, weights, regimes = np.empty((particles, WIDTH)), np.empty(particles), np.empty(particles, np.int64)
        population.resample(self._statistics, self._belief, drawn, weights, regimes)
        self._belief = self._belief._replace(gaussians=drawn, weights=weights, regimes=regimes)
        self.particles = particles

    def adopt(self, model: Model) -> None:
        belief, prior, before = self._belief, self._statistics.prior, self._circuit
        _close_window(before, self._statistics, belief)
        ratio = model.capacity_ah / self.model.capacity_ah
        self._set_model(model, prior)
        same_branches = np.array_equal(before.time_constants_s, self._circuit.time_constants_s)
        keep, noise = np.ones(STATES), np.zeros(STATES)
        keep[OFFSET], keep[FADE] = 1.0 / ratio, ratio
        for gaussian in belief.gaussians:
            gaussians.fade(gaussian, keep, noise)
            if ratio != 1.0:
                gaussians.reset(gaussian, FADE, 1.0, prior.aged_fade_sd**2)
            gaussians.reset(gaussian, GROWTH, 1.0, prior.aged_growth_sd**2)
            gaussians.reset(gaussian, BIAS, 0.0, self._statistics.bias**2)
            if not same_branches:
                forget_past(self._statistics, gaussian, False)
        if not same_branches:
            belief.shared[Shared.AGE_S] = belief.shared[Shared.CHARGE] = 0.0
            history: dict[str, Any] = self._no_history()
            self._belief = belief._replace(**history)
        belief.regimes[:] = stationary(model.transition).argmax()
        population.sum_up(self._statistics, self._belief)

    def _set_model(self, model: Model, prior: Prior) -> None:
        assert isinstance(model, CircuitModel)
        errors, usage = model.errors, model.usage
        self.model, self._circuit = model, model.circuit
        self._statistics = Statistics(
            model.transition,
            model.regime_resistance,
            model.regime_noise,
            model.step_s,
            errors.bias,
            errors.bias_s,
            errors.gain,
            errors.gain_s,
            errors.interval_scale,
            usage.c_rate,
            usage.c_rate_sd * prior.load_spread,
            usage.duration_s,
            model.soc_range,
            model.temperature_range_c or (-math.inf, math.inf),
            prior,
        )

    def _no_history(self) -> dict[str, Floats]:
        """The parts of a belief whose size depends on the circuit, as they are before any sample."""
        terms = self._circuit.tables.shape[2]
        sizes = {"memory": equations.memory_size(self._circuit), "window": Window.TERMS + terms, "last_terms": terms}
        return {name: np.zeros(size) for name, size in sizes.items()}


@direct
@kernel
def _run(circuit: Circuit, statistics: Statistics, belief: Belief, inputs: Floats, outputs: Floats) -> None:
    window, shared = belief.window, belief.shared
    decay, terms = np.empty(len(circuit.time_constants_s)), np.empty(circuit.tables.shape[2])
    for row in range(len(inputs)):
        dt_s, voltage_v = inputs[row, Input.DT_S], inputs[row, Input.VOLTAGE_V]
        if not math.isnan(inputs[row, Input.TEMPERATURE_C]):
            shared[Shared.TEMPERATURE_C] = inputs[row, Input.TEMPERATURE_C]
            shared[Shared.TEMPERATURE_DOUBT_K] = beyond(shared[Shared.TEMPERATURE_C], statistics.temperature_range_c)
        if row == 0 or dt_s != inputs[row - 1, Input.DT_S]:
            equations.decays(circuit, dt_s, decay)
        gap = math.isnan(inputs[row, Input.C_RATE])
        c_rate = 0.0 if gap else inputs[row, Input.C_RATE] - shared[Shared.OFFSET]
        drive = equations.kinetic_drive(circuit, c_rate)
        equations.advance(circuit, belief.memory, decay, c_rate, drive, dt_s)
        equations.terms(circuit, belief.memory, c_rate, drive, terms)
        if gap:
            voltage_v = math.nan
            shared[Shared.AGE_S] += dt_s
            window[Window.UNCOUNTED] += gap_variance(dt_s) * (dt_s < _LONG_GAP_S)
        else:
            _count(circuit, statistics, belief, dt_s, c_rate, voltage_v, terms)
        # Windows start short, so that the first voltages take effect at once.
        if gap or window[Window.SECONDS] >= min(statistics.step_s, 0.5 * shared[Shared.AGE_S]) - 1e-6:
            _close_window(circuit, statistics, belief)
        if gap and dt_s >= _LONG_GAP_S:
            population.start_again(statistics, belief, gap_variance(dt_s))
            population.sum_up(statistics, belief)
        _report(circuit, statistics, belief, voltage_v, terms, outputs[row])


@inline
def _count(
    circuit: Circuit,
    statistics: Statistics,
    belief: Belief,
    dt_s: float,
    c_rate: float,
    voltage_v: float,
    terms: Floats,
) -> None:
    """Add a sample to the window."""
    window, shared = belief.window, belief.shared
    window[Window.SECONDS] += dt_s
    window[Window.CHARGE] += soc_change(c_rate, dt_s)
    shared[Shared.AGE_S] += dt_s
    shared[Shared.SINCE_UPSET_S] += dt_s
    # A slow logger's current and voltage are seldom both means: one of them misses what happened in between.
    swing = (c_rate - shared[Shared.LAST_C_RATE]) ** 2
    shared[Shared.SWING] += (swing - shared[Shared.SWING]) * dt_s / (dt_s + min(_SWING_S, shared[Shared.AGE_S]) + 1e-9)
    shared[Shared.LAST_C_RATE] = c_rate
    unseen = (statistics.prior.aliasing * max(dt_s - 1.0, 0.0) / max(dt_s, 1.0)) ** 2 * shared[Shared.SWING]
    window[Window.UNCOUNTED] += unseen * soc_change(1.0, dt_s) ** 2
    if not math.isnan(voltage_v):
        window[Window.READINGS] += 1.0
        window[Window.VOLTAGE_V] += voltage_v
        window[Window.CHARGE_SO_FAR] += window[Window.CHARGE]
        window[Window.STEEPNESS] += equations.kinetic_slope(circuit, c_rate)
        window[Window.UNSEEN_C_RATE] += unseen * statistics.prior.instant_aliasing
        for quantity in range(len(terms)):
            window[Window.TERMS + quantity] += terms[quantity]


@kernel
def _close_window(circuit: Circuit, statistics: Statistics, belief: Belief) -> None:
    predict(circuit, statistics, belief)
    if belief.window[Window.READINGS] > 0.0:
        curves = window_curves(circuit, belief)
        population.place_lost(circuit, statistics, belief, curves)
        weigh_resistance(circuit, statistics, belief, curves)
        correct(circuit, statistics, belief, curves)
    population.sum_up(statistics, belief)
    if population.is_depleted(belief.weights):
        population.resample(statistics, belief, belief.gaussians, belief.weights, belief.regimes)
    population.allow_upset(statistics, belief)
    for i in range(len(belief.window)):
        belief.window[i] = 0.0


@inline
def _report(
    circuit: Circuit, statistics: Statistics, belief: Belief, voltage_v: float, terms: Floats, output: Floats
) -> None:
    """The last correction's estimate, moved on by the charge counted since."""
    shared = belief.shared
    soc = clip(shared[Shared.SOC] + shared[Shared.FADE] * belief.window[Window.CHARGE])
    widening = distrust(statistics, shared, soc)
    scale = statistics.interval_scale * math.sqrt(widening)
    output[Output.SOC] = soc
    output[Output.SOC_LOW] = clip(soc - scale * shared[Shared.BELOW])
    output[Output.SOC_HIGH] = clip(soc + scale * shared[Shared.ABOVE])
    output[Output.REGIME] = shared[Shared.REGIME]
    output[Output.CAPACITY] = 1.0 / shared[Shared.FADE]
    output[Output.RESISTANCE] = shared[Shared.GROWTH]
    output[Output.OFFSET] = shared[Shared.OFFSET]
    terms[HYSTERESIS] = shared[Shared.HYSTERESIS]
    place = equations.locate_surface(circuit, soc, shared[Shared.TEMPERATURE_C], terms)
    rest_v, overpotential_v = equations.combine(circuit, place, terms)
    output[Output.RESIDUAL_V] = voltage_v - rest_v - shared[Shared.GROWTH] * overpotential_v
    noise_v = widening * equations.read(circuit, place, NOISE)
    output[Output.NOISE_V] = math.sqrt(noise_v**2 + shared[Shared.GAIN_VARIANCE] * overpotential_v**2)
    too_hot_or_cold = beyond(shared[Shared.TEMPERATURE_C], statistics.temperature_range_c) > _MARGIN_K
    output[Output.OUTSIDE] = too_hot_or_cold or beyond(soc, statistics.soc_range) > _MARGIN_SOC
