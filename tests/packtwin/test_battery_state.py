"""`Estimator.draw_states`: the estimator's belief, as batteries."""

import dataclasses

import numpy as np
import pytest

import packtwin
from tests.estimator.batteries import PLAIN
from tests.estimator.lives import FAMILY, life
from tests.seeds import every_seed

FITTED = {"model": "panasonic-18650pf"}
KINDS = {"learner": FAMILY, "family": FAMILY | {"learn": False}, "fitted": FITTED, "ekf": FITTED | {"filter": "ekf"}}
every_kind = pytest.mark.parametrize("kind", KINDS)


def fed(kind, rows, seed=0):
    """An estimator after so many rows of a cell's life, and its last estimate."""
    estimator, log = packtwin.Estimator(**KINDS[kind], seed=seed), life()
    estimator.feed(log[: rows - 1])
    columns = log.time_s, log.current_a, log.voltage_v, log.temperature_c
    return estimator, estimator.step(*(column[rows - 1] for column in columns))


def driving(later_than):
    """A number of rows that ends in the middle of a drive."""
    return later_than + 1 + np.argmax((life().soc_ref < 0.65)[later_than:] & (life().current_a < -1)[later_than:])


def numbers(states):
    return [(state.soc, state.capacity_ah, state.resistance, state.voltage_v(-1.0)) for state in states]


def assert_agree(states, estimate):
    weights = [state.weight for state in states]
    assert sum(weights) == pytest.approx(1)
    for name, low, high in (
        ("soc", estimate.soc_low, estimate.soc_high),
        ("capacity_ah", estimate.capacity_low_ah, estimate.capacity_high_ah),
    ):
        values = [getattr(state, name) for state in states]
        edges = np.quantile(values, [0.05, 0.95], weights=weights, method="inverted_cdf")
        assert edges == pytest.approx([low, high], abs=0.12 * (high - low)), name


@every_seed
@every_kind
@pytest.mark.parametrize("later_than", [0, 2500])
def test_the_draws_have_the_published_intervals(kind, later_than, seed):
    estimator, estimate = fed(kind, driving(later_than), seed)
    assert_agree(estimator.draw_states(1500, seed=seed), estimate)


@every_seed
def test_the_draws_of_a_pack_have_its_usable_charge_and_not_that_of_its_mean_cell(seed):
    battery = {"series": 4, "initial_soc": 0.7, "capacity_spread": 0.05, "soc_spread": 0.05}
    scenario = {"preset": "cell", "battery": battery, "sensors": {"cell_voltages": True}}
    log = packtwin.simulate(scenario, duration_s=1800, seed=seed)[0].log
    estimator = packtwin.Estimator(**FITTED, series=4, seed=seed)
    found, states = estimator.feed(log), estimator.draw_states(1500, seed=seed)
    assert found.capacity_ah[-1] < 0.99 * np.mean(estimator.cells()["capacity_ah"])
    assert np.mean([state.soc for state in states]) == pytest.approx(found.soc[-1], abs=0.003)
    assert np.mean([state.capacity_ah for state in states]) == pytest.approx(found.capacity_ah[-1], rel=0.005)


@every_seed
@pytest.mark.parametrize("kind", ["learner", "family", "fitted"])
def test_the_draws_give_the_voltage_that_was_measured(kind, seed):
    """In a charge, as in a drive the log's mean current is not that of the instant of its voltage."""
    rows = 2501 + np.argmax((np.abs(life().soc_ref - 0.6) < 0.01)[2500:] & (life().current_a > 2)[2500:])
    states = fed(kind, rows, seed)[0].draw_states(seed=seed)
    voltages_v = [state.voltage_v(life().current_a[rows - 1]) for state in states]
    assert np.mean(voltages_v) == pytest.approx(life().voltage_v[rows - 1], abs=0.03)


def test_a_rested_state_has_the_voltage_of_its_curve_and_its_resistance():
    model = PLAIN.resized(series=4)
    state = packtwin.BatteryState(model, 0.5, 10.0, 2.0, 0.0, np.zeros(0), np.zeros(0), 25.0, curve_ends=(0.2, 1.0))
    assert state.voltage_v() == pytest.approx(4 * 3.8)
    assert state.voltage_v(-10.0) == pytest.approx(4 * (3.8 - 2 * 0.1))
    with pytest.raises(dataclasses.FrozenInstanceError):
        state.soc = 0.6


@every_kind
def test_the_same_seed_gives_the_same_draws_and_drawing_changes_nothing(kind):
    drawn, left = fed(kind, 2003)[0], fed(kind, 2003)[0]
    first = numbers(drawn.draw_states(20, seed=1))
    assert len(first) == 20
    assert numbers(drawn.draw_states(20, seed=2)) != first == numbers(drawn.draw_states(20, seed=1))
    np.testing.assert_equal(drawn.feed(life()[2003:]).columns(), left.feed(life()[2003:]).columns())


@every_kind
def test_before_any_sample_the_draws_lie_anywhere(kind):
    socs = [state.soc for state in packtwin.Estimator(**KINDS[kind]).draw_states()]
    assert 0 <= min(socs) < 0.2 < 0.8 < max(socs) <= 1


@pytest.mark.parametrize(("name", "value"), [("count", 0), ("count", 2.5), ("count", 10**9), ("seed", -1)])
def test_a_count_or_a_seed_out_of_range_is_named(name, value):
    with pytest.raises(packtwin.PacktwinError, match=name):
        packtwin.Estimator(**FAMILY).draw_states(**{name: value})
