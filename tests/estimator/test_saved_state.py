"""A saved state outlives a change of the code's fields, and of the model."""

import numpy as np
import pytest
from numpy.lib import recfunctions

from estimator.filters.catalogue import NAMES
from estimator.learning.pipeline import make_estimator
from estimator.node.storage.checkpoint import decode_checkpoint, encode_checkpoint
from estimator.pipeline import Pipeline
from estimator.records import labels, names_in, take_gaussians
from tests import ROOT
from tests.estimator.batteries import PLAIN, changed, drive
from tests.estimator.lives import life
from twin.models.model_file import load_model

FORMAT_1 = ROOT / "tests" / "estimator" / "node" / "format_1"
KEPT = ("soc", "soc_low", "soc_high", "capacity_ah", "capacity_low_ah", "capacity_high_ah")


def stored(state, filter="rbpf"):
    return decode_checkpoint(encode_checkpoint(state, "", filter), filter)[0]


def under_way(filter="rbpf"):
    """An estimator that has found an offset, and the samples that are still to come."""
    samples, truth = drive(3000)
    samples, estimator = (
        changed(samples, "current_a", slice(None), samples.current_a + 0.2),
        Pipeline(PLAIN, filter=filter),
    )
    estimator.feed(samples[:2800])
    return estimator, samples[2800:], truth[2800:]


def test_fields_are_found_by_name_wherever_they_stood_and_unknown_ones_are_passed_over():
    first, rest, _ = under_way()
    state = dict(first.state())
    for name, array in state.items():
        if array.dtype.names:
            fields = [(field, array.dtype[field]) for field in reversed(array.dtype.names)]
            state[name] = recfunctions.require_fields(array, [("of_a_later_release", "f8"), *fields])
    second = Pipeline(PLAIN)
    second.restore(stored(state))
    assert second.feed(rest).soc == pytest.approx(first.feed(rest).soc, abs=1e-4)


def test_a_field_or_a_state_that_was_not_saved_starts_from_its_prior():
    first, rest, _ = under_way()
    state = dict(first.state())
    lacking = {"filter.shared": "idle_s", "filter.marks": "gained", "outlook": "capacity_sd", "sensors": "peak_c_rate"}
    for name, field in lacking.items():
        state[name] = recfunctions.drop_fields(state[name], field, usemask=False)
    names = ["of_a_later_release" if name == "drain" else name for name in names_in(state["filter.states"])]
    assert "of_a_later_release" in names
    state["filter.states"] = labels(names)
    second = Pipeline(PLAIN)
    second.restore(stored(state))
    assert second.feed(rest).soc == pytest.approx(first.feed(rest).soc, abs=0.002)


@pytest.mark.parametrize("learn", [True, False])
def test_a_restored_filter_goes_on_exactly(learn):
    family = load_model("nmc").resized(series=1, capacity_ah=3.0)
    first, second = (make_estimator(family, learn=learn) for _ in range(2))
    first.feed(life()[:1001].samples())
    second.restore(stored(first.state()))
    one, other = (estimator.feed(life()[1001:].samples()) for estimator in (first, second))
    for name in KEPT:
        assert getattr(other, name) == pytest.approx(getattr(one, name), abs=1e-9), name
    assert second.learning() == first.learning()


def test_gaussians_are_taken_state_by_state():
    live = np.array([[1.0], [2.0], [3.0]]), np.array([[10.0], [1.0], [20.0], [2.0], [3.0], [30.0]])
    saved = np.array([[7.0], [8.0], [9.0]]), np.array([[70.0], [4.0], [80.0], [5.0], [6.0], [90.0]])
    take_gaussians(live, ["a", "new", "b"], saved, ["b", "gone", "a"])
    assert live[0].ravel().tolist() == [9, 2, 7]
    assert live[1].ravel().tolist() == [90, 0, 20, 5, 0, 70]


@pytest.mark.parametrize(
    "change",
    [
        {"noise_v": [[0.004]]},
        {"capacity_ah": 10.5},
        {"time_constants_s": [30.0], "resistance_ohm_ah": [[[0.1]], [[0.001]]]},
    ],
)
def test_another_model_keeps_the_soc_the_capacity_the_offset_and_their_doubt(change):
    first, rest, _ = under_way()
    second = Pipeline(PLAIN.changed(**change))
    second.restore(stored(first.state()), other_model=True)
    one, other = (estimator.step(rest.time_s[0], rest.current_a[0], np.nan) for estimator in (first, second))
    for name in KEPT:
        assert getattr(other, name) == pytest.approx(getattr(one, name), rel=0.01, abs=0.006), name
    offsets_a = [e.state()["filter.summary"]["offset"][0] * e.model.capacity_ah for e in (first, second)]
    assert offsets_a[1] == pytest.approx(offsets_a[0], rel=0.01)
    assert offsets_a[0] > 0.03
    assert second.tally() == pytest.approx(first.tally())


@pytest.mark.parametrize("filter", NAMES)
def test_every_filter_keeps_its_soc_for_a_model_with_other_branches(filter):
    first, rest, _ = under_way(filter)
    second = Pipeline(PLAIN.changed(time_constants_s=[30.0], resistance_ohm_ah=[[[0.1]], [[0.001]]]), filter=filter)
    second.restore(stored(first.state(), filter), other_model=True)
    one, other = (estimator.step(rest.time_s[0], rest.current_a[0], np.nan) for estimator in (first, second))
    assert other.soc == pytest.approx(one.soc, abs=0.005)
    assert other.soc_high - other.soc_low == pytest.approx(one.soc_high - one.soc_low, abs=0.02)


def test_a_checkpoint_of_format_1_goes_on_with_its_soc_and_capacity():
    state, _ = decode_checkpoint((FORMAT_1 / "checkpoint.msgpack").read_bytes(), "rbpf")
    saved, estimator = state["latest"][0], Pipeline(load_model(FORMAT_1 / "model.json"))
    estimator.restore(state)
    found = estimator.step(saved["time_s"] + 1, 0.0, np.nan)
    assert (found.soc, found.capacity_ah) == pytest.approx((saved["soc"], saved["capacity_ah"]), rel=0.002)
    assert 0.9 < (found.soc_high - found.soc_low) / (saved["soc_high"] - saved["soc_low"]) < 2
    assert found.capacity_low_ah < found.capacity_ah < found.capacity_high_ah
