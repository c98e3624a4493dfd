"""The circuit filter's special cases, each with the values that switch it off, for `python -m scripts.tune ablate`.

scripts/trials.py says how constants are named. One that has no such value, as a time scale has none, is left to the
search. So are the stages' constants and the sensors' checks, whose cases the folders of logs lack.
"""

_NEVER, _NONE = 1e30, 1e-12  # stand for infinity and zero, of which products and quotients would be NaN


def _family(**off: float) -> dict[str, float]:
    return {f"family.{name}": value for name, value in off.items()}


def _both(**off: float) -> dict[str, float]:
    return _family(**off) | {f"fitted.{name}": value for name, value in off.items()}


RULES = {
    # What a battery may be.
    "aged": _both(aged_chance=0.0),
    "misrated": _both(misrated_chance=0.0),
    "lost_lithium": _family(lithium_share=0.0, lithium_share_sd=0.0),
    "rare_shape": {"families.rare_chance": _NONE},
    "poor_sensor": _both(poor_sensor_chance=0.0),
    "cell_bias": {"fitted.cell_bias_v": 0.0},
    # What it has been doing.
    "rested_start": _both(rested_chance=_NONE),
    "full_start": _both(full_chance=_NONE),
    "past_load": _both(load_carry=0.0, load_memory_s=_NONE),
    "surge": _both(surge_share=0.0),
    "habits": _both(habit_weight=_NEVER, taper_habit_weight=_NEVER),
    "owners_limit": _both(limit_chance=0.0, taper_limit_chance=0.0),
    "swap": _both(swap_chance=_NONE),
    # How far a sample is trusted.
    "aliasing": _both(aliasing=0.0, instant_aliasing=0.0),
    "short_windows": _both(short_windows=1.0),
    "steep_noise": _family(white_detail=0.0),
    "resting_pace": _both(resting_pace=1.0),
    "long_rest": _both(settled_s=_NEVER),
    "revisits": _family(visits=_NEVER),
    "adrift": _family(adrift_charge=_NEVER),
    "tempering": _family(tempering=1.0),
    "heavy_tails": _both(outlier_score=1e3),
    "resistance_from_steps": _both(step_noise=1.0),
    # The ends.
    "float": _both(float_s=_NEVER),
    "new_top": _family(new_top_chance=0.0),
    "knee": _both(knee_chance=0.0),
    "owners_empty": _family(owner_sd=0.0, owner_share=0.0, owner_share_sd=0.0),
    "owners_full": _family(owner_top=0.0, owner_top_sd=0.0),
    # Faults, which only a folder that has them can repay.
    "told_wrong": _both(told_wrong_chance=_NONE),
    "drain": _both(drain_sd=0.0, drain_rate=0.0),
    "jumps": _both(lost_rate=0.0, offset_rate=0.0, capacity_rate=0.0, resistance_rate=0.0),
    "sensor_faults": _both(reversed_rate=0.0, blind_rate=0.0),
}
