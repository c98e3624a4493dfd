"""A 12 V lead-acid battery, whose voltage falls by nearly two volts once its charger stops."""

import numpy as np
import pytest

import packtwin
from tests.seeds import every_seed

RATED_AH, STEP_S = 100, 30
CHARGING_V, RESTED_V = 14.4, 12.8


def charge_and_rest(tau_s, offset_a, seed):
    """An hour at constant current, three at constant voltage, and one at rest."""
    random, hour_s = np.random.default_rng(seed), np.arange(STEP_S, 3601, STEP_S)
    taper_a = 15 * np.exp(-np.arange(3 * len(hour_s)) * STEP_S / 3600)
    current_a = np.r_[np.full(len(hour_s), 15.0), taper_a, 0 * hour_s]
    bulk_v = 13.2 + (CHARGING_V - 13.2) * (hour_s / 3600) ** 3
    rest_v = RESTED_V + (CHARGING_V - RESTED_V) * (np.exp(-hour_s / 60) + np.exp(-hour_s / tau_s)) / 2
    voltage_v = np.r_[bulk_v, np.full(len(taper_a), CHARGING_V), rest_v]
    current_a, voltage_v = random.normal(current_a + offset_a, 0.03), random.normal(voltage_v, 0.003)
    return packtwin.Log(STEP_S * np.arange(len(current_a)), current_a, voltage_v), len(hour_s)


@every_seed
@pytest.mark.parametrize("learn", [False, True])
@pytest.mark.parametrize(("tau_s", "offset_a"), [(600, -0.1), (3000, 0.1)])
def test_a_battery_that_relaxes_for_an_hour_after_a_charge_is_still_full(tau_s, offset_a, learn, seed):
    log, resting = charge_and_rest(tau_s, offset_a, seed)
    ends = {"full_v": CHARGING_V, "empty_v": 10.5}
    found = packtwin.estimate(log, "other", capacity_ah=RATED_AH, **ends, learn=learn, seed=seed)
    assert log.voltage_v[-1] < CHARGING_V - 1.3
    assert found.soc[-resting:].min() > 0.95
