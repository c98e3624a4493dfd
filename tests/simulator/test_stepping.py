"""`packtwin.Pack`, as an engineer's controller uses it."""

import copy
import dataclasses
import pickle

import numpy as np
import pytest

import packtwin
from packtwin import Pack, PacktwinError
from tests.seeds import every_seed
from tests.simulator.batteries import CIRCUIT, RESISTOR, make_pack, plain, seconds

BUSY = {
    "preset": "module",
    "battery": {"strings": 2, "busbar_ohm": 1e-3},
    "faults": [{"kind": "soft_short", "at_s": 30}],
}


def drive(pack, seed, look=False):
    random, rows = np.random.default_rng(seed), []
    for _ in range(60):
        reading = pack.step(random.choice([0.1, 1.0, 7.0]), power_w=random.uniform(-900, 500), coolant_c=10)
        rows.append([reading.current_a, reading.voltage_v, *reading.cell_voltages_v, *reading.cell_temperatures_c])
        assert not look or pack.truth.time_s == reading.time_s
    return np.array(rows)


def test_a_current_a_power_and_a_voltage_each_follow_ohms_law():
    """Three cells of 50 mΩ that rest at 3.72 V."""
    for keywords in ({"current_a": -2}, {"power_w": -2 * 10.86}, {"voltage_v": 10.86}):
        reading = make_pack(RESISTOR, battery={"series": 3}).step(1e-4, **keywords)
        assert (reading.time_s, reading.current_a, reading.voltage_v) == pytest.approx((1e-4, -2, 10.86), rel=1e-5)
        assert reading.cell_voltages_v == pytest.approx([3.62] * 3)


def test_a_reading_has_the_sensors_errors_and_the_truth_has_none():
    pack = make_pack(RESISTOR, sensors={"current_offset_a": 0.25, "temperature_offset_c": 2, "cell_voltages": False})
    reading = pack.step(1.0, current_a=-1.0)
    assert (reading.current_a, reading.cell_voltages_v) == (-0.75, None)
    assert reading.cell_temperatures_c == pytest.approx(pack.truth.cells.temperature_c[0] + 2)
    assert (pack.truth.current_a, pack.truth.soc) == pytest.approx((-1.0, 0.6 - 1 / 7200))


def test_the_truth_has_every_cell_and_stays_as_it_was():
    pack = Pack("module")
    before = pack.truth
    pack.step(60, current_a=-10)
    for name in ("current_a", "voltage_v", "soc", "temperature_c", "capacity_ah"):
        assert getattr(before.cells, name).shape == (12, 5)
    assert before.cells.capacity_ah == pytest.approx(2.05, rel=0.03)
    assert (before.cells.soc - pack.truth.cells.soc).mean() == pytest.approx(10 / 60 / 10.25, rel=0.01)
    columns = pack.truth.cells.columns()
    row = np.flatnonzero((columns["stage"] == 7) & (columns["cell"] == 2)).item()
    assert (columns["time_s"][row], columns["soc"][row]) == (60, pack.truth.cells.soc[6, 1])


@every_seed
@pytest.mark.parametrize("clone", [Pack.copy, copy.deepcopy, lambda pack: pickle.loads(pickle.dumps(pack))])
def test_a_copy_goes_on_exactly_and_apart(seed, clone):
    pack = Pack(BUSY, seed, record=True)
    pack.step(5, current_a=-3, contactor=[True, False])
    first, second = clone(pack), clone(pack)
    expected = drive(pack, seed)
    assert first.truth.time_s == 5
    assert len(first.recording().log) == 2
    assert np.array_equal(drive(first, seed, look=True), expected)
    assert not np.array_equal(drive(second, seed + 1), expected)


def test_a_seed_fixes_the_cells_and_the_noise():
    first, again, other = (drive(Pack(BUSY, seed=seed), 0) for seed in (1, 1, 2))
    assert np.array_equal(first, again)
    assert not np.array_equal(first, other)


def test_stepping_gives_what_a_routine_gives():
    scenario = {"preset": "module", "routine": [{"do": "drive", "current_a": -8}], "duration_s": 200}
    scenario["battery"] = {"model_error": 0, "switching": False}
    pack, [run] = Pack(scenario, record=True), packtwin.simulate(scenario, cells=True)
    for _ in range(200):
        pack.step(1.0, current_a=-8)
    assert pack.recording().log.voltage_v == pytest.approx(run.log.voltage_v)
    assert pack.recording().cells.current_a == pytest.approx(run.cells.current_a, abs=1e-6)


@pytest.mark.parametrize("keywords", [{"current_a": -4}, {"power_w": 20}, {"voltage_v": 7.9}, {}])
def test_a_long_step_is_as_good_as_many_short_ones(keywords):
    tables = {"battery": {"series": 2, "parallel": 2, "resistance_spread": 0.2, "switching": False}}
    long, short = (make_pack(CIRCUIT, faults=[{"kind": "weak_cell", "at_s": 123}], **tables) for _ in range(2))
    reading, currents_a = long.step(900, **keywords), [short.step(1, **keywords).current_a for _ in range(900)]
    assert reading.current_a == pytest.approx(np.mean(currents_a), rel=0.01, abs=1e-9)
    assert reading.voltage_v == pytest.approx(short.reading.voltage_v, abs=0.002)
    assert long.truth.cells.temperature_c == pytest.approx(short.truth.cells.temperature_c, abs=0.05)


