"""The rules by which a model and a nameplate become a battery's model. No filter runs here."""

import math

import numpy as np
import pytest

from twin.errors import PacktwinError
from twin.logs.log import Samples
from twin.models.model_file import BUNDLED_FAMILIES, bundled_names, load_model, save_model
from twin.models.tailoring import Nameplate, TailoringError, family_of, tailor


def tailored(name, filter="rbpf", **said):
    return tailor(load_model(name), Nameplate(**said), filter)


def reading(*voltages_v, current_a=0.0, cells_v=None):
    count = len(voltages_v)
    cells_v = None if cells_v is None else [cells_v] * count
    return Samples(np.arange(count), np.full(count, current_a), voltages_v, None, cells_v)


@pytest.mark.parametrize(
    ("family", "voltage_v", "series"),
    [
        ("lfp", 3.3, 1),
        ("lfp", 2.3, 1),
        ("lfp", 12.4, 4),
        ("lfp", 13.2, 4),
        ("lfp", 14.6, 4),
        ("lfp", 26.4, 8),
        ("nmc", 2.8, 1),
        ("nca", 4.26, 1),
        ("lco", 7.4, 2),
        ("nmc", 11.1, 3),
        ("nmc", 14.8, 4),
    ],
)
def test_a_voltage_that_one_count_fits_settles_the_series_and_says_so(family, voltage_v, series):
    settled = tailored(family, capacity_ah=100).settled(reading(voltage_v))
    assert (settled.model.series, settled.model.capacity_ah, settled.model.needs) == (series, 100, None)
    assert f"{series} in series" in settled.notices[0].message


@pytest.mark.parametrize("family", ["lfp", "nmc"])
def test_no_rested_battery_between_5_and_100_per_cent_is_given_a_wrong_count(family):
    open_series, found = tailored(family, capacity_ah=100), []
    curve_v = open_series.model.ocv_v[0]
    for series in range(1, 25):
        for cell_v in np.interp(np.linspace(0.05, 1, 20), np.linspace(0, 1, len(curve_v)), curve_v):
            try:
                found.append(open_series.settled(reading(series * cell_v)).model.series - series)
            except TailoringError:
                continue
    assert len(found) > 50
    assert set(found) == {0}


@pytest.mark.parametrize(
    ("family", "series", "samples", "complaint"),
    [
        ("lfp", None, reading(53.0), "could be 15, 16 or 17 lfp cells"),
        ("nmc", None, reading(371.0), r"could be \d+ to \d+ nmc cells"),
        ("nmc", None, reading(12.7, current_a=-200.0), "could be 3 or 4"),  # four cells may sag that far
        ("lfp", None, reading(53.0, 3.3), "could be 15"),  # only the first voltage counts
        ("lfp", None, reading(53.0, cells_v=[3.30, 3.32]), "could be 15"),  # the lowest and the highest cell
        ("lfp", None, reading(53.0, cells_v=[3.3125] * 15), "could be 15"),  # one cell is not logged
        ("lfp", None, reading(1.25), "fits no number of lfp cells"),
        ("lfp", None, reading(1e15), "fits no number of lfp cells"),
        ("lfp", 4, reading(53.0), "does not fit 4 in series.*15, 16 or 17"),
        ("lfp", 1, reading(4.1), "does not fit 1 in series"),
    ],
)
def test_a_voltage_that_settles_nothing_is_refused_with_the_candidates_and_the_flag(family, series, samples, complaint):
    with pytest.raises(TailoringError, match=f"{complaint}.*--series"):
        tailored(family, capacity_ah=100, series=series).settled(samples)


def test_cell_voltages_come_before_an_earlier_count_and_that_before_the_voltage():
    family = tailored("lfp", capacity_ah=100)
    assert family.settled(reading(53.0, cells_v=[3.3125] * 16), 15).model.series == 16
    assert family.settled(reading(53.0, cells_v=[math.nan] * 16)).model.series == 16
    assert family.settled(reading(53.0), 15).model.series == 15
    assert family.settled(reading(13.2), 15).model.series == 4


