"""Checkpoints of format 2, whose default filter was an earlier one. The names here are frozen.

Its particles held the SoC, the inverse of the capacity (`fade`) and the resistance (`growth`). Beside it ran an audit,
which turned a reversed current round for it, and estimated in its place during any other fault.
"""

import numpy as np
from numpy.lib import recfunctions

from estimator.filters.circuit.filter import MEASURED_GUESS_SD
from estimator.filters.circuit.saving import pack_covariances
from estimator.filters.circuit.state import BLIND, REVERSED, SOUND
from estimator.filters.mixture import NORMAL_95
from estimator.records import Records, State, labels, names_in, packed_row
from estimator.results import CURVE, ENDS, RATED
from twin.arrays import Floats

_NAMES = {
    "soc": "place",
    "fade": "capacity",
    "offset": "offset",
    "growth": "resistance",
    "hysteresis": "hysteresis",
    "drain": "drain",
}
_SOC, _FADE, _OFFSET, _GROWTH, _HYSTERESIS = range(5)
_SHARED = ("age_s", "swing", "mean_square_c_rate", "counted_s", "idle_s", "temperature_c", "temperature_doubt_k")
_TURNED, _FALLBACK = 1, 2  # the audit's modes,
_HAS_OFFSET, _HAS_DRAIN, _IS_BLIND = 4, 5, 6  # and some of its verdicts
_OFFSET_SDS, _DRAIN_SDS = (0.002, 0.02), (2e-4, 0.01)  # C-rates: without that verdict, and with it
_MEASURED_SD = 0.04  # no capacity was as sure as this before it had been measured
_PLACED_SD = 0.24  # a SoC that is less sure has not yet seen a voltage


def migrate(state: State, learns: bool) -> State:
    """The same state as format 3 holds it. Raises ValueError, TypeError or LookupError if it is damaged.

    The filter gets no `summary`, so it goes on from its particles alone. If it `learns`, the ends that it has seen
    are in its `learning`.
    """
    if "filter.shared" not in state:
        return state
    old = {name.removeprefix("filter."): array for name, array in state.items() if name.startswith("filter.")}
    mode, verdict = state["audit"][["mode", "verdict"]].item() if "audit" in state else (0, 0)
    of_family, sign = "counted_soc" in names_in(old["states"]), -1.0 if mode == _TURNED else 1.0
    with np.errstate(all="ignore"):  # the filter refuses what is not finite
        names, weights, means, covariances = _of_audit(state, verdict) if mode == _FALLBACK else _of_filter(old, sign)
        apart = means - weights @ means
        soc_sd, capacity_sd = np.sqrt(weights @ (covariances.diagonal(axis1=1, axis2=2) + apart**2))[:2]
    measured, before = bool(capacity_sd < _MEASURED_SD), old["shared"][0]
    source = RATED if not measured else ENDS if of_family else CURVE  # a family's was measured in no other way
    shared = {name: before[name] for name in _SHARED if name in before.dtype.names} | {
        "started": soc_sd < _PLACED_SD,
        "reading": sign * before["last_c_rate"],
        "guessed_capacity_sd": MEASURED_GUESS_SD if measured else capacity_sd,
        **dict.fromkeys(("full_seen", "empty_seen"), source == ENDS and not learns),
    }
    sensor = REVERSED if mode == _TURNED else BLIND if (mode, verdict) == (_FALLBACK, _IS_BLIND) else SOUND
    rows, columns = np.tril_indices(len(names))
    new = pack_covariances(covariances[:, rows, columns].T)
    new |= {
        "states": labels(names),
        "weights": weights,
        "means": means.T,
        "marks": np.full((len(weights), 1), float(sensor)).view([("sensor", "f8", (1,))]).reshape(-1),
        "shared": np.array([tuple(shared.values())], [(name, "f8") for name in shared]),
        "memory": sign * (mode != _FALLBACK) * old["memory"],
        "stream": old["stream"],
    }
    if of_family:  # which the audit's states do not show
        new["of_family"] = np.ones(1)
    rest = {name: array for name, array in state.items() if not name.startswith("filter.")}
    rest["outlook"] = _with(state["outlook"], "capacity_source", source)
    rest["latest"] = _with(state["latest"], "soh_source", source)
    return rest | {f"filter.{name}": array for name, array in new.items()}


def _of_filter(old: State, sign: float) -> tuple[list[str], Floats, Floats, Floats]:
    """Its names, weights, means and covariances. The capacity and the resistance become logarithms."""
    saved, shared, weights = names_in(old["states"]), old["shared"][0], old["weights"].astype(float)
    names = [name for name in _NAMES if name in saved or name != "drain"]
    names += [name for name in saved if name.startswith(("shift_", "level_"))]
    if (weights < 0.0).any():
        raise ValueError
    kept, alive = np.array([saved.index(name) for name in names]), weights != 0.0
    means = old["means"][kept].T[alive].astype(float)
    covariances = old["covariances"][packed_row(kept[:, None], kept)].transpose(2, 0, 1)[alive].astype(float)
    means[:, _SOC] += old["window"]["charge"].item() * means[:, _FADE]
    means[:, _SOC] += shared["slew"] if "slew" in shared.dtype.names else 0.0
    means[:, _HYSTERESIS] = (means[:, _HYSTERESIS] + shared["hysteresis_middle"]).clip(-1.0, 1.0)
    slopes = np.ones(means.shape)
    means[:, _OFFSET], slopes[:, _OFFSET] = sign * means[:, _OFFSET], sign
    for index, power in ((_FADE, -1.0), (_GROWTH, 1.0)):
        factor = means[:, index].clip(0.05, 20.0)
        means[:, index], slopes[:, index] = power * np.log(factor), power / factor
    covariances *= slopes[:, None] * slopes[..., None]
    return [_NAMES.get(name, name) for name in names], weights[alive] / weights.sum(), means, covariances


def _of_audit(state: State, verdict: float) -> tuple[list[str], Floats, Floats, Floats]:
    """The same of what was being reported, as one particle. The filter had seen the fault, and was to be replaced."""
    soc, low, high, capacity, capacity_sd = state["outlook"][
        ["soc", "soc_low", "soc_high", "capacity", "capacity_sd"]
    ].item()
    means = [soc, np.log(capacity), state["audit"]["offset"].item(), 0.0]
    deviations = [max(soc - low, high - soc) / NORMAL_95, capacity_sd]
    deviations += [_OFFSET_SDS[verdict == _HAS_OFFSET], _DRAIN_SDS[verdict == _HAS_DRAIN]]
    return ["place", "capacity", "offset", "drain"], np.ones(1), np.array([means]), np.diag(deviations)[None] ** 2


def _with(records: Records, field: str, value: float) -> Records:
    wider: Records = recfunctions.require_fields(records, [*records.dtype.descr, (field, "f8")])
    wider[field] = value
    return wider
