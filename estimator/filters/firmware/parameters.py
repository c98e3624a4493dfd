"""A model as the constants of the C's `packtwin_parameters`. An export prints them, and the host passes them."""

import math
from collections.abc import Iterator
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from estimator.filters.firmware.tuning import Assumptions, Prior, Tuning, assumptions_for
from twin.arrays import Floats
from twin.errors import PacktwinError
from twin.models.circuit import CircuitModel
from twin.models.equations import HYSTERESIS, NOISE, OCV, RESISTANCE
from twin.models.linear import LinearModel
from twin.models.model import Model
from twin.models.regimes import stationary

Variant = Literal["fitted", "family", "linear"]
"""The builds of the C. `family` is for any circuit model with a spread, so also for a learned one."""
STATES: dict[Variant, int] = {"fitted": 10, "family": 15, "linear": 5}
Singles = NDArray[np.float32]
FEWEST_PARTICLES, MOST_PARTICLES = 3, 12

_COLUMNS, _PATTERNS = 41, 3  # as in c/circuit.c
_PER_CHARGE, _OFFSET, _RESISTANCE = 1, 2, 4  # and its states
_NEVER_V, _ANY_C = 1e6, 1e3
_POSSIBLE_V = 0.6, 1.2  # factors on the ends of the model's range of voltage, beyond which no cell lives
_MOST_C_RATE = 100.0
_FULL_SOC = 0.98  # a model that was fitted up to here knows the voltage at full
_LINEAR_FULL_V = 0.03  # below the highest voltage in its logs
_LINEAR_BIAS_S, _POLARISATION_S, _MOST_LINEAR_ERROR = 3000.0, 100.0, 0.3
_SIZES = 1e-12, 1e12  # of what the C divides by, so that no quotient leaves single precision


class Parameters(NamedTuple):
    """The members in their order. Every variant has the same numbers, and only the tables that it reads."""

    numbers: dict[str, int | float]
    tables: dict[str, Singles]
    tuning: Tuning

    @property
    def table_bytes(self) -> int:
        """The flash that the tables take."""
        return sum(table.nbytes for table in self.tables.values())


NUMBERS: dict[str, tuple[str, str]] = {
    "digest": ("unsigned", "of the model, which a saved state must match"),
    "particles": ("int", "at most PACKTWIN_PARTICLES"),
    "jobs_per_call": ("int", "the parts of a correction that one call may do"),
    "capacity_ah": ("float", ""),
    "series": ("float", ""),
    "least_per_charge": ("float", "the model's capacity over the most that the battery can have"),
    "most_c_rate": ("float", "a reading beyond this and the next two is wild"),
    "least_v": ("float", ""),
    "most_v": ("float", ""),
    "lowest_soc": ("float", "this and the next three bound what the model was fitted on"),
    "highest_soc": ("float", ""),
    "coldest_c": ("float", ""),
    "warmest_c": ("float", ""),
    "taper_v": ("float", "a charge that tapers above this may have reached full"),
    "full_v": ("float", "a cell that rests above this is full"),
    "top_soc_per_v": ("float", "the slope of the curve between those two"),
    "top_sd": ("float", "the doubt of where the owner's charger stops"),
    "window_s": ("float", ""),
    "bias": ("float", "the lasting error of the voltage: over the noise, or for a linear model as a SoC"),
    "bias_s": ("float", "and its lifetime"),
    "interval_scale": ("float", ""),
    "narrowings": ("int", ""),
    "regimes": ("int", ""),
    "step_s": ("float", "of the regimes' chain"),
    "mixing": ("float", "how fast that chain forgets, in each step"),
    "temperatures": ("int", ""),
    "branches": ("int", ""),
    "kinetic_c_rate": ("float", ""),
    "hysteresis_rate": ("float", ""),
    "gain_s": ("float", "the lifetime of the resistance's passing error, or of a linear model's polarisation"),
    "load": ("float", "the usual C-rate in use,"),
    "load_sd": ("float", "its standard deviation,"),
    "load_s": ("float", "and how long it lasts"),
    "level_sd_v": ("float", "how far a battery's curve may lie above the model's,"),
    "shift_sd": ("float", "and beside it"),
}
"""Each one's type in C, and its comment."""
TABLES = {
    "means": "of the first particle's states",
    "deviations": "of those states",
    "holds": "the part of its correction that each state does not take",
    "narrowing": "[row][question, state, value, variance, odds]: see `split`",
    "lines": "[regime][charge gain, slope, resistance, intercept, SoC variance, voltage variance]",
    "transition": "[regime left, and then the long run][regime entered]",
    "temperatures_c": "of the rows of the tables",
    "time_constants_s": "of the RC branches",
    "surface_lag_h": "[temperature][branch]",
    "ocv_v": "[temperature][SoC, from empty to full]",
    "tables": "[temperature][SoC][noise, hysteresis, then R and K of the series term and of each branch]",
    "shifts": "[SoC][usual shift, fine error, then each pattern]",
}