def test_dropouts_settle_nothing_and_a_glitch_does_not_refute_a_given_count():
    family = tailored("lfp", capacity_ah=100)
    assert family.settled(reading(math.nan, 0.0, math.inf)).lacks_series
    assert family.settled(reading(math.nan, 0.0, 13.2)).model.series == 4
    assert tailored("lfp", capacity_ah=100, series=4).settled(reading(655.35, 13.2, 13.2)).model.series == 4


def test_like_batteries_share_one_model():
    family = tailored("lfp", capacity_ah=100, full_v=14.0)
    assert family.settled(reading(13.2)).model is family.settled(reading(13.3)).model


def test_other_gets_a_nominal_count_or_that_of_its_cells_and_the_same_range():
    family = tailored("other", capacity_ah=17, full_v=14.1, empty_v=10.5)
    for samples, series in ((reading(12.6), 6), (reading(12.6, cells_v=[3.15] * 4), 4)):
        model = family.settled(samples, 96).model
        assert (model.series, model.needs) == (series, None)
        assert np.multiply(model.voltage_range_v, series) == pytest.approx([10.5, 14.1])
    assert family.settled(reading(12.6)).model.name == "lead-acid"
    assert tailored("other", capacity_ah=17, full_v=15.8, empty_v=6).settled(reading(12.6)).model.series == 4
    with pytest.raises(TailoringError, match=r"50\.4 V is impossible.*--full-v"):
        family.settled(reading(50.4))


@pytest.mark.parametrize(
    ("name", "said", "complaint"),
    [
        ("lfp", {"series": 4}, "lfp needs the battery's rated capacity. Give --capacity-ah"),
        ("other", {}, "--capacity-ah and --full-v and --empty-v"),
        ("other", {"capacity_ah": 17, "full_v": 14.1}, "Give --empty-v"),
        ("lfp", {"capacity_ah": 0}, "capacity_ah"),
        ("lfp", {"capacity_ah": 9, "full_v": 10, "empty_v": 14}, "must be above empty_v"),
        ("lfp", {"capacity_ah": 9, "learn": "no"}, "learn must be True, False or None"),
    ],
)
def test_what_is_missing_or_impossible_is_refused_before_any_sample(name, said, complaint):
    with pytest.raises(PacktwinError, match=complaint):
        tailored(name, **said)


@pytest.mark.parametrize("name", bundled_names())
def test_a_bundled_model_at_another_capacity_is_its_family_however_it_is_given(name, tmp_path):
    own = load_model(name)
    save_model(own.resized(capacity_ah=280), tmp_path / "mine.json")
    for found in (tailored(name, capacity_ah=280), tailored(tmp_path / "mine.json")):
        assert found.model == load_model(BUNDLED_FAMILIES[name]).resized(series=own.series, capacity_ah=280)
        assert found.learn
        assert ["--no-learn" in notice.message for notice in found.notices] == [True]
    assert tailored(name, capacity_ah=280, series=16).model.series == 16


@pytest.mark.parametrize(
    "said",
    [
        {"series": 16},
        {"capacity_ah": 2.06},
        {"capacity_ah": 280, "learn": False},
        {"capacity_ah": 280, "filter": "ekf"},
    ],
)
def test_otherwise_a_bundled_model_stays_itself(said):
    found, size = tailored("a123-lfp", **said), {name: said.get(name) for name in ("series", "capacity_ah")}
    assert (found.model, found.notices, found.learn) == (load_model("a123-lfp").resized(**size), (), False)


def test_a_model_refitted_from_a_bundled_one_stays_itself_at_any_capacity():
    own = load_model("a123-lfp")
    refitted = own.changed(resistance_ohm_ah=1.1 * own.resistance_ohm_ah)
    assert family_of(tailor(refitted, Nameplate(capacity_ah=280)).model) is None


def test_learning_is_on_for_a_family_unless_it_is_turned_off():
    assert [tailored("lfp", capacity_ah=9, learn=learn).learn for learn in (None, True, False)] == [True, True, False]
    assert [tailored("a123-lfp", learn=learn).learn for learn in (None, True, False)] == [False, True, False]