def test_an_open_contactor_passes_nothing_for_that_step_alone():
    pack = make_pack(RESISTOR)
    assert dataclasses.astuple(pack.step(10, current_a=-2, contactor=False))[:3] == pytest.approx((10, 0, 3.72))
    assert pack.step(1, current_a=-2).current_a == -2


def test_the_users_balancing_bleeds_the_chosen_stages_by_ohms_law_and_no_others():
    odd = [{"stage": 3, "initial_soc": 0.99}]  # which the pack's own balancing would bleed
    pack = make_pack(RESISTOR, battery={"series": 3, "initial_soc": 0.9, "balancing_c_rate": 0.01}, cells=odd)
    pack.step(100, balance=[True, 0.5, False])
    assert pack.truth.cells.current_a[:, 0] == pytest.approx(-0.02 * 4.08 / 4.2 * np.array([1, 0.5, 0]), rel=1e-3)
    pack.step(1)
    assert (pack.truth.cells.current_a[:, 0] < 0).tolist() == [False, False, True]


def test_a_protected_pack_says_what_holds_it_back_and_an_unprotected_one_goes_past():
    safe, bare = (Pack(plain(), model=RESISTOR, protected=protected) for protected in (True, False))
    assert (safe.step(1, current_a=20).voltage_v, safe.truth.limit) == (pytest.approx(4.2), "voltage")
    assert (bare.step(1, current_a=20).current_a, bare.truth.limit) == (20, None)
    assert bare.reading.voltage_v > 4.7


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"dt_s": -1}, "dt_s is -1"),
        ({"dt_s": np.nan}, "dt_s is nan"),
        ({"current_a": 1, "power_w": 1}, "only one of"),
        ({"current_a": "3"}, "current_a is '3'"),
        ({"current_a": True}, "current_a is True"),
        ({"power_w": np.inf}, "power_w is inf"),
        ({"voltage_v": 3.4}, "the whole battery's voltage_v"),
        ({"contactor": "open"}, "contactor is 'open'"),
        ({"contactor": [True]}, "a list of 2"),
        ({"contactor": [1, 0.5]}, "nothing between"),
        ({"balance": [1, 0]}, "a list of 24"),
        ({"balance": [[1], [1, 2]]}, "a list of 24"),
        ({"balance": [np.nan] * 24}, "a list of 24"),
        ({"balance": [True] * 24, "coolant_c": 293}, "coolant_c is 293"),
    ],
)
def test_an_impossible_step_is_refused_and_changes_nothing(keywords, message):
    pack = Pack(BUSY)
    untouched = pack.copy()
    with pytest.raises(PacktwinError, match=message):
        pack.step(**{"dt_s": 1.0} | keywords)
    assert np.array_equal(drive(pack, 0), drive(untouched, 0))


@every_seed
@pytest.mark.parametrize("model", ["panasonic-18650pf", "nmc"])
def test_a_pack_from_an_estimators_state_is_that_battery(seed, model):
    log = packtwin.simulate_current(
        seconds(900), -4.0, {"preset": "cell", "battery": {"initial_soc": 0.9}}, seed=seed
    ).log
    estimator = packtwin.Estimator(model, capacity_ah=2.997, series=1)
    estimator.feed(log)
    for state in estimator.draw_states(5, seed=seed):
        pack = Pack({"sensors": {"ideal": True}, "battery": {"parallel": 2}}, state=state)
        truth = pack.truth
        assert (truth.soc, truth.capacity_ah) == pytest.approx((state.soc, state.capacity_ah))
        assert truth.temperature_c == pytest.approx(state.temperature_c)
        assert pack.step(0, current_a=-4.0).voltage_v == pytest.approx(state.voltage_v(-4.0), abs=1e-4)
        assert pack.step(600).voltage_v > truth.voltage_v + 0.005  # its polarisation relaxes
        assert Pack(state).truth.soc == pytest.approx(state.soc)


@pytest.mark.parametrize("change", [{"soc": 80}, {"polarisation_a": np.zeros(1)}, {"curve_ends": (1, 0)}])
def test_an_impossible_state_is_refused(change):
    state = packtwin.BatteryState(CIRCUIT, 0.5, 2.0, 1.0, 0.0, np.zeros(2), np.zeros(2), 25.0)
    with pytest.raises(PacktwinError, match=next(iter(change))):
        Pack(dataclasses.replace(state, **change))


def test_a_recording_is_drawn_with_a_line_for_each_cell(tmp_path):
    with pytest.raises(PacktwinError, match="record=True"):
        Pack("cell").recording()
    pack = Pack("module", record=True)
    drive(pack, 0)
    run = pack.recording()
    figure = run.plot(tmp_path / "new" / "run.png")
    [axes] = [axes for axes in figure.axes if axes.get_title("left") == "each cell's current, A"]
    assert {tuple(line.get_ydata()) for line in axes.lines} == set(map(tuple, run.cells.current_a.reshape(61, -1).T))
    assert (tmp_path / "new" / "run.png").read_bytes().startswith(b"\x89PNG")
    with pytest.raises(PacktwinError, match=r"ends in \.png"):
        run.plot(tmp_path / "run.csv")


def test_a_single_cell_is_not_drawn_twice(tmp_path):
    pack = Pack("cell", record=True)
    pack.step(1.0, current_a=-1.0)
    figure = pack.recording().plot(tmp_path / "cell.png")
    assert len(figure.axes) == 4
    assert "Cells" not in figure.get_suptitle()
