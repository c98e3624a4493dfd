"""Each figure of a report, against a closed form."""

import numpy as np
import pytest

from estimator.results import Event
from packtwin.health.assessment import ranked
from packtwin.health.bms import implied_capacity
from packtwin.health.faults import earlier_faults, standing_faults
from packtwin.health.findings import attention, findings_of
from packtwin.health.stages import stages_of
from packtwin.health.trend import trend_of
from packtwin.health.use import use_of
from packtwin.health.wording import amount, trend_text
from tests.packtwin.health.pasts import DAY_S, RATED_AH, battery, past
from tests.seeds import every_seed

DAYS = np.arange(0, 300, 0.25)


def trend(capacity_ah, days=DAYS, **columns):
    soh = capacity_ah[-1] / RATED_AH
    return trend_of(past(days * DAY_S, capacity_ah=capacity_ah, **columns), RATED_AH, (soh - 0.05, soh, soh + 0.05))


def kinds(assessed):
    return [(finding.level, finding.kind) for finding in findings_of(assessed)]


@every_seed
def test_a_steady_fade_is_extrapolated_to_its_day(seed):
    found = trend(100 - 0.04 * DAYS + np.random.default_rng(seed).normal(0, 1, len(DAYS)) * (DAYS[-1] > DAYS))
    assert (found.verdict, found.soh_per_year) == ("falling", pytest.approx(-0.146, rel=0.1))
    assert found.days_to_80_low < found.days_to_80 == pytest.approx(200, rel=0.1)
    assert found.days_to_80_high > 325  # the health may be 5 points higher


@every_seed
def test_an_estimate_that_only_wanders_is_seldom_taken_for_a_trend(seed):
    days, random = np.arange(300.0), np.random.default_rng(seed)
    walks = 95 + np.cumsum(random.normal(0, 0.3, (200, len(days))), axis=1)
    assert sum(trend(walk, days).verdict == "falling" for walk in walks) <= 20
    slopes = [np.polyfit(days, walk, 1, cov=True) for walk in walks]
    assert sum(line[0] < -2 * np.sqrt(covariance[0, 0]) for line, covariance in slopes) > 60  # as a regression does


def test_what_is_no_wear_is_not_extrapolated():
    fading, narrowing = 100 - 0.04 * DAYS, np.linspace(20, 5, len(DAYS))
    assert trend(np.where(DAYS < 200, 100.0, 85.0)).verdict == "within_noise"
    assert trend(np.maximum(100 - 0.1 * DAYS, 86)).verdict == "within_noise"
    learning = {"capacity_low_ah": fading - narrowing, "capacity_high_ah": fading + narrowing}
    assert trend(fading, **learning).verdict == "within_noise"
    assert trend(fading, temperature_c=30 - DAYS / 15).verdict == "colder"
    assert trend(fading, is_measured=DAYS > 250).verdict == "too_short"
    assert trend(fading, is_measured=DAYS != 250).verdict == "too_short"  # the estimate started again


def test_a_battery_that_nears_80_per_cent_is_one_to_watch_and_one_beyond_has_no_date():
    near = battery(soh=0.88, history=past(DAYS * DAY_S, capacity_ah=100 - 0.04 * DAYS))
    assert kinds(near) == [("watch", "wearing")]
    assert "15 points a year" in trend_text(near)
    assert "in about 7 months" in trend_text(near)
    beyond = battery(soh=0.7, history=past(DAYS * DAY_S, capacity_ah=100 - 0.1 * DAYS))
    assert (kinds(beyond), beyond.trend.verdict, beyond.trend.days_to_80) == ([("act", "worn")], "falling", None)


def test_cycles_heat_and_fullness_count_only_the_time_that_was_logged():
    hour = np.arange(0, 240, 0.25)
    of_day = hour % 24
    columns = {"current_a": np.select([of_day < 4, of_day < 12], [-20.0, 10.0]), "voltage_v": 50 + (of_day >= 4) * 4.0}
    columns |= {"soc": np.where(of_day >= 12, 1.0, 0.5), "temperature_c": np.where(of_day >= 18, 41.0, 20.0)}
    columns["temperature_c"][hour < 48] = np.nan
    use = use_of(past(hour * 3600, is_coarse=hour < 24, **columns)[(hour < 120) | (hour >= 168)], RATED_AH)
    assert use == pytest.approx((7, 7 * 0.8, 50, 6 * 6, 0.25, 41, 7 * 12, 0.5, 6 * 6))
    assert use_of(past([0, 60], soc=0.5), RATED_AH)[1:6] == (None,) * 5


