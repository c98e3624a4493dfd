"""A running estimator that is taught from its battery's past."""

import pytest

from estimator.learning.pipeline import LearningPipeline
from tests.estimator.owners import DAY_S, RATED_AH, Cell, cycles, error, held, run
from twin.models.model_file import load_family
from twin.models.tailoring import Nameplate, tailor


@pytest.mark.parametrize("family", ["lfp", "nmc"])
def test_past_cycles_give_a_worn_battery_its_capacity_and_better_estimates(family):
    cell, model = Cell(family, 0.7), tailor(load_family(family), Nameplate(1, RATED_AH)).model
    past = run(cell, 0.6, cycles(cell, 4, 0.03), seed=1)
    live = run(cell, 0.8, [(-0.2, ("soc", 0.6)), *cycles(cell, 3, 0.3)], seed=2)
    taught, untaught = LearningPipeline(model), LearningPipeline(model)
    for estimator in (taught, untaught):
        estimator.feed(live[:40].samples())
    pupil = taught.pupil(40 * DAY_S)
    pupil.feed(past.samples())
    taught.learn_from(pupil.state(), 30 * DAY_S)

    now = taught.latest()
    assert taught.tally() == untaught.tally()
    assert now["soc"] == pytest.approx(untaught.latest()["soc"], abs=1e-3)
    assert now["soh_low"] < cell.health < now["soh_high"] < now["soh_low"] + 0.1
    with_past, without = (estimator.feed(live[40:].samples()) for estimator in (taught, untaught))
    assert error(live[40:], with_past).mean() < 0.5 * error(live[40:], without).mean()
    assert held(live[40:], with_past) > 0.9
