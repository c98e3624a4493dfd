"""Learning in `packtwin estimate` and in Python."""

import logging

import numpy as np
import pytest
from click.testing import CliRunner

import packtwin
from packtwin.cli import main
from tests.estimator.lives import FAMILY, life
from tests.packtwin.test_promises import STORED

NMC = "--model nmc --capacity-ah 3 --series 1"


@pytest.fixture
def estimate(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    packtwin.write_log("life.csv", life())
    packtwin.write_log("short.csv", life()[:60])
    return lambda line: CliRunner().invoke(main, ["estimate", "--out-dir", "out", *line.split()])


def test_a_family_learns_a_curve_nearer_the_cells_own_unless_it_is_told_not_to():
    learner, fixed = packtwin.Estimator(**FAMILY), packtwin.Estimator(**FAMILY, learn=False)
    assert learner.learning() == {"learning": "family", "learned_share": 0.0, "learning_advice": "not yet seen full"}
    learned_ah, fixed_ah = (estimator.feed(life()).capacity_ah[-1] for estimator in (learner, fixed))
    assert (learner.learning()["learned_share"] > 0.6, fixed.learning()["learning"]) == (True, "off")

    def curve_v(model, capacity_ah):
        """Against the charge drawn since full, as a battery that is never empty does not show where its 0 % is."""
        row = model.ocv_v[np.abs(model.temperatures_c - 25).argmin() if len(model.ocv_v) > 1 else 0]
        return np.interp(1 - np.linspace(0.3, 2.1, 13) / capacity_ah, np.linspace(0, 1, len(row)), row)

    true = packtwin.load_model("panasonic-18650pf")
    learned_v, fixed_v = (
        np.abs(curve_v(estimator.model, capacity_ah) - curve_v(true, true.capacity_ah)).mean()
        for estimator, capacity_ah in ((learner, learned_ah), (fixed, fixed_ah))
    )
    assert learned_v < fixed_v


def test_the_command_saves_the_model_that_python_learns_and_a_sibling_can_use_it(estimate):
    result = estimate(f"life.csv {NMC} --save-model own.json")
    assert (result.exit_code, "Its own model is learned over" in result.stderr) == (0, True)
    learner = packtwin.Estimator(**FAMILY)
    learner.feed(packtwin.read_log("life.csv"))
    assert packtwin.load_model("own.json").ocv_v == pytest.approx(learner.model.ocv_v, abs=1e-4)
    assert estimate("short.csv --model own.json").exit_code == 0


def test_a_log_that_teaches_nothing_gets_its_estimates_and_advice_but_no_model(estimate, tmp_path):
    result = estimate(f"short.csv {NMC} --save-model own.json")
    assert "is not learned yet; not yet seen full." in result.stderr
    assert (result.exit_code, "nothing was learned from short.csv" in result.stderr) == (1, True)
    assert ((tmp_path / "out/short.csv").exists(), (tmp_path / "own.json").exists()) == (True, False)


@pytest.mark.parametrize(
    ("line", "complaint"),
    [
        ("life.csv short.csv --save-model own.json", "takes one log"),
        ("life.csv --no-learn --save-model own.json", "learning is off"),
        ("life.csv --save-model short.csv", "does not hold a model"),
    ],
)
def test_saving_is_refused_before_any_work(estimate, tmp_path, line, complaint):
    result = estimate(f"{line} {NMC}")
    assert (result.exit_code, complaint in result.stderr, (tmp_path / "out").exists()) == (1, True, False)


@pytest.mark.parametrize("options", [FAMILY | {"filter": "ekf"}, {"model": STORED / "linear.json"}])
def test_asking_to_learn_where_that_cannot_be_done_gets_one_message_and_the_default_none(options, caplog):
    with caplog.at_level(logging.WARNING, "packtwin"):
        stages = [packtwin.Estimator(**options, learn=learn).learning()["learning"] for learn in (None, True)]
    assert stages == ["off", "off"]
    assert [message.startswith("nothing is learned") for message in caplog.messages] == [True]
