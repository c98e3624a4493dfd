"""An `Estimator` can be copied and pickled at any point."""

import copy
import pickle

import numpy as np
import pytest

import packtwin
from estimator.filters.catalogue import NAMES
from tests.estimator.batteries import counter, plain_log
from tests.estimator.lives import FAMILY, life

FITTED = {"model": "panasonic-18650pf"}
KINDS = {
    "learner": FAMILY,
    "family": FAMILY | {"learn": False},
    "family without its series": FAMILY | {"series": None},
    **{name: FITTED | {"filter": name} for name in NAMES},
}


def pickled(estimator):
    return pickle.loads(pickle.dumps(estimator))


pytestmark = pytest.mark.parametrize("duplicate", [copy.deepcopy, pickled])


def assert_go_on_alike(one, other, log):
    """`one` goes first, so anything that the two still share shows in the other."""
    np.testing.assert_equal(one.feed(log).columns(), other.feed(log).columns())
    assert one.take_events() == other.take_events()
    assert (one.learning(), one.cells(), one.model) == (other.learning(), other.cells(), other.model)


@pytest.mark.parametrize("rows", [0, 803])
@pytest.mark.parametrize("kind", KINDS)
def test_a_copy_goes_on_exactly_as_the_original(kind, rows, duplicate):
    estimator = packtwin.Estimator(**KINDS[kind])
    estimator.feed(life()[:rows])
    assert_go_on_alike(duplicate(estimator), estimator, life()[rows:1600])


def test_a_copy_of_a_pack_goes_on_with_its_cells(duplicate):
    log = packtwin.simulate("module", duration_s=300, series=4, capacity_ah=30)[0].log
    estimator = packtwin.Estimator(**FITTED, series=4, capacity_ah=30)
    estimator.feed(log[: len(log) // 2])
    assert estimator.cells()
    assert_go_on_alike(duplicate(estimator), estimator, log[len(log) // 2 :])


def test_the_tally_of_a_copy_counts_and_that_of_the_original_stands(duplicate):
    (samples, _), original = plain_log(np.arange(721), -10.0), counter()
    original.feed(samples[:361])
    other = duplicate(original)
    other.feed(samples[361:])
    assert (*original.tally(), *other.tally()) == pytest.approx((360, -1, 720, -2))
