import numpy as np
import pytest

from estimator.pipeline import Pipeline
from tests.estimator.batteries import changed, kinds
from twin.logs.reading.reader import read_log
from twin.models.model_file import bundled_names, load_model


@pytest.mark.parametrize("name", bundled_names())
def test_the_training_logs_raise_no_event_wherever_they_are_joined(data, name):
    model, paths = load_model(name), sorted((data / name / "train").glob("*.csv"))
    assert paths
    for path in paths:
        samples = read_log(path).samples()
        for first in (0, len(samples) // 2):
            estimator = Pipeline(model)
            estimator.feed(samples[first:])
            assert estimator.take_events() == [], (path.name, first)


def test_a_real_trip_with_its_current_reversed_is_reported(data):
    samples = read_log(data / "bmw-i3-pack" / "train" / "summer-01.csv").samples()
    estimator = Pipeline(load_model("bmw-i3-pack"))
    estimator.feed(changed(samples, "current_a", slice(None), -samples.current_a))
    assert kinds(estimator) == ["reversed_current"]


def test_the_real_leaf_module_ends_empty_by_its_first_stage(data, packtwin, tmp_path):
    model, logs = tmp_path / "leaf.json", sorted(data.glob("raw/bitrode-leaf-6s-module-*.csv"))
    fitted = packtwin("fit", data / "raw" / "bitrode-leaf-cell-hppc.csv", "--out", model)
    assert fitted.returncode == 0, fitted.stderr
    done = packtwin("estimate", *logs, "--model", model, "--series", 6, "--capacity-ah", 65, "--out-dir", tmp_path)
    assert (done.returncode, len(logs)) == (0, 3), done.stderr
    for log in logs:
        last = np.genfromtxt(tmp_path / log.name, delimiter=",", names=True)[-1]
        assert last["weakest_cell"] == 1
        assert last["soc"] < 0.05
