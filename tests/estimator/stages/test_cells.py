"""Cell voltages on a flat curve, from a cell model that is not packtwin's."""

import functools
from dataclasses import replace

import numpy as np
import pytest

import packtwin
from tests.estimator.intake.test_wiring import SEEDS, house
from tests.estimator.owners import RATED_AH, Cell, error

SERIES, LOW = 16, 7


@functools.cache
def fitted():
    return packtwin.fit([house("lfp", 99)[:4000]], capacity_ah=RATED_AH, series=1).resized(series=SERIES)


def with_low_stage(log, lag, seed):
    """Stage LOW lies `lag` below the rest, and each stage's sensor has its own bias."""
    noise, cell = np.random.default_rng(seed), Cell("lfp")
    cells_v = log.voltage_v[:, None] + noise.normal(0, 0.001, SERIES) + noise.normal(0, 0.0005, (len(log), SERIES))
    cells_v[:, LOW - 1] += cell.ocv_v(log.soc_ref - lag) - cell.ocv_v(log.soc_ref)
    usable = (log.soc_ref - lag) / (1 - lag)
    return replace(log, voltage_v=cells_v.sum(axis=1), cell_voltages_v=cells_v.round(3), soc_ref=usable)


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("lag", [0.02, 0.2])
@pytest.mark.parametrize("is_fitted", [False, True])
def test_a_low_stage_is_named_is_no_fault_and_never_costs_accuracy(is_fitted, lag, seed):
    log, model = with_low_stage(house("lfp", seed)[:8000], lag, seed), fitted() if is_fitted else "lfp"
    estimator = packtwin.Estimator(model, series=SERIES, capacity_ah=RATED_AH, seed=seed)
    found = estimator.feed(log)
    without = packtwin.estimate(replace(log, cell_voltages_v=None), model, series=SERIES, capacity_ah=RATED_AH)
    assert [event for event in estimator.take_events() if not event.kind.startswith("model_")] == []
    assert np.mean(found.weakest_cell[1500:] == LOW) > 0.95
    assert error(log, found)[4000:].mean() < error(log, without)[4000:].mean() + 0.005
