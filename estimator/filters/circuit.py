"""The Rao-Blackwellised particle filter for the `circuit` model."""

import math
from collections import namedtuple

import numpy as np

from estimator.filters import gaussians
from estimator.filters.base import Filter, Output, State
from estimator.filters.gaussians import STATES, WIDTH, at
from estimator.filters.mixture import summarise
from estimator.filters.resampling import effective_sample_size, systematic
from twin import draws, equations
from twin.charge import soc_change
from twin.compiled import inline, kernel
from twin.equations import HYSTERESIS, NOISE, RESISTANCE
from twin.regimes import pick, stationary, transition_over

SOC, OFFSET, FADE, GROWTH, SLOWEST, SLOW, HYST, BIAS, FLUTTER, GAIN = range(STATES)

P = dict(
    window=10.0, white=0.3, white_eta=0.01, bias=0.8, bias_s=2000.0, flutter=0.7, flutter_s=60.0, gain=0.04, gain_s=300.0,
    pol_mean=-0.35, pol_sd=0.3, pol2_sd=0.4, rested=0.4, hyst_sd=0.5, hyst_mean=-0.5, off_narrow=0.003, off_wide=0.02, off_p=0.5,
    cap_sd=0.012, grow_sd=0.03, aged_p=0.15, aged_cap=0.12, aged_cap_sd=0.08, aged_grow=0.25, aged_grow_sd=0.2, aged_corr=0.6,
    told_sd=0.002, told_doubt=0.01, soc_q=1e-10, off_q=2e-12, cap_q=1e-11, grow_q=1e-9, split=0.03, common=0.0, scale=1.0,
    full_p=0.1, hazard=1e-6, alias=0.1, temper=1.0, floor=0.001,
)
Par = namedtuple("Par", P)
CELLS = 6
(W_TIME, W_CHARGE, W_COUNT, W_VOLT, W_TEMP, W_QSUM, W_SLOPE, W_AGE, W_LOST, W_THRU, W_ALIAS, W_LASTC, W_MEAN, W_LOW, W_HIGH,
 W_REGIME, W_FADE, W_GROWTH, W_OFFSET, W_RESCUE, W_LASTT, W_STARTED, W_SIZE) = range(23)


