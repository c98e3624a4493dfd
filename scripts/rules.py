"""The estimator's special rules, each with the values of its constants that switch it off, for scripts/tune.py.

A constant that has no such value, as a time scale has none, is left to the search. So are the stages' constants and
the sensors' checks, whose cases the folders of logs lack.
"""

from typing import NamedTuple

NEVER = 1e30
"""Stands for infinity, which would make NaN of a product with zero."""


class Rule(NamedTuple):
    """`applies` holds True if the rule acts with a family, and False if it acts with a fitted model."""

    off: dict[str, float]
    applies: tuple[bool, ...]


def _prior(**off: float) -> Rule:
    return Rule({f"{kind}.{name}": value for kind in ("fitted", "family") for name, value in off.items()}, _ANY)


def _of(owner: str, applies: tuple[bool, ...], **off: float) -> Rule:
    return Rule({f"{owner}.{name}": value for name, value in off.items()}, applies)


_FITTED, _FAMILY, _ANY = (False,), (True,), (False, True)

RULES = {
    # The logs of docs/accuracy.md need these.
    "aged_correlation": _of("fitted", _FITTED, aged_correlation=0.0),
    "new_growth_sd": _of("fitted", _FITTED, growth_sd=0.0),
    "cell_bias": _of("fitted", _FITTED, cell_bias_v=0.0),
    "change_gain": _of("fitted", _FITTED, change_gain_sd=0.0),
    "resistance_from_steps": _of("circuit.resistance", _FITTED, _WEAKEST_SD=0.0),
    "unlike_least": _of("unlike", _FITTED, _LEAST=1.0),
    "unlike_growth": _of("unlike", _FITTED, _PER_GROWTH=0.0),
    "unlike_fade": _of("unlike", _FITTED, _PER_FADE=0.0),
    "unlike_misfit": _of("unlike", _FITTED, _PER_MISFIT=0.0),
    "poor_sensor": _prior(poor_sensor_chance=0.0),
    "rested": _prior(rested_chance=0.0),
    "rested_full": _of("population", _ANY, _MAY_BE_FULL_SOC=NEVER),
    "load_spread": _prior(load_spread=1.0),
    "load_memory": _of("prediction", _ANY, _LOAD_MEMORIES=0.0),
    "surge": _prior(surge_sd=0.0),
    "surge_onset": _of("circuit.curves", _ANY, _SURGE_ONSET_S=1e-9),
    "filling": _of("circuit.curves", _ANY, _FILLING_TAUS=1.0),
    "kinetic_share": _of("circuit.curves", _ANY, _KINETIC_SHARE=1.0),
    "resting_pace": _prior(resting_pace=1.0),
    "idle": _prior(most_idle=1.0),
    "fade_drift": _prior(fade_drift=0.0),
    "aliasing": _prior(aliasing=0.0),
    "instant_aliasing": _prior(instant_aliasing=1.0),
    "heavy_tails": _prior(outlier_score=NEVER),
    "splitting": _prior(split_sd=1.0),
    "split_floor": _prior(split_sd=0.0),
    "zero_has_no_offset": _of("prediction", _ANY, _SURE_ZERO_S=NEVER),
    "overpotential_noise": _of("family", _FAMILY, overpotential_noise=0.0),
    "fade_drift_per_charge": _of("family", _FAMILY, fade_drift_per_charge=0.0),
    "float": _of("ends", _FAMILY, _FLOAT_S=NEVER),
    "finished_share": _of("ends", _FAMILY, _FINISHED_SHARE=1.0),
    "better_end": _of("ends", _FAMILY, _BETTER_SHARE=0.0),
    "audit_larger_share": _of("contest", _FAMILY, _LARGER_SHARE=1.0),
    "audit_unsettling": _of("counting", _FAMILY, _UNSETTLING_SHARE=1.0),
    "audit_own_curve": _of("audit.audit", _ANY, _OWN_CURVE_EVIDENCE=1.0),
    # The folders lack the cases of these: a wrong start, a drain, drift over months, a cold that the fit did not have,
    # outages, a charger that is switched or turned down, a miscount, and a battery that is run flat.
    "aged": _of("fitted", _FITTED, aged_chance=0.0),
    "told_wrong": _prior(told_wrong_chance=0.0),
    "drain": _prior(drain_sd=0.0),
    "unlike_frost": _of("unlike", _FITTED, _PER_K_OF_FROST=0.0),
    "resistance_first_steps": _of("circuit.resistance", _FITTED, _FIRST_STEPS=0.0),
    "sensor_noise": _prior(sensor_v=0.0),
    "soc_drift": _prior(soc_drift=0.0),
    "offset_drift": _prior(offset_drift=0.0),
    "growth_drift": _prior(growth_drift=0.0),
    "jumps": _prior(jump_rate=0.0),
    "gap_under_load": _of("gaps", _FAMILY, _MID_USE_CHANCE=0.0),
    "gap_outage": _of("gaps", _FAMILY, _OUTAGE_CHANCE=0.0),
    "switched_current": _of("ends", _FAMILY, _STEP_FALL=0.0),
    "unconfirmed_full": _of("ends", _FAMILY, _UNCONFIRMED_SD=0.005),
    "top_forgetting": _of("ends", _FAMILY, _TOP_FORGETTING_V_PER_S=0.0),
    "stranded_by_cold": _of("ends", _FAMILY, _STRANDED_PER_K=0.0),
    "count_jump": _of("ends", _FAMILY, _JUMP_SCORE=NEVER),
    "audit_rebound": _of("audit.running", _FAMILY, _REBOUND_S=0.0),
    "labels_lower_taper": _of("smoothing", _FAMILY, _SAME_TAPER_V=NEVER),
    # Each of these looks free alone. Without them a test fails for some seeds, or a battery's figures get worse.
    "any_load": _of("population", _ANY, _ANY_LOAD_SHARE=1.0),
    "resting_current": _prior(resting_c_rate=0.0),
    "hysteresis_drift": _prior(hysteresis_drift=0.0),
    "gap_hysteresis": _of("gaps", _FAMILY, _PARKED_HYSTERESIS_SD=0.0),
    "tempering": _of("family", _FAMILY, tempering=1.0),
    "knot_drift": _of("family", _FAMILY, knot_drift_per_charge=0.0),
    "unmeasured_drift": _of("prediction", _FAMILY, _UNMEASURED_DRIFT_SHARE=1.0),
    "soc_drift_per_charge": _of("family", _FAMILY, soc_drift_per_charge=0.0),
    "overpotential_margin": _of("ends", _FAMILY, _OVERPOTENTIAL_MARGIN=1.0),
    "gentle_charge": _of("ends", _FAMILY, _GENTLE_C_RATE=0.0),
    "light_load_knee": _of("ends", _FAMILY, _LIGHT_V=-1.0),
    "change_noise": _of("fitted", _FITTED, change_noise=0.0),
    "gap_forgetting": _of("gaps", _FAMILY, _GAP_FORGETTING=1.0),
    "stranded_by_load": _of("ends", _FAMILY, _STRANDED_PER_C=0.0),
    "audit_late_flag": _of("verdict", _FAMILY, _LATE_FLAG_SD=0.0),
    "audit_first_allowance": _of("contest", _FAMILY, _FIRST_ALLOWANCE=5.0),
    "audit_after_charge": _of("counting", _FAMILY, _AFTER_CHARGE=0.0),
    "audit_varying_offset": _of("counting", _FAMILY, _VARYING_OFFSET_S=0.0),
    "audit_excess": _of("audit.scoring", _FAMILY, _PER_EXCESS=0.0),
    "labels_old_fade": _of("smoothing", _FAMILY, _GUESSED_FADE_SD=0.0),
    "labels_rare_share": _of("smoothing", _FAMILY, _RARE_SHARE=1.0),
    "learned_noise_margin": _of("refitting", _FAMILY, _NOISE_MARGIN=1.0),
    "learned_bends": _of("online.tables", _FAMILY, _BEND_SHARE=0.0),
    "learned_free_shift": _of("online.tables", _FAMILY, _FREE_SHIFT=0.0),
}
