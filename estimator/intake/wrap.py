"""A signed current that is read as unsigned: 3 A of discharge comes as 652.36 A, just under 2^16 hundredths.

A reading that jumps to just under such a modulus, while the voltage does not rise, is unwrapped at once. It is a
fault once that has gone on for a while, and until a negative reading comes.
"""

import math

from estimator.events import Note
from estimator.records import Record
from twin.arrays import Floats
from twin.kernels import inline
from twin.models.charge import soc_change

_MODULI_A = tuple(2.0**bits / 10**decimals for bits in (16, 32) for decimals in (3, 2, 1, 0))
_NEAR = 0.3  # a reading within this share below a modulus may be wrapped
_OVER = 1.001  # and one up to this multiple of it, as a logger may round
_LEAST_C_RATE = 0.8  # a smaller jump may be real, and still not show in the voltage
_ANSWERED = 0.3  # of the rise that the jump should give
_SURE_SAMPLES, _SURE_S = 5.0, 120.0  # a shorter run of such readings may be a glitch
_LONGEST_STEP_S = 900.0  # samples further apart say nothing of a jump
_UNANSWERED_SOC, _RISE_V = 0.25, 0.002  # no real charge of this size leaves the voltage where it was
_IMPOSSIBLE_SOC = 2.0  # and no battery takes this much, whatever its voltage does
_REAL, _TRIED, _WAITING = 0.0, 1.0, 2.0

FIELDS = [
    (name, "f8")
    for name in (
        "modulus_a",  # of a wrap that has been found
        "wrapped_s",  # for how long its readings were counted before that, until the intake has passed it on
        "high_trial",  # what the present run of high readings is taken for
        "high_samples",
        "high_s",
        "high_soc",
        "high_limit_v",  # the voltage above which it is real
        "raw_s",  # the last sample, as it came
        "raw_a",
        "raw_v",
    )
]


@inline
def unwrap(
    sensors: Record, sample: tuple[float, float, float], capacity_ah: float, ohm_ah: float, notes: Floats
) -> float:
    """A sample's true current, in amperes.

    Args:
        sensors: What has been seen of them, which is updated.
        sample: Its time in seconds, its current in amperes, and a cell's voltage.
        capacity_ah: The battery's.
        ohm_ah: The voltage's usual answer to a step of 1 C.
        notes: The sample's row of `Note`s, into which a fault is written.
    """
    time_s, current_a, voltage_v = sample
    dt_s, last_a, last_v = time_s - sensors["raw_s"], sensors["raw_a"], sensors["raw_v"]
    if math.isnan(time_s + current_a):
        return current_a
    sensors["raw_s"], sensors["raw_a"], sensors["raw_v"] = time_s, current_a, voltage_v
    modulus_a = 0.0
    if current_a > (1.0 - _NEAR) * _LEAST_C_RATE * capacity_ah:
        for candidate_a in _MODULI_A:
            if 1.0 - _NEAR < current_a / candidate_a < _OVER and candidate_a > _LEAST_C_RATE * capacity_ah:
                modulus_a = candidate_a
    if not modulus_a:
        sensors["high_samples"] = 0.0
        sensors["modulus_a"] *= current_a >= 0.0
        return current_a
    if modulus_a == sensors["modulus_a"]:
        return current_a - modulus_a
    follows = 0.0 < dt_s < _LONGEST_STEP_S
    if not sensors["high_samples"]:
        jumped = follows and abs(last_a) < _NEAR * modulus_a and last_v > 0.0
        sensors["high_trial"], sensors["high_s"], sensors["high_soc"] = _TRIED if jumped else _WAITING, 0.0, 0.0
        jump_v = _ANSWERED * ohm_ah * (current_a - last_a) / capacity_ah
        sensors["high_limit_v"] = last_v + jump_v if jumped else voltage_v + _RISE_V
    sensors["high_samples"] += 1.0
    sensors["high_s"] += dt_s if follows else 0.0
    sensors["high_soc"] += soc_change(current_a / capacity_ah, dt_s) if follows else 0.0
    if sensors["high_trial"] == _TRIED and not voltage_v <= sensors["high_limit_v"]:
        sensors["high_trial"] = _REAL
    if sensors["high_trial"] == _TRIED:
        found = sensors["high_samples"] >= _SURE_SAMPLES and sensors["high_s"] >= _SURE_S
    else:
        found = sensors["high_samples"] >= _SURE_SAMPLES and sensors["high_soc"] > _UNANSWERED_SOC
        found &= voltage_v <= sensors["high_limit_v"] or sensors["high_soc"] > _IMPOSSIBLE_SOC
    if found:
        sensors["modulus_a"] = notes[Note.WRAPPED_CURRENT] = modulus_a
        if sensors["high_trial"] != _TRIED:
            sensors["wrapped_s"], sensors["peak_c_rate"] = sensors["high_s"], 0.0
    return current_a - modulus_a if found or sensors["high_trial"] == _TRIED else current_a
