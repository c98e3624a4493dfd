"""The example script that measures how far from Gaussian a cell's voltage is."""

from runpy import run_path

import numpy as np
import pytest
from click.testing import CliRunner
from scipy.stats import lognorm

from tests import ROOT
from tests.estimator.filters.cells import SOC, TWO_RC


@pytest.fixture(scope="module")
def script():
    return run_path(str(ROOT / "examples" / "nonlinearity.py"))


def test_an_exponential_curve_gives_the_shape_of_a_lognormal(script):
    model = TWO_RC.changed(ocv_v=[3 + np.exp(8 * (SOC - 1))], resistance_ohm_ah=np.zeros((3, 1, 1)))
    shape = script["analyse"](model, 0.7, 0.03, 25.0, 20_000, 100, 0)
    exact = lognorm(8 * 0.03, scale=np.exp(8 * -0.3))
    for (estimate, low, high), truth in zip(shape[:2], exact.stats("sk"), strict=True):
        assert 0 < low < estimate < high
        assert abs(estimate - truth) < high - low
    assert (shape.spread_v, shape.cdkf_spread_v) == pytest.approx((exact.std(), exact.std()), rel=0.03)


def test_it_prints_a_row_for_each_soc_and_draws_them(script, tmp_path):
    result = CliRunner().invoke(script["main"], ["--draws", "200", "--resamples", "10", "--plot", tmp_path / "a.svg"])
    assert [line.split()[0] for line in result.stdout.splitlines()[1:]] == [str(soc) for soc in range(2, 100, 4)]
    assert "excess kurtosis" in (tmp_path / "a.svg").read_text()