class CircuitFilter(Filter):
    kinds = ("circuit",)
    default_particles = 48
    fewest_particles = 12

    def __init__(self, model, *, initial_soc, particles, seed, par=None):
        super().__init__(model, initial_soc=initial_soc, particles=particles, seed=seed)
        p = self.par = Par(**(P | (par or {})))
        c = model.circuit
        self.g = np.zeros((particles, WIDTH))
        self.weights = np.ones(particles)
        self.regimes = np.zeros(particles, np.int64)
        self.memory = np.zeros(equations.memory_size(c))
        self.sums = np.zeros(c.tables.shape[2])
        self.w = np.zeros(W_SIZE)
        self.rng = draws.stream(seed)
        shares = stationary(model.transition)
        for i, g in enumerate(self.g):
            combo = i // CELLS
            aged, wide, rested = combo & 1, not combo & 2, combo & 4
            self.regimes[i] = np.argmax(shares)
            self.weights[i] = (p.aged_p if aged else 1 - p.aged_p) * (p.off_p if wide else 1 - p.off_p) * (p.rested if rested else 1 - p.rested)
            def put(s, m, sd):
                g[s], g[at(s, s)] = m, sd**2
            put(SOC, 0.5, 1.0)
            if initial_soc is not None:
                if i % CELLS == CELLS - 1:
                    put(SOC, initial_soc, 0.3)
                    self.weights[i] *= p.told_doubt * CELLS
                else:
                    put(SOC, initial_soc, p.told_sd)
            put(OFFSET, 0, p.off_wide if wide else p.off_narrow)
            put(FADE, 1 + p.aged_cap * aged, p.aged_cap_sd if aged else p.cap_sd)
            put(GROWTH, 1 + p.aged_grow * aged, p.aged_grow_sd if aged else p.grow_sd)
            g[at(FADE, GROWTH)] = aged * p.aged_corr * p.aged_cap_sd * p.aged_grow_sd
            put(SLOWEST, 0 if rested else p.pol_mean, 0.02 if rested else p.pol_sd)
            put(SLOW, 0 if rested else p.pol_mean, 0.02 if rested else p.pol2_sd)
            put(HYST, 0 if rested else p.hyst_mean, 0.8 if rested else p.hyst_sd)
            put(BIAS, 0, p.bias); put(FLUTTER, 0, p.flutter); put(GAIN, 0, p.gain)
        self.weights /= self.weights.sum()
        self.w[W_LOST] = initial_soc is None
        self.w[W_LASTT] = np.nan
        _report(self.g, self.weights, self.regimes, self.w, model.regimes)
        self.adopt(model)

    def run(self, inputs, outputs):
        m = self.model
        _run(m.circuit, m.transition, m.step_s, m.regime_resistance, m.regime_noise, self.par, self.g, self.weights, self.regimes, self.memory, self.sums, self.w, self.rng, inputs, outputs)

    def state(self) -> State:
        return dict(g=self.g, weights=self.weights, regimes=self.regimes, memory=self.memory, sums=self.sums, w=self.w, rng=self.rng)

    def set_particles(self, particles):
        ancestors = np.empty(particles, np.int64)
        systematic(self.weights, draws.uniform(self.rng), ancestors)
        self.g, self.regimes, self.weights = self.g[ancestors], self.regimes[ancestors], np.full(particles, 1 / particles)
        self.particles = particles

    def adopt(self, model):
        self.model = model
        self.w[W_LASTT] = -1000.0 if np.isnan(self.w[W_LASTT]) else self.w[W_LASTT]
        self.regimes[:] = np.minimum(self.regimes, model.regimes - 1)


@kernel
def _report(g, weights, regimes, w, count):
    n = len(weights)
    means, variances, chances = np.empty(n), np.empty(n), np.zeros(count)
    w[W_FADE] = w[W_GROWTH] = w[W_OFFSET] = 0.0
    for i in range(n):
        means[i], variances[i] = g[i, SOC], g[i, at(SOC, SOC)]
        w[W_FADE] += weights[i] * g[i, FADE]
        w[W_GROWTH] += weights[i] * g[i, GROWTH]
        w[W_OFFSET] += weights[i] * g[i, OFFSET]
        chances[regimes[i]] += weights[i]
    w[W_MEAN], w[W_LOW], w[W_HIGH] = summarise(weights, means, variances)
    w[W_REGIME] = np.argmax(chances)


@kernel
def _predict(c, p, g, w):
    dt = w[W_TIME]
    keep, noise = np.ones(STATES), np.zeros(STATES)
    b = len(c.time_constants_s)
    keep[SLOWEST] = math.exp(-dt / c.time_constants_s[b - 1]) if b > 0 else 0.0
    keep[SLOW] = math.exp(-dt / c.time_constants_s[b - 2]) if b > 1 else 0.0
    keep[HYST] = math.exp(-c.hysteresis_rate * w[W_THRU])
    for s, sd, tau in ((BIAS, p.bias, p.bias_s), (FLUTTER, p.flutter, p.flutter_s), (GAIN, p.gain, p.gain_s)):
        keep[s] = math.exp(-dt / tau)
        noise[s] = sd**2 * (1 - keep[s] ** 2)
    noise[SOC], noise[OFFSET], noise[FADE], noise[GROWTH] = p.soc_q * dt + p.alias * w[W_ALIAS], p.off_q * dt, p.cap_q * dt, p.grow_q * dt
    hours = dt / 3600
    for i in range(len(g)):
        x = g[i]
        charge = w[W_CHARGE] - (x[OFFSET] - w[W_OFFSET]) * hours
        x[SOC] += x[FADE] * charge
        gaussians.accumulate(x, SOC, FADE, charge)
        gaussians.accumulate(x, SOC, OFFSET, -x[FADE] * hours)
        gaussians.fade(x, keep, noise)


