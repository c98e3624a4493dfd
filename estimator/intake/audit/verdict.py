"""From the bank's holder to what the estimator does: whose SoC is reported, and which fault is named."""

import math
from enum import IntEnum

from estimator.events import Note
from estimator.filters.circuit.gaussians import at
from estimator.intake.audit import hypotheses
from estimator.intake.audit.hypotheses import BLIND, FLIPPED, OUT, REVERSED, SOUND
from estimator.intake.audit.scoring import HEALTH
from estimator.intake.audit.state import FADE, SOC, STEADY, Cause, Trait, gaussians_of, traits_of
from estimator.records import Record
from twin.arrays import Floats
from twin.kernels import inline, kernel

_MATTERS_SOC = 0.02  # a fault that has cost less is not yet declared
# It is named after the first time if it leads every other by these log odds, and after the second in any case.
_SURE_LEAD, _SOONEST_S, _LATEST_S = 5.0, 3600.0, 14_400.0
_SEEN_S = 300.0  # of readings in one direction, which show that the sensor sees it
# After a week, a capacity that a worn battery may have is taken for the battery's own.
_NEW_CAPACITY_S, _WORN_HEALTH, _NEW_CAPACITY_SD = 7 * 86_400.0, 0.6, 0.1
_SAME_SCALE = 0.12  # a scale that has come within this share of the sound one is no fault any more,
_SMALL_OFFSET_SHARE = 0.7  # nor is an offset under this share of the most that the filter learns
_RIVAL_HANDICAP = 8.0  # the most that a rival carries in being suspected, or in delaying a name
_SUSPECT_SCORE, _SUSPECT_DRAIN_SCORE = -3.0, -1.0  # log odds from which a rival widens the interval
_LATE_FLAG_SD = 0.02  # of the SoC that a challenger has missed before the sensors' checks promote it


class Mode(IntEnum):
    """Where the estimate comes from."""

    SOUND = 0
    TURNED = 1  # from the filter, which is given the current with its sign turned round
    FALLBACK = 2  # from the audit


@inline
def mode_of(audit: Record) -> float:
    """The `Mode` that the verdict calls for."""
    if audit["verdict"] == Cause.NONE.value:
        return float(Mode.SOUND.value)
    return float(Mode.TURNED.value if audit["verdict"] == Cause.REVERSED.value else Mode.FALLBACK.value)


@inline
def _flagged_slot(audit: Record, bank: Floats, flagged: float) -> int:
    """The challenger that must take over now that the sensors' checks have found a `Cause`, or seen it end; or 0."""
    traits, ended = traits_of(bank), audit["flagged"]
    held, audit["flagged"] = traits[Trait.CAUSE, 0], flagged
    signed = held == Cause.REVERSED.value or held == Cause.UNSIGNED.value
    if flagged == Cause.BLIND.value:
        slot = BLIND if held != Cause.BLIND.value else 0
    elif signed and Cause.REVERSED.value in (flagged, ended) and (traits[Trait.GAIN, 0] < 0.0) != (flagged > 0.0):
        slot = SOUND if audit["discharging_s"] else FLIPPED
    else:
        slot = REVERSED if flagged == Cause.REVERSED.value and not signed else 0
    return slot


@inline
def _impose(audit: Record, bank: Floats, slot: int) -> None:
    traits = traits_of(bank)
    if traits[Trait.SCORE, slot] < 0.5 * OUT or traits[Trait.CAUSE, slot] != hypotheses.cause_of(slot):
        hypotheses.spawn(audit, bank, slot)
    traits[Trait.SCORE, slot] = 0.0
    hypotheses.promote(bank, slot)
    for other in range(1, bank.shape[1]):
        traits[Trait.SCORE, other] = OUT