def variant_of(model: Model) -> Variant:
    """The build of the C that a model needs."""
    return "linear" if not isinstance(model, CircuitModel) else "family" if model.spread else "fitted"


def parameters_of(model: Model, particles: int, jobs_per_call: int, assumed: Assumptions | None = None) -> Parameters:
    """Raises PacktwinError for a model whose numbers do not fit single precision."""
    tuning, prior = assumed or assumptions_for(model)
    coldest_c, warmest_c = model.temperature_range_c or (-_ANY_C, _ANY_C)
    numbers: dict[str, int | float] = dict.fromkeys(NUMBERS, 0) | {
        "digest": int(model.fingerprint()[:8], 16),
        "particles": particles,
        "jobs_per_call": jobs_per_call,
        "capacity_ah": model.capacity_ah,
        "series": model.series,
        "least_per_charge": 1.0 / prior.most_capacity,
        "least_v": _POSSIBLE_V[0] * model.voltage_range_v[0],
        "most_v": _POSSIBLE_V[1] * model.voltage_range_v[1],
        "lowest_soc": model.soc_range[0],
        "highest_soc": model.soc_range[1],
        "coldest_c": coldest_c,
        "warmest_c": warmest_c,
        "interval_scale": 1.0,
        "regimes": 1,
        "temperatures": 2,
    }
    assert isinstance(model, CircuitModel | LinearModel)
    with np.errstate(over="ignore", invalid="ignore"):  # what is too large is refused below
        own, tables = _circuit(model, prior) if isinstance(model, CircuitModel) else _linear(model, prior)
    numbers |= own
    for name in ("capacity_ah", "window_s", "bias_s", "gain_s", "kinetic_c_rate", "load_sd", "step_s"):
        if numbers[name] and not _SIZES[0] < numbers[name] < _SIZES[1]:
            raise PacktwinError(f"the model's {name} is {numbers[name]:g}, which is beyond single precision.")
    singles = {name: _singles(name, table) for name, table in tables.items()}
    if "temperatures_c" in singles and not (np.diff(singles["temperatures_c"]) > 0).all():
        raise PacktwinError("two of the model's temperatures_c are the same in single precision.")
    for name, (kind, _) in NUMBERS.items():
        numbers[name] = float(_singles(name, numbers[name])[0]) if kind == "float" else numbers[name]
    return Parameters(numbers, singles, tuning)


def _singles(name: str, values: ArrayLike) -> Singles:
    """What is too small to matter becomes zero, as a compiler warns of a constant that underflows."""
    doubles = np.atleast_1d(np.asarray(values, dtype=float))
    if not (np.abs(doubles) < _SIZES[1]).all():
        raise PacktwinError(f"the model's {name} has a value that is beyond single precision.")
    return np.ascontiguousarray(np.where(np.abs(doubles) < 1e-20, 0.0, doubles), dtype=np.float32)


def _first_states(capacity: float, capacity_sd: float, prior: Prior) -> list[tuple[float, float, float]]:
    """The mean, the deviation and the hold of the states that every model has."""
    per_charge = 1.0 / (capacity * prior.capacity)
    return [
        (0.5, math.sqrt(1.0 / 12.0), 0.0),
        (per_charge, per_charge * math.hypot(capacity_sd, prior.capacity_sd), prior.capacity_hold),
        (0.0, prior.offset_sd, prior.offset_hold),
        (0.0, 1.0, 0.0),
    ]


def _state_tables(states: list[tuple[float, float, float]]) -> dict[str, Floats]:
    return dict(zip(("means", "deviations", "holds"), np.array(states).T, strict=True))


def _most_c_rate(model: Model, least_ohm_ah: float) -> float:
    """That of a short circuit."""
    return min(model.voltage_range_v[1] / max(least_ohm_ah, 1e-9), _MOST_C_RATE)


