import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import packtwin
from tests import ROOT
from tests.estimator.batteries import PLAIN
from twin.errors import PacktwinError
from twin.models.model_file import load_model, save_model
from twin.models.voltage_ends import with_ends


def family(name, series=4):
    return load_model(name).resized(series=series, capacity_ah=100)


def test_a_known_cell_keeps_the_charge_between_its_new_ends():
    # Its curve is straight from 3.2 to 4.2 V, so these ends leave the 6 Ah from 20 to 80 %.
    model = with_ends(PLAIN.resized(series=2), 8.0, 6.8)
    assert (model.capacity_ah, model.ocv_v[0, 0], model.ocv_v[0, -1]) == pytest.approx((6.0, 3.4, 4.0))


def test_a_known_cell_gives_the_same_voltage_for_the_same_current_whatever_its_ends():
    whole = load_model("panasonic-18650pf")
    part = with_ends(whole, 4.0, None)
    span, time_s = part.capacity_ah / whole.capacity_ah, np.arange(1200.0)
    exact = {"model_error": 0, "switching": False, "capacity_spread": 0, "resistance_spread": 0, "soc_spread": 0}
    voltages_v = [
        packtwin.simulate_current(
            time_s, -2.0, {"preset": "cell", "battery": exact | {"initial_soc": soc}}, temperature_c=25, model=model
        ).log.voltage_v
        for model, soc in ((whole, 0.6), (part, 0.6 / span))
    ]
    assert 0.7 < span < 0.9
    assert voltages_v[1] == pytest.approx(voltages_v[0], abs=0.003)


def test_a_family_keeps_its_rated_capacity_and_doubts_it_more():
    whole = family("nmc")
    part = with_ends(whole, 4 * 4.0, 4 * 3.5)
    assert (part.capacity_ah, part.ocv_v[0, 0], part.ocv_v[0, -1]) == pytest.approx((100, 3.5, 4.0), abs=0.001)
    assert part.spread.health_sd > whole.spread.health_sd
    assert 3.5 < part.ends.knee_v < part.ends.taper_v < 4.0


def test_other_is_stretched_between_the_two_voltages(tmp_path):
    model = with_ends(family("other", 6), 14.1, 10.5)
    assert model.needs is None
    assert 10.5 < 6 * model.ocv_v.min() < 6 * model.ocv_v.max() < 14.1
    assert (
        10.5 < 6 * model.ends.knee_v < 6 * model.ends.taper_v < 14.1 < 6 * model.ends.full_v
    )  # only a taper shows full
    save_model(model, tmp_path / "lead.json")
    assert load_model(tmp_path / "lead.json") == model


@pytest.mark.parametrize(("name", "full_v", "empty_v"), [("lfp", 3.65, 2.0), ("lfp", 3.45, 3.0), ("nmc", 4.35, 2.5)])
def test_the_voltages_of_data_sheets_and_inverters_leave_nearly_all_of_the_curve(name, full_v, empty_v):
    assert with_ends(family(name), 4 * full_v, 4 * empty_v).spread.health > 0.95 * family(name).spread.health


@given(st.sampled_from(["lfp", "nmc", "a123-lfp"]), st.none() | st.floats(1.5, 5), st.none() | st.floats(1.5, 5))
def test_any_two_voltages_give_a_model_or_a_complaint_about_them(name, full_v, empty_v):
    try:
        outcome = with_ends(family(name, 1), full_v, empty_v).kind
    except PacktwinError as error:
        outcome = str(error).split()[0]
    assert outcome in ("circuit", "full_v", "empty_v")


@pytest.mark.parametrize(
    ("full_v", "empty_v", "complaint"),
    [
        (3.55, None, "whole battery's voltage"),
        (12.6, 12.4, "leave only"),
        (10.0, 14.0, "above empty_v"),
        (math.nan, None, "positive number"),
        (None, "10", "positive number"),
        (True, None, "positive number"),
    ],
)
def test_impossible_voltages_are_refused(full_v, empty_v, complaint):
    with pytest.raises(PacktwinError, match=complaint):
        with_ends(family("lfp"), full_v, empty_v)


def test_a_linear_model_has_no_ends_to_move():
    linear = load_model(ROOT / "tests" / "packtwin" / "format_1" / "linear.json")
    assert with_ends(linear, None, None) is linear
    with pytest.raises(PacktwinError, match="need a circuit model"):
        with_ends(linear, 16.0, None)
