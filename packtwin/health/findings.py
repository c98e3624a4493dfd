"""What a battery's owner should be told, the most urgent first. A health that is only a guess leads to nothing.

The levels:

- `urgent`: a critical fault.
- `act`: a fault that is a warning; a health whose whole interval is below 80 %.
- `watch`: an earlier fault in the last 30 days; a health below 80 %, by the estimate, by the BMS, or within a year;
  imbalance of over 5 points; a tenth of the time hot; three days of silence.
- `note`: other faults, and `low_soc`; a BMS outside the health's interval; half of the time full; a degraded estimate.
"""

from collections.abc import Iterator
from typing import NamedTuple

from packtwin.health.assessment import Assessment
from packtwin.health.evidence import DAY_S
from packtwin.health.trend import END_SOH
from packtwin.health.use import FULL_SOC, HOT_C
from packtwin.health.wording import amount, duration, health_text, moment, percent, trend_text
from twin.severities import CRITICAL, NOTICE, WARNING

LEVELS = URGENT, ACT, WATCH, NOTE = "urgent", "act", "watch", "note"
_LEVEL_OF = {CRITICAL: URGENT, WARNING: ACT, NOTICE: NOTE}
_RECENT_S = 30 * DAY_S
_SOON_DAYS = 365
_SILENT_S = 3 * DAY_S  # longer than a weekend
_IMBALANCE_SOH = 0.05
_SPOIL_THE_COUNT = {
    *("stuck_sensor", "reversed_current", "one_way_current", "wrapped_current", "current_offset"),
    *("impossible_voltage", "fast_clock"),
}
_OFTEN_HOT, _OFTEN_FULL, _HABIT_DAYS = 0.1, 0.5, 3


class Finding(NamedTuple):
    """`level` is one of `LEVELS`, and `kind` a name that programs can rely on."""

    level: str
    kind: str
    message: str


def findings_of(battery: Assessment) -> list[Finding]:
    """In the order of `LEVELS`."""
    found = [*_faults(battery), *_wear(battery), *_bms(battery), *_upkeep(battery)]
    return sorted(found, key=lambda finding: LEVELS.index(finding.level))


def attention(battery: Assessment) -> str:
    """The level of its most urgent finding. Without any it is "none", or "unknown" while the health is a guess."""
    levels = (finding.level for finding in findings_of(battery))
    return next(levels, "none" if battery.is_measured else "unknown")


def _faults(battery: Assessment) -> Iterator[Finding]:
    start_s, end_s = battery.span_s or (0.0, 0.0)
    for fault in battery.faults:
        level = NOTE if fault.kind == "low_soc" else _LEVEL_OF[fault.severity]  # that calls for no service
        since = "" if fault.since_s is None else f"Since {moment(fault.since_s, start_s)}."
        yield Finding(level, fault.kind, " ".join(filter(None, (fault.message, fault.remedy, since))))
    for kind, times, last_s, message in battery.earlier_faults:
        when = [f"{times:,} times"] * (times > 1)
        when += [] if last_s is None else [f"{'last ' * (times > 1)}on {moment(last_s, start_s)}"]
        level = WATCH if last_s is None or last_s > end_s - _RECENT_S else NOTE
        yield Finding(level, kind, f"{', '.join(['Earlier', *when])}: {message}")


def _wear(battery: Assessment) -> Iterator[Finding]:
    if not (health := battery.measured):
        return
    said, days = f"Its health is {health_text(battery)}", battery.trend.days_to_80
    if health.soh < END_SOH <= health.soh + _imbalance_soh(battery):
        return  # that is no wear, and has a finding of its own
    if health.high < END_SOH:
        yield Finding(ACT, "worn", f"{said}, which is below {percent(END_SOH)}. Check that it still does its job.")
    elif health.soh < END_SOH:
        yield Finding(WATCH, "worn", f"{said}, so probably below {percent(END_SOH)}. A capacity test would settle it.")
    elif days is not None and days < _SOON_DAYS:
        yield Finding(WATCH, "wearing", trend_text(battery))


def _imbalance_soh(battery: Assessment) -> float:
    """The health that imbalance costs, if that is enough to be told. Sorted readings name no weakest cell."""
    stages, health = battery.stages, battery.health
    lost = stages.imbalance_ah / health.rated_ah if stages and stages.weakest_cell and health else 0.0
    return lost if lost > _IMBALANCE_SOH else 0.0


def _bms(battery: Assessment) -> Iterator[Finding]:
    if not (battery.bms and battery.health and (soh := battery.bms_soh)):
        return
    health = battery.measured
    said = f"Its BMS counts on {amount(battery.bms.capacity_ah, 'Ah')}, which is {percent(soh)} of the rating"
    if battery.bms.high_ah < END_SOH * battery.health.rated_ah and not (health and health.soh < END_SOH):
        yield Finding(WATCH, "bms_low", f"{said}. It is worn, its BMS keeps a large reserve, or its rating is wrong.")
    elif health and soh < health.low:
        meaning = "It may keep a reserve, or the estimate may be too high. For range, go by the BMS."
        yield Finding(NOTE, "bms_differs", f"{said} and less than estimated. {meaning}")
    elif health and soh > health.high:
        meaning = "If it was never told of the wear, the battery will stop before the BMS shows empty."
        yield Finding(NOTE, "bms_differs", f"{said} and more than estimated. {meaning}")


def _upkeep(battery: Assessment) -> Iterator[Finding]:
    use, stages = battery.use, battery.stages
    if battery.silent_s is not None and battery.silent_s > _SILENT_S:
        silence = duration(battery.silent_s / DAY_S)
        yield Finding(WATCH, "silent", f"It has sent nothing for {silence}, so its figures are that old.")
    if stages and (lost := _imbalance_soh(battery)):
        gain = f"{amount(stages.imbalance_ah, 'Ah', 2)}, or {100 * lost:.0f} points of health"
        message = f"Its cells are out of balance, and cell {stages.weakest_cell} runs out first."
        yield Finding(WATCH, "imbalance", f"{message} Balancing would give back about {gain}.")
    if use.logged_days >= _HABIT_DAYS and (use.hot_share or 0.0) >= _OFTEN_HOT:
        message = f"It was above {HOT_C:g} °C for {percent(use.hot_share or 0.0)} of the time, which speeds up wear."
        yield Finding(WATCH, "hot", f"{message} Check its cooling.")
    if use.logged_days >= _HABIT_DAYS and (use.full_share or 0.0) >= _OFTEN_FULL:
        message = f"It was above {percent(FULL_SOC)} charge for {percent(use.full_share or 0.0)} of the time."
        yield Finding(NOTE, "full", f"{message} Lithium-ion cells last longer if they wait less full.")
    kinds = {fault.kind for fault in battery.faults if not fault.cell} | {each.kind for each in battery.earlier_faults}
    if battery.is_measured and kinds & _SPOIL_THE_COUNT:
        yield Finding(NOTE, "degraded", "A wrong current or voltage may have spoiled its health and its cycles too.")
    elif battery.status == "degraded" and not battery.faults:
        yield Finding(NOTE, "degraded", "Its last estimate was marked degraded, so trust these figures less.")