def _linear(model: LinearModel, prior: Prior) -> tuple[dict[str, float], dict[str, Floats]]:
    """Its regimes stand in for polarisation, so how far their lines lie apart is how wrong each may be."""
    shares = stationary(model.transition)
    middle_v = model.intercept_v + model.slope_v * np.mean(model.soc_range)
    spread_v2 = shares @ ((middle_v - shares @ middle_v) ** 2 + model.voltage_variance)
    error = min(math.sqrt(spread_v2) / (float(shares @ np.abs(model.slope_v)) + 1e-9), _MOST_LINEAR_ERROR)
    full_v = model.voltage_range_v[1] - _LINEAR_FULL_V if model.soc_range[1] >= _FULL_SOC else _NEVER_V
    second = np.sort(np.r_[0.0, np.abs(np.linalg.eigvals(model.transition))])[-2]
    numbers = {
        "most_c_rate": _most_c_rate(model, model.resistance_ohm_ah.min()),
        "taper_v": full_v,
        "full_v": full_v,
        "window_s": max(model.step_s, 1.0),
        "bias": prior.bias * error,
        "bias_s": prior.bias_s * _LINEAR_BIAS_S,
        "gain_s": prior.gain_s * _POLARISATION_S,
        "regimes": model.regimes,
        "step_s": model.step_s,
        "mixing": max(1.0 - second, 0.0),
    }
    tables = {"lines": model.table, "transition": np.vstack([model.transition, shares])}
    return numbers, _state_tables([*_first_states(1.0, 0.0, prior), (0.0, prior.gain * error, 0.0)]) | tables