@kernel
def judge(audit: Record, bank: Floats, flagged: float, seconds: float, notes: Floats) -> None:
    """Bring the verdict up to date after a window of `seconds`. A `Cause` that is `flagged` outranks the bank."""
    traits, imposed = traits_of(bank), _flagged_slot(audit, bank, flagged) if flagged != audit["flagged"] else 0
    if not imposed and _has_ended(audit, bank):
        if traits[Trait.CAUSE, 0] == Cause.SCALE.value and audit["verdict_s"] > _NEW_CAPACITY_S:
            traits[Trait.SOUND_FADE, 0] = bank[FADE, 0] * traits[Trait.GAIN, 0]
            audit["capacity"], audit["capacity_sd"] = 1.0 / traits[Trait.SOUND_FADE, 0], _NEW_CAPACITY_SD
        imposed, traits[Trait.SCORE, SOUND] = SOUND, OUT
    if imposed:
        _impose(audit, bank, imposed)
        gaussians_of(bank).covariances[at(SOC, SOC), 0] += _LATE_FLAG_SD**2
    held = traits[Trait.CAUSE, 0]
    if held == Cause.NONE.value:
        audit["charging_s"] = audit["discharging_s"] = audit["unseen"] = audit["told"] = 0.0
    else:
        audit["onset_s"] = traits[Trait.ONSET_S, 0]
    declared = held if traits[Trait.MISCOUNT, 0] > _MATTERS_SOC or audit["flagged"] or audit["verdict"] else 0.0
    audit["verdict_s"] = audit["verdict_s"] + seconds if declared == audit["verdict"] else 0.0
    audit["verdict"], audit["doubt"] = declared, 0.0

    rival, rival_score = 0, -math.inf
    for slot in range(1, bank.shape[1]):
        score = traits[Trait.SCORE, slot] + max(hypotheses.handicap(bank, slot) - _RIVAL_HANDICAP, 0.0)
        if traits[Trait.CAUSE, slot] != held and score > rival_score:
            rival, rival_score = slot, score
    suspect = _SUSPECT_DRAIN_SCORE if traits[Trait.CAUSE, rival] == Cause.DRAIN.value else _SUSPECT_SCORE
    if rival_score > suspect:
        audit["doubt"] = bank[SOC, rival] - bank[SOC, 0]
    sure = audit["verdict_s"] > (_SOONEST_S if rival_score < -_SURE_LEAD else _LATEST_S)
    if declared and (sure or audit["flagged"] == declared):
        note, figure = _name(audit, bank)
        if note != audit["told"] and audit["told"] != Note.ONE_WAY_CURRENT.value:
            audit["told"], notes[note] = note, figure


@inline
def _has_ended(audit: Record, bank: Floats) -> bool:
    """A fault also ends without a contest: when it shrinks to nothing, or the sensor reads what it had missed."""
    traits = traits_of(bank)
    held, charging, discharging = traits[Trait.CAUSE, 0], audit["charging_s"], audit["discharging_s"]
    if held == Cause.SCALE.value:
        fade = bank[FADE, 0] * traits[Trait.GAIN, 0]
        is_settled = _WORN_HEALTH < 1.0 / fade < HEALTH[1] and audit["verdict_s"] > _NEW_CAPACITY_S
        return bool(is_settled or abs(fade / traits[Trait.SOUND_FADE, 0] - 1.0) < _SAME_SCALE)
    if held == Cause.OFFSET.value:
        return bool(abs(bank[STEADY, 0]) < _SMALL_OFFSET_SHARE * audit["most_offset"])
    if held == Cause.UNSIGNED.value:
        return bool(discharging > _SEEN_S)
    if held < Cause.DRAIN.value or audit["flagged"] == Cause.BLIND.value:
        return False
    if audit["stuck_c_rate"]:
        return bool(not audit["blind"])
    return bool((charging if audit["unseen"] > 0.0 else discharging) > _SEEN_S or min(charging, discharging) > _SEEN_S)


@inline
def _name(audit: Record, bank: Floats) -> tuple[int, float]:
    """The note for the holder's fault, and its figure."""
    traits, amperes = traits_of(bank), bank[STEADY, 0] * audit["capacity_ah"]
    held = traits[Trait.CAUSE, 0]
    if held == Cause.REVERSED.value:
        return Note.REVERSED_CURRENT.value, 1.0
    if held == Cause.UNSIGNED.value:
        return Note.UNSIGNED_CURRENT.value, 1.0
    if held == Cause.SCALE.value:
        note = Note.SMALL_CAPACITY.value if traits[Trait.GAIN, 0] > 1.0 else Note.LARGE_CAPACITY.value
        return note, audit["capacity_ah"] / (bank[FADE, 0] * traits[Trait.GAIN, 0])
    if held == Cause.OFFSET.value:
        return Note.FALSE_LOAD.value if amperes > 0.0 else Note.MISSED_LOAD.value, abs(amperes)
    if held == Cause.DRAIN.value:
        return Note.UNSEEN_DRAIN.value, abs(amperes)
    if audit["blind"] and max(audit["charging_s"], audit["discharging_s"]) > _SEEN_S:
        return Note.ONE_WAY_CURRENT.value, 1.0
    return Note.STUCK_CURRENT.value, 1.0