@pytest.mark.parametrize("slot_s", [60, 900])
def test_the_bms_s_capacity_is_found_through_whole_per_cents_resets_gaps_and_its_ends(slot_s):
    time_s = np.arange(0, 10 * DAY_S, slot_s)
    current_a = -8.0 * np.sin(2 * np.pi * time_s / DAY_S)
    passed_ah = current_a * slot_s / 3600
    soc = 1.05 + (np.cumsum(passed_ah) - passed_ah / 2) / 83.0
    soc += 0.15 * (time_s // DAY_S == 3) * (soc < 0.6)  # it is reset, and back
    is_logged = time_s % DAY_S // 7200 != 3
    has_gap = is_logged & ~np.roll(is_logged, 1)
    slots = past(time_s, current_a=current_a, bms_soc=soc.clip(0, 1).round(2), has_gap=has_gap)
    assert implied_capacity(slots[is_logged]).capacity_ah == pytest.approx(83, rel=0.02)
    assert implied_capacity(past(time_s, current_a=-current_a, bms_soc=soc)) is None
    assert implied_capacity(past(time_s, current_a=current_a, bms_soc=0.5)) is None


@pytest.mark.parametrize(
    ("bms_ah", "source", "found"),
    [
        (92, "curve", []),
        (83, "curve", [("note", "bms_differs")]),
        (100, "curve", [("note", "bms_differs")]),
        (100, "rated", []),
        (70, "rated", [("watch", "bms_low")]),
    ],
)
def test_a_bms_that_disagrees_is_told(bms_ah, source, found):
    time_s = np.arange(0, 3 * 3600, 60)
    history = past(time_s, current_a=-20.0, bms_soc=0.98 - 20 * time_s / 3600 / bms_ah)
    assert kinds(battery(source=source, history=history)) == found


def test_a_guess_has_no_rank_and_raises_no_alarm():
    fleet = [battery("a", 0.6, "rated"), battery("b", 0.95), battery("c", 0.78, "curve"), battery("d", 0.7)]
    assert [(each.id, attention(each)) for each in ranked(fleet)] == [
        ("d", "act"),
        ("c", "watch"),
        ("b", "none"),
        ("a", "unknown"),
    ]


def test_imbalance_is_not_called_wear():
    cells = {"soc": [0.6, 0.35, 0.6], "capacity_ah": [100.0] * 3, "weakest_cell": 2}
    assert stages_of(cells).imbalance_ah == pytest.approx(25)
    assert kinds(battery(soh=0.74, cells=cells)) == [("watch", "imbalance")]
    assert kinds(battery(soh=0.5, cells=cells)) == [("act", "worn"), ("watch", "imbalance")]
    assert stages_of({"soc": [0.5, 0.5], "capacity_ah": [100, 80]}).imbalance_ah == 0  # the small one is the pack


def test_a_fault_that_stands_is_acted_on_and_one_that_has_ended_is_recalled():
    listed = [("low_soc", "warning"), ("weak_cell", "warning"), ("leaking_cell", "critical")]
    words = {"message": "It is so.", "remedy": "Mend it.", "since_s": DAY_S}
    faults = standing_faults({"faults": [{"kind": kind, "severity": severity} | words for kind, severity in listed]})
    told = [("loose_tap", 5), ("weak_cell", 6), ("gap", 280), ("cold_charging", 20), ("cold_charging", 290)]
    earlier = earlier_faults((Event(kind, f"At {day}.5 V. Stop.", day * DAY_S) for kind, day in told), faults)
    assert findings_of(battery(history=past(DAYS * DAY_S), faults=faults, earlier_faults=earlier)) == [
        ("urgent", "leaking_cell", "It is so. Mend it. Since day 2."),
        ("act", "weak_cell", "It is so. Mend it. Since day 2."),
        ("watch", "cold_charging", "Earlier, 2 times, last on day 291: At 290.5 V."),
        ("note", "low_soc", "It is so. Mend it. Since day 2."),
        ("note", "loose_tap", "Earlier, on day 6: At 5.5 V."),
    ]


def test_amounts_keep_their_significant_digits():
    assert [amount(value) for value in (0, 0.82792, 99.96, 1234.5)] == ["0", "0.828", "100", "1,230"]