def _circuit(model: CircuitModel, prior: Prior) -> tuple[dict[str, float], dict[str, Floats]]:
    circuit, errors, spread, branches = model.circuit, model.errors, model.spread, len(model.time_constants_s)
    # The C always reads two rows, so a single temperature is given twice.
    rows = np.arange(len(circuit.temperatures_c)) if len(circuit.temperatures_c) > 1 else np.zeros(2, int)
    temperatures_c = circuit.temperatures_c[rows] + np.r_[0, np.diff(rows) == 0]
    terms = RESISTANCE + np.arange(2 * (branches + 1)).reshape(2, -1).T.ravel()
    columns = circuit.tables[rows, :: (circuit.tables.shape[1] - 1) // (_COLUMNS - 1)]
    numbers = _full_voltages(model) | {
        "most_c_rate": _most_c_rate(model, np.median(circuit.tables[..., RESISTANCE], axis=1).min()),
        "window_s": max(model.step_s, 1.0),
        "bias": prior.bias * errors.bias,
        "bias_s": prior.bias_s * errors.bias_s,
        "interval_scale": max(errors.interval_scale, 1.0),  # the interval is never narrower than the posterior
        "temperatures": len(rows),
        "branches": branches,
        "kinetic_c_rate": model.kinetic_c_rate,
        "hysteresis_rate": model.hysteresis_rate,
        "gain_s": prior.gain_s * errors.gain_s,
        "load": model.usage.c_rate,
        "load_sd": model.usage.c_rate_sd,
        "load_s": model.usage.duration_s,
    }
    tables = {
        "temperatures_c": temperatures_c,
        # C has no empty arrays.
        "time_constants_s": np.maximum(model.time_constants_s, _SIZES[0]) if branches else np.ones(1),
        "surface_lag_h": circuit.surface_lag_h[rows] if branches else np.zeros(1),
        "ocv_v": circuit.tables[rows, :, OCV],
        "tables": columns[..., [NOISE, HYSTERESIS, *terms]],
    }
    health, health_sd = (spread.health, spread.health_sd / spread.health) if spread else (1.0, 0.0)
    states = _first_states(health, health_sd, prior)
    states += [(prior.resistance, math.hypot(prior.resistance_sd, spread.resistance if spread else 0.0), 0.0)]
    states += [(0.0, prior.gain * errors.gain, 0.0), (0.0, 0.77, 0.0)]  # a resting hysteresis is mostly at one end
    states += [(0.0, 0.0, 0.0)] * (2 if spread else 3)
    if spread:
        tables["shifts"] = _shifts(model, prior)
        level_v = prior.level * math.sqrt(spread.level_covariance_v2.diagonal().mean())
        states += [(0.0, prior.slow * spread.slow_resistance, 0.0), (0.0, level_v, prior.pattern_hold), (0.0, 1.0, 0.0)]
        states += [(0.0, 1.0, prior.pattern_hold)] * _PATTERNS
        shift_sd = math.sqrt((tables["shifts"] ** 2).sum(axis=1).mean())
        numbers |= {"level_sd_v": level_v, "shift_sd": shift_sd, "top_sd": prior.top_sd}
        numbers["least_per_charge"] = 1.0 / (prior.most_capacity * max(health, 1.0))
    else:
        new = [(_PER_CHARGE, 1.0, prior.new_capacity_sd), (_RESISTANCE, 1.0, prior.new_resistance_sd)]
        good = [(_OFFSET, 0.0, prior.good_offset_sd)]
        narrowing = [*_narrowing(0, prior.new_chance, new, states), *_narrowing(1, prior.good_chance, good, states)]
        tables["narrowing"], numbers["narrowings"] = np.array(narrowing), len(narrowing)
    return numbers, _state_tables(states) | tables


def _narrowing(
    question: int, chance: float, priors: list[tuple[int, float, float]], states: list[tuple[float, float, float]]
) -> Iterator[tuple[float, ...]]:
    """The measurements that turn the wide priors of `states` into these: a state, its mean and its deviation."""
    for state, mean, deviation in priors:
        wide_mean, wide_sd, _ = states[state]
        noise = 1.0 / (1.0 / min(deviation, 0.9 * wide_sd) ** 2 - 1.0 / wide_sd**2)
        value, variance = mean + (mean - wide_mean) * noise / wide_sd**2, wide_sd**2 + noise
        expected = -0.5 * (math.log(variance) + (value - wide_mean) ** 2 / variance)
        yield question, state, value, noise, math.log(chance / (1.0 - chance)) / len(priors) - expected


def _full_voltages(model: CircuitModel) -> dict[str, float]:
    """A fitted model names none, and a cell that rests higher than it does just short of full is full."""
    ocv_v, ends = model.room_ocv_v, model.ends
    grid = np.linspace(0.0, 1.0, len(ocv_v))
    if ends is None:
        charged_v = ocv_v + model.circuit.tables[model.room_row, :, HYSTERESIS]
        full_v = charged_v[grid >= _FULL_SOC].mean()
        return dict.fromkeys(("taper_v", "full_v"), float(full_v) if model.soc_range[1] >= _FULL_SOC else _NEVER_V)
    unfilled = 1.0 - np.interp(ends.taper_v, ocv_v, grid)
    per_v = float(unfilled) / max(ends.full_v - ends.taper_v, 1e-3)
    return {"taper_v": ends.taper_v, "full_v": ends.full_v, "top_soc_per_v": per_v}


def _shifts(model: CircuitModel, prior: Prior) -> Floats:
    """One Gaussian for the usual, the rare and the aged curves: its mean, its main patterns, and what they leave."""
    spread, rare = model.spread, model.rare_shape
    assert spread
    mean, covariance = np.zeros(len(spread.shift_soc)), spread.shift_covariance
    if rare:
        mean = rare.chance * rare.shift
        covariance = (1.0 - rare.chance) * (
            covariance + np.outer(mean, rare.shift)
        ) + rare.chance * rare.shift_covariance
    if model.ageing_shift is not None:
        aged = prior.ageing * model.ageing_shift
        mean, covariance = mean + aged, covariance + np.outer(aged, aged)
    grid = np.linspace(0.0, 1.0, _COLUMNS)
    basis = np.column_stack([np.interp(grid, spread.shift_soc, knot) for knot in np.eye(len(mean))])
    on_grid = basis @ covariance @ basis.T
    sizes, shapes = np.linalg.eigh(on_grid)
    patterns = (shapes * np.sqrt(np.maximum(sizes, 0.0)))[:, : -_PATTERNS - 1 : -1]
    patterns *= np.where(patterns[np.abs(patterns).argmax(axis=0), range(_PATTERNS)] < 0, -1, 1)  # as on any machine
    left = np.sqrt(np.maximum(on_grid.diagonal() - (patterns**2).sum(axis=1), 0.0) + spread.detail**2)
    return np.column_stack([basis @ mean, prior.detail * left, prior.patterns * patterns]).round(6)
