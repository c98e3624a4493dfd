"""Checkpoints of format 1, which stored no names. The layouts here are frozen: they are what that format means."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from estimator.records import Records, State, labels

# The fields of each array in order. `name*n` is one of n numbers.
_FIELDS = {
    "intake": (
        "capacity_ah series lowest_v highest_v samples elapsed_s counted_soc impossible held_s held_c_rate "
        "held_voltage_v held_temperature_c held_soc held_gap_s temperature_c rows afresh"
    ),
    "clock": (
        "now_s ticks intervals_s*16 idle_s gap_from_s gap_to_s mark_s*160 mark_value*160 behind_s run_samples "
        "run_from_s run_to_s run_soc run_step_s run_steady run_is_new"
    ),
    "sensors": (
        "c_rate voltage_v peak_c_rate current_jump voltage_jump steps step_square step_answer late_answer "
        "answer_square step opposition agreeing_run reversed_s stuck_current_s stuck_voltage_s blind_s resolution_v "
        "noise_v changes smooth_v still_soc still_voltage*5 still_current*5"
    ),
    "outlook": (
        "capacity_ah series soc soc_low soc_high regime capacity outside load load_weight settled watched_s ratio "
        "misfit*3 drifted*3"
    ),
    "pack": (
        "lowest_v highest_v started soc gain temperature_c updated_soc moved since_update_s since_reading_s reading_v "
        "readings sum_moved noise_v2 skew_v skew_age_s sum_factors*21 memory*17 window*5"
    ),
    "stages": (
        "mean*5 covariance*15 leaked lean reading_v deviation_v sum_v readings still_from_v still_samples believed "
        "faults"
    ),
    "latest": (
        "time_s soc soc_low soc_high capacity_ah soh energy_wh time_to_empty_s time_to_full_s weakest_cell regime "
        "samples status"
    ),
    "filter.shared": (
        "age_s charge hysteresis_middle hysteresis_reach since_jump_s last_c_rate swing temperature_c "
        "temperature_doubt_k gain_variance soc below above regime fade growth offset hysteresis last_voltage_v "
        "last_along idle_s"
    ),
    "filter.window": ("seconds charge uncounted readings voltage_v charge_so_far steepness unseen_c_rate"),
}
_FILTER_STATES = ("soc", "offset", "fade", "growth", "load", "surge", "hysteresis", "bias", "gain")
_STAGE_STATES = ("offset", "pace", "resistance", "leak", "bias")
_WINDOW_SUMS = 8  # the circuit's terms followed them in the same array


def migrate(state: State) -> State:
    """The same state as format 2 holds it. Raises ValueError or KeyError if an array has not the size of format 1."""
    state = dict(state)
    if "filter.gaussians" in state:
        rows, window = state.pop("filter.gaussians").T, state["filter.window"]
        state["filter.means"], state["filter.covariances"] = rows[: len(_FILTER_STATES)], rows[len(_FILTER_STATES) :]
        state["filter.window"], state["filter.window_terms"] = window[:_WINDOW_SUMS], window[_WINDOW_SUMS:]
        state["filter.states"] = labels(_FILTER_STATES)
    if "stages" in state:
        state["stage_states"] = labels(_STAGE_STATES)
    return state | {name: _records(state[name], fields) for name, fields in _FIELDS.items() if name in state}


def _records(array: NDArray[Any], fields: str) -> Records:
    if array.dtype.kind != "f":
        raise ValueError
    parts = (field.partition("*") for field in fields.split())
    kind = np.dtype([(name, array.dtype, (int(size),) if size else ()) for name, _, size in parts])
    return np.ascontiguousarray(array).reshape(-1).view(kind)