@inline
def _curve(c, soc, temperature, sums):
    place = equations.locate(c, soc, temperature)
    rest, eta = equations.combine(c, place, sums)
    return rest, eta, equations.read(c, place, NOISE)


@kernel
def _spread(c, p, g, weights, sums, w, volt, temperature):
    points = 201
    cum = np.empty(points)
    total = 0.0
    b = len(c.time_constants_s)
    for k in range(points):
        z = k / (points - 1)
        rest, eta, sd = _curve(c, z, temperature, sums)
        place = equations.locate(c, z, temperature)
        slow = 0.0
        for j in range(b):
            slow += equations.read(c, place, RESISTANCE + 1 + j) + equations.read(c, place, RESISTANCE + b + 2 + j)
        var = 2 * sd**2 + (0.15 * eta) ** 2 + (slow * 0.4) ** 2 + equations.read(c, place, HYSTERESIS) ** 2
        total += (1 + (volt - rest - eta - slow * p.pol_mean * 0.5) ** 2 / var / 8) ** -4.5 / math.sqrt(var)
        cum[k] = total
    edges = np.empty(CELLS + 1)
    for j in range(CELLS + 1):
        edges[j] = np.searchsorted(cum, total * (0.002, 0.1, 0.3, 0.5, 0.7, 0.9, 0.998)[j]) / (points - 1)
    for i in range(len(g)):
        lo, hi = edges[i % CELLS], edges[i % CELLS + 1]
        if len(g) < CELLS:
            lo, hi = edges[0], edges[CELLS]
        width = max(hi - lo, 0.003)
        if i % CELLS == CELLS - 1 and hi > 0.97 and (i // CELLS) & 4:
            gaussians.reset(g[i], SOC, 1.0, 0.005**2)
            weights[i] *= p.full_p
        else:
            gaussians.reset(g[i], SOC, 0.5 * (lo + hi), (0.45 * width) ** 2)
            weights[i] *= width


@kernel
def _correct(c, transition, step_s, gains, noises, p, g, weights, regimes, sums, w, rng):
    count = w[W_COUNT]
    for k in range(len(sums)):
        sums[k] /= count
    volt, temperature, lag, steep = w[W_VOLT] / count, w[W_TEMP] / count, w[W_CHARGE] - w[W_QSUM] / count, w[W_SLOPE] / count
    if w[W_LOST]:
        _spread(c, p, g, weights, sums, w, volt, temperature)
        w[W_LOST] = 0.0
    n, regime_count, b = len(g), len(gains), len(c.time_constants_s)
    chain = np.empty_like(transition)
    transition_over(transition, w[W_TIME] / step_s, chain)
    slopes, cov, chances, logs = np.zeros(STATES), np.empty(STATES), np.empty(regime_count), np.empty(n)
    common = _curve(c, w[W_MEAN], temperature, sums)[2]
    thin = p.window / max(min(w[W_TIME], p.window), 1.0)
    position = draws.reserve(rng, n)
    for i in range(n):
        x = g[i]
        z = x[SOC] - lag * x[FADE]
        reach = math.sqrt(3.0 * x[at(SOC, SOC)]) + 1e-4
        r0, e0, s0 = _curve(c, z, temperature, sums)
        r1, e1, s1 = _curve(c, z - reach, temperature, sums)
        r2, e2, s2 = _curve(c, z + reach, temperature, sums)
        sd = (s0 * 4 + s1 + s2) / 6
        sd = sd ** (1 - p.common) * common**p.common
        place = equations.locate(c, z, temperature)
        ohm, unknown = 0.0, 0.0
        for j in range(b + 1):
            rr, kk = equations.read(c, place, RESISTANCE + j), equations.read(c, place, RESISTANCE + b + 1 + j)
            ramp = 1.0 if j == 0 else 1 - math.exp(-w[W_AGE] / c.time_constants_s[j - 1])
            ohm += (rr + kk * steep) * ramp
            both = rr + kk * 0.6 / c.kinetic_c_rate
            if j == b and j > 0:
                slopes[SLOWEST] = both * x[GROWTH]
            elif j == b - 1 and j > 0:
                slopes[SLOW] = both * x[GROWTH]
            else:
                unknown += both * (1 - ramp)
        slopes[HYST] = equations.read(c, place, HYSTERESIS)
        slopes[OFFSET] = -ohm * x[GROWTH]
        slopes[BIAS] = slopes[FLUTTER] = sd
        eta = (4 * e0 + e1 + e2) / 6
        factor = x[GROWTH] + x[GAIN]
        v0, v1, v2 = r0 + factor * e0, r1 + factor * e1, r2 + factor * e2
        slopes[SOC] = (v2 - v1) / (2 * reach)
        slopes[GROWTH] = slopes[GAIN] = eta
        mean = (4 * v0 + v1 + v2) / 6 + slopes[OFFSET] * (x[OFFSET] - w[W_OFFSET])
        for s in (SLOWEST, SLOW, HYST, BIAS, FLUTTER):
            mean += slopes[s] * x[s]
        base = gaussians.project(x, slopes, cov) + (v1 + v2 - 2 * v0) ** 2 / 18 * thin + (2.0 * unknown) ** 2
        white = ((p.white * sd) ** 2 + (p.white_eta * eta) ** 2) * thin + p.floor**2 / count
        best = 1e300
        for s in range(regime_count):
            best = min(best, (volt - mean - (gains[s] - 1) * eta) ** 2 / (base + white * noises[s] ** 2))
        total = 0.0
        for s in range(regime_count):
            var = base + white * noises[s] ** 2
            chances[s] = (chain[regimes[i], s] + 1e-12) * math.exp(-0.5 * ((volt - mean - (gains[s] - 1) * eta) ** 2 / var - best)) / math.sqrt(var)
            total += chances[s]
        s = regimes[i] = pick(chances, total * draws.uniform_at(position, i))
        logs[i] = math.log(weights[i] + 1e-300) + p.temper * (math.log(total) - 0.5 * best)
        gaussians.condition(x, cov, volt - mean - (gains[s] - 1) * eta, base + white * noises[s] ** 2)
        if x[SOC] > 1.005 or x[SOC] < -0.005:
            gaussians.observe(x, SOC, 1.0 if x[SOC] > 1 else 0.0, 0.01**2, cov)
        x[FADE], x[GROWTH] = min(max(x[FADE], 0.7), 3.0), min(max(x[GROWTH], 0.2), 6.0)
    top, total = logs.max(), 0.0
    for i in range(n):
        weights[i] = math.exp(logs[i] - top)
        total += weights[i]
    for i in range(n):
        weights[i] /= total
    _report(g, weights, regimes, w, regime_count)
    roots = np.sqrt(weights)
    if effective_sample_size(roots) < 0.5 * n:
        ancestors = np.empty(n, np.int64)
        systematic(roots, draws.uniform(rng), ancestors)
        old, was, total = g.copy(), regimes.copy(), 0.0
        for i in range(n):
            for k in range(WIDTH):
                g[i, k] = old[ancestors[i], k]
            regimes[i], weights[i] = was[ancestors[i]], roots[ancestors[i]]
            total += weights[i]
        for i in range(n):
            weights[i] /= total
    for i in range(n):
        if g[i, at(SOC, SOC)] > p.split**2 and w[W_AGE] > 60 and n > 1:
            gaussians.narrow(g[i], SOC, draws.normal(rng), cov)
    w[W_RESCUE] += w[W_TIME]
    if w[W_RESCUE] > 600 and n > 1 and p.hazard > 0:
        worst, best_i = np.argmin(weights), np.argmax(weights)
        for k in range(WIDTH):
            g[worst, k] = g[best_i, k]
        weights[worst] = p.hazard * w[W_RESCUE]
        x = g[worst]
        x[at(SOC, SOC)] += 0.05**2
        x[at(OFFSET, OFFSET)] += 0.01**2
        x[at(FADE, FADE)] += 0.05**2
        x[at(GROWTH, GROWTH)] += 0.1**2
        w[W_RESCUE] = 0.0


@kernel
def _run(c, transition, step_s, gains, noises, p, g, weights, regimes, memory, sums, w, rng, inputs, outputs):
    decay, now = np.empty(len(c.time_constants_s)), np.empty(len(sums))
    last_dt = -1.0
    for t in range(len(inputs)):
        dt, current, volt, temperature = inputs[t, 0], inputs[t, 1], inputs[t, 2], inputs[t, 3]
        if math.isnan(current):
            w[W_ALIAS] += min(soc_change(0.5, dt) ** 2, 0.08) / p.alias
            current = w[W_OFFSET]
        current -= w[W_OFFSET]
        if dt != last_dt:
            equations.decays(c, dt, decay)
            last_dt = dt
        drive = equations.kinetic_drive(c, current)
        equations.advance(c, memory, decay, current, drive, dt)
        equations.terms(c, memory, current, drive, now)
        w[W_TIME] += dt
        w[W_AGE] += dt
        w[W_CHARGE] += soc_change(current, dt)
        w[W_THRU] += abs(soc_change(current, dt))
        w[W_ALIAS] += soc_change(current - w[W_LASTC], max(dt - 1.0, 0.0)) ** 2
        w[W_LASTC] = current
        if not math.isnan(volt):
            w[W_COUNT] += 1
            w[W_VOLT] += volt
            w[W_TEMP] += temperature if not math.isnan(temperature) else 20.0
            w[W_QSUM] += w[W_CHARGE]
            w[W_SLOPE] += 1 / math.sqrt(c.kinetic_c_rate**2 + current**2)
            for k in range(len(sums)):
                sums[k] += now[k]
        if w[W_TIME] >= min(p.window, 0.5 * w[W_AGE]) - 1e-6:
            _predict(c, p, g, w)
            if w[W_COUNT] > 0:
                _correct(c, transition, step_s, gains, noises, p, g, weights, regimes, sums, w, rng)
            else:
                _report(g, weights, regimes, w, len(gains))
            for k in (W_TIME, W_CHARGE, W_COUNT, W_VOLT, W_TEMP, W_QSUM, W_SLOPE, W_THRU, W_ALIAS):
                w[k] = 0.0
            for k in range(len(sums)):
                sums[k] = 0.0
        soc = w[W_MEAN] + w[W_FADE] * w[W_CHARGE]
        rest, eta, sd = _curve(c, soc, temperature, now)
        outputs[t, Output.SOC] = min(max(soc, 0.0), 1.0)
        outputs[t, Output.SOC_LOW] = min(max(soc - p.scale * max(w[W_MEAN] - w[W_LOW], 0.0), 0.0), 1.0)
        outputs[t, Output.SOC_HIGH] = min(max(soc + p.scale * max(w[W_HIGH] - w[W_MEAN], 0.0), 0.0), 1.0)
        outputs[t, Output.REGIME] = w[W_REGIME]
        outputs[t, Output.CAPACITY] = 1 / w[W_FADE]
        outputs[t, Output.RESISTANCE] = w[W_GROWTH]
        outputs[t, Output.OFFSET] = w[W_OFFSET]
        outputs[t, Output.RESIDUAL_V] = volt - rest - w[W_GROWTH] * eta
        outputs[t, Output.NOISE_V] = sd
        outputs[t, Output.OUTSIDE] = 0.0
