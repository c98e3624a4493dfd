"""What the particles have learned, in forms that others can use: a model of this battery, and draws of its state."""

import math
from collections.abc import Iterator

import numpy as np

from estimator.filters.circuit import state, summary, thinning, voltage
from estimator.filters.circuit.first import no_particles
from estimator.filters.circuit.prior import Statistics
from estimator.filters.circuit.state import BRANCHES, FIRST_BRANCH, FIRST_KNOT, Belief, Mark, Shared, Summary, Window
from twin.arrays import Floats
from twin.models.battery_state import BatteryState
from twin.models.circuit import CircuitModel
from twin.models.equations import HYSTERESIS, NOISE, OCV, RESISTANCE, ROOM_C

_SOC = np.linspace(0.0, 1.0, 201)
_COARSE = slice(None, None, 10)  # the columns that a learned model keeps of all but the curve
# A saved model may be used for another battery of the type, so it is never surer than this.
_SIBLING_SHIFT_SD, _SIBLING_LEVEL_V, _SIBLING_HEALTH_SD, _SIBLING_FACTOR_SD = 0.005, 0.002, 0.04, 0.2


def merged(model: CircuitModel, belief: Belief) -> tuple[Floats, Floats]:
    """The mean and the covariance of all the particles, with errors of the SoC in the place of those of the ends."""
    pool, one = thinning.with_room(belief.particles, 0), no_particles(model, 1)
    pool.marks[:, Mark.SENSOR] = state.SOUND
    for p in range(len(pool.weights)):
        pool.covariances[p] = on_soc_axis(pool.means[p], pool.covariances[p], _knots(model)[0])
    thinning.thin(pool, one, math.inf, 0.5)
    return one.means[0], one.covariances[0]


def on_soc_axis(mean: Floats, covariance: Floats, shift_soc: Floats) -> Floats:
    """A particle's covariance with empty and full exactly at 0 and 1. This undoes `frame.anchor`."""
    change, ends = np.eye(len(mean)), [state.EMPTY, state.FULL]
    for index in (state.PLACE, state.LIMIT):
        change[index, ends] = mean[index] - 1.0, -mean[index]
    change[FIRST_KNOT : FIRST_KNOT + len(shift_soc), ends] = np.column_stack([1.0 - shift_soc, shift_soc])
    change[state.CAPACITY, ends], change[ends] = (-1.0, 1.0), 0.0
    return np.asarray(change @ covariance @ change.T)


def _knots(model: CircuitModel) -> tuple[Floats, Floats]:
    return (model.spread.shift_soc, model.spread.level_soc) if model.spread else (np.zeros(0), np.zeros(0))


def _surface(model: CircuitModel, mean: Floats, place: Floats) -> Floats:
    """Where on the model's curve a battery with these states is, at rest."""
    knots = _knots(model)[0]
    return place + (np.interp(place, knots, mean[FIRST_KNOT : FIRST_KNOT + len(knots)]) if len(knots) else 0.0)


def _gains(mean: Floats, temperatures_c: Floats, soc: Floats) -> Floats:
    """The battery's lasting factor on the model's overpotential, [temperature, SoC]."""
    cold = (ROOM_C - temperatures_c)[:, None] * mean[state.COLD]
    low = np.exp(np.arcsinh(np.exp(-np.maximum(soc, 0.0) / voltage.LOW_SOC) * mean[state.LOW]))  # as `factor_of`
    return np.asarray((np.exp(mean[state.RESISTANCE] + cold) * low).clip(0.01, 50.0))


