import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from estimator.filters.resampling import effective_sample_size, systematic

weight_lists = st.lists(st.one_of(st.just(0.0), st.floats(1e-6, 1e3)), min_size=1, max_size=30).filter(any)


def test_effective_sample_size_counts_the_particles_that_share_the_weight():
    assert effective_sample_size(np.array([3.0, 3.0, 0.0, 3.0])) == pytest.approx(3)
    assert effective_sample_size(np.array([0.0, 0.2])) == pytest.approx(1)


@given(weight_lists, st.floats(1e-16, 1 - 1e-16), st.integers(1, 50))
def test_each_particle_gets_its_expected_copies_rounded_up_or_down(weights, draw, count):
    weights, ancestors = np.array(weights), np.empty(count, np.int64)
    systematic(weights, draw, ancestors)
    copies = np.bincount(ancestors, minlength=len(weights))
    assert (abs(copies - count * weights / weights.sum()) <= 1 + 1e-9).all()
    assert not copies[weights == 0].any()


def test_systematic_resampling_is_unbiased():
    weights, ancestors, copies = np.array([0.05, 0.6, 0.0, 0.35]), np.empty(7, np.int64), np.zeros(4)
    for draw in (np.arange(1000) + 0.5) / 1000:
        systematic(weights, draw, ancestors)
        copies += np.bincount(ancestors, minlength=4)
    assert copies / 7000 == pytest.approx(weights, abs=1e-3)