def own_model(model: CircuitModel, belief: Belief) -> CircuitModel:
    """A family with this battery's curve, resistances and capacity, and with what is still unknown as its spread."""
    spread, (mean, covariance), (shift_soc, level_soc) = model.spread, merged(model, belief), _knots(model)
    assert spread
    levels, surface = FIRST_KNOT + len(shift_soc), _surface(model, mean, _SOC)
    position = surface * (len(_SOC) - 1)
    left = position.astype(int).clip(0, len(_SOC) - 2)
    below, above = model.circuit.tables[:, left], model.circuit.tables[:, left + 1]
    ocv_v = below[..., OCV] + (position - left) * (above - below)[..., OCV] + np.interp(_SOC, level_soc, mean[levels:])
    tables = (below + (position - left).clip(0.0, 1.0)[:, None] * (above - below))[:, _COARSE]
    slow = np.where(
        np.r_[0.0, model.time_constants_s] > voltage.QUICK_BRANCHES_S, voltage.factor_of(mean[state.SLOW]), 1.0
    )
    factors = np.tile(slow, 2)[:, None, None] * _gains(mean, model.temperatures_c, _SOC[_COARSE])
    ohmic, kinetic_v = np.split((factors * tables[..., RESISTANCE:].transpose(2, 0, 1)).round(6), 2)

    def deviation(index: int, least: float) -> float:
        return round(math.hypot(math.sqrt(max(covariance[index, index], 0.0)), least), 4)

    def block(knots: slice, least: float) -> Floats:
        own = covariance[knots, knots]
        return np.asarray(((own + own.T) / 2 + least**2 * np.eye(len(own))).round(12))

    health, lag_h = math.exp(mean[state.CAPACITY]), model.surface_lag_h
    return model.changed(
        ocv_v=np.maximum.accumulate(ocv_v.clip(0.0), axis=1).round(4)[: len(model.ocv_v)],
        hysteresis_v=(tables[..., HYSTERESIS] * voltage.factor_of(mean[state.WIDTH])).round(5)[
            : len(model.hysteresis_v)
        ],
        noise_v=tables[..., NOISE].round(5)[: len(model.noise_v)],
        resistance_ohm_ah=ohmic,
        kinetic_v=kinetic_v,
        surface_lag_h=None if lag_h is None else (lag_h * voltage.factor_of(mean[state.LAG])).round(5),
        scaled_ocv=None,
        rare_shape=None,
        ageing_shift=None,
        ends=model.settled_ends,
        spread=spread.changed(
            shift_covariance=block(slice(FIRST_KNOT, levels), _SIBLING_SHIFT_SD),
            level_covariance_v2=block(slice(levels, None), _SIBLING_LEVEL_V),
            hysteresis=deviation(state.WIDTH, _SIBLING_FACTOR_SD),
            resistance=deviation(state.RESISTANCE, _SIBLING_FACTOR_SD),
            slow_resistance=deviation(state.SLOW, _SIBLING_FACTOR_SD),
            health=round(health, 4),
            health_sd=round(deviation(state.CAPACITY, _SIBLING_HEALTH_SD) * health, 4),
            learned_soc=tuple(belief.shared[[Shared.LOWEST_SOC, Shared.HIGHEST_SOC]].round(3).tolist()),
        ),
    )


def draw_states(
    model: CircuitModel,
    statistics: Statistics,
    belief: Belief,
    shown: CircuitModel,
    count: int,
    random: np.random.Generator,
) -> Iterator[BatteryState]:
    """Draws from the particles of a filter with `model`, as states of `shown`, which is that or its `own_model`.

    The particles share out the draws by their weights, so the draws' own are equal.
    """
    particles, shared, branches = belief.particles, belief.shared, len(model.time_constants_s)
    usual = merged(model, belief)[0] if shown is not model else np.zeros(particles.means.shape[1])
    reach, temperature_c = np.linspace(-1.0, 2.0, 601), np.array([shared[Shared.TEMPERATURE_C]])
    usual_surface = np.maximum.accumulate(_surface(model, usual, reach))
    usual_soc = belief.summary[Summary.SOC] + belief.summary[Summary.SOC_PER_CHARGE] * belief.window[Window.CHARGE]
    owners = np.searchsorted(np.cumsum(particles.weights), (np.arange(count) + random.random()) / count)
    owners = owners.clip(max=thinning.alive(particles) - 1)
    for p in np.unique(owners).tolist():
        sign = -1.0 if particles.marks[p, Mark.SENSOR] == state.REVERSED else 1.0
        draws = np.count_nonzero(owners == p)
        empty, empty_variance, full, full_variance = summary.owners_ends(statistics, shared, particles.means[p])
        for x in random.multivariate_normal(particles.means[p], particles.covariances[p], draws, "ignore"):
            x[[state.EMPTY, state.FULL]] += random.normal((empty, full), np.sqrt((empty_variance, full_variance)))
            place = x[state.PLACE] + sign * belief.window[Window.CHARGE] * math.exp(-x[state.CAPACITY])
            place += shared[Shared.GAP_SD] * random.standard_normal()
            span, near = math.exp(x[state.FULL] - x[state.EMPTY]), min(max(particles.means[p, state.PLACE], 0.0), 1.0)
            soc = place - (1.0 - near) * x[state.EMPTY] - near * x[state.FULL]  # linear, as in `summary`
            soc = min(max(usual_soc + statistics.interval_scale * (soc - usual_soc), 0.0), 1.0)
            on_curve = float(np.interp(_surface(model, x, place) + x[state.DETAIL], usual_surface, reach))
            c_rates, drives = sign * belief.memory[1:].reshape(2, branches)
            unseen = np.r_[np.zeros(branches), x[FIRST_BRANCH : FIRST_BRANCH + BRANCHES]][BRANCHES:]
            gain = _gains(x, temperature_c, place) / _gains(usual, temperature_c, place) * math.exp(x[state.GAIN])
            yield BatteryState(
                shown,
                soc=float(soc),
                capacity_ah=float(
                    model.capacity_ah * span * math.exp(random.normal(x[state.CAPACITY], summary.SENSOR_GAIN_SD))
                ),
                resistance=gain.item(),
                hysteresis=float(min(max(x[state.HYSTERESIS], -1.0), 1.0)),
                polarisation_a=(c_rates + unseen) * model.capacity_ah,
                kinetic_polarisation=drives + np.arcsinh(unseen / model.kinetic_c_rate),
                temperature_c=temperature_c.item(),
                curve_ends=(float(on_curve - soc * span), float(on_curve + (1.0 - soc) * span)),
                weight=1.0 / count,
            )
