import numpy as np
import pytest
from click.testing import CliRunner

from estimator.pipeline import Pipeline
from estimator.stops import Stops
from packtwin.cli import main
from tests.estimator.batteries import PLAIN, changed, drive
from twin.logs.log import Samples
from twin.logs.writing import write_log
from twin.models.model_file import save_model


@pytest.fixture
def estimate(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    save_model(PLAIN, "plain.json")
    for seed, name in enumerate(["a.csv", "b.csv", "c.txt", "d.csv", "other/A.csv"]):
        write_log(name, drive(seed=seed)[0])
    return lambda line: CliRunner().invoke(main, ["estimate", "--model", "plain.json", *line.split()])


def read(path):
    return np.genfromtxt(path, delimiter=",", names=True)


def test_each_log_gets_the_estimates_that_it_would_get_alone(estimate):
    result = estimate("a.csv b.csv c.txt d.csv --out-dir out --seed 3 --particles 30")
    assert (result.exit_code, result.stdout) == (0, "")
    for seed, name in enumerate("abcd"):
        table, alone = read(f"out/{name}.csv"), Pipeline(PLAIN, seed=3, particles=30).feed(drive(seed=seed)[0])
        assert table.dtype.names[:5] == ("time_s", "soc", "soc_low", "soc_high", "capacity_ah")
        assert np.array_equal(table["soc"], alone.soc)


def test_the_stops_reach_the_estimator_and_impossible_ones_are_refused_before_reading(estimate, monkeypatch):
    feed, stops = Pipeline.feed, []
    monkeypatch.setattr(Pipeline, "feed", lambda own, *log, **more: stops.append(own.stops) or feed(own, *log, **more))
    lowest_v = PLAIN.series * 3.3
    assert estimate(f"a.csv --out-dir out --reserve-soc 0.2 --min-v {lowest_v}").exit_code == 0
    assert stops == [Stops(0.2, lowest_v)]
    assert "a fraction from 0 to 1" in estimate("absent.csv --out-dir out --reserve-soc 20").stderr


@pytest.mark.parametrize(
    ("filter", "said"), [("coulomb", "capacity not measured yet (likely 8.483 to 11.79 Ah)"), ("cdkf", "roughly ")]
)
def test_the_summary_does_not_give_a_guess_as_the_capacity(estimate, filter, said):
    assert said in " ".join(estimate(f"a.csv --out-dir out --filter {filter}").stderr.split())


def test_cell_voltages_give_a_column_for_each_stage(estimate):
    one, truth = drive()
    cells_v = one.voltage_v[:, None] + [0.02, -0.02]
    write_log("pair.csv", Samples(one.time_s, 2 * one.current_a, cells_v.sum(axis=1), None, cells_v))
    result = estimate("pair.csv --out-dir out --series 2 --capacity-ah 20 --initial-soc 0.8")
    last = read("out/pair.csv")[-1]
    assert [last["cell_1_soc"], last["cell_2_soc"]] == pytest.approx(truth[-1] + np.array([0.02, -0.02]), abs=0.005)
    assert "weakest cell 2" in result.stderr


def test_events_are_told_and_every_row_is_answered(estimate):
    write_log("rough.csv", changed(drive()[0], "voltage_v", slice(100, 600, 100), 0.0))
    result = estimate("rough.csv --out-dir out")
    assert "rough.csv: impossible_voltage at 100 s" in result.stderr
    assert "impossible_voltage: 2 more" in result.stderr
    assert len(read("out/rough.csv")) == 600


@pytest.mark.parametrize(
    ("line", "complaint"),
    [
        ("a.csv --out-dir .", "is one of the logs"),
        ("a.csv --out-dir link", "is one of the logs"),
        ("a.csv other/A.csv --out-dir out", "would both go to"),
        ("other/A.csv --out-dir kept", "does not hold estimates"),
        ("a.csv --out-dir b.csv", "must be a folder"),
        ("a.csv --out-dir out --initial-soc 80", "fraction"),
        ("a.csv --out-dir out --series 96", "--series (about 1)"),
        ("a.csv --out-dir out --capacity-ah -1", "capacity_ah"),
    ],
)
def test_a_refusal_names_its_cause_and_touches_no_file(estimate, tmp_path, line, complaint):
    (tmp_path / "link").symlink_to(tmp_path)
    write_log("kept/A.csv", drive()[0])
    before = {path: path.read_bytes() for path in tmp_path.rglob("*.csv")}
    result = estimate(line)
    assert result.exit_code == 1
    assert complaint in result.stderr
    assert {path: path.read_bytes() for path in tmp_path.rglob("*.csv")} == before


def test_earlier_estimates_are_replaced(estimate):
    estimate("a.csv --out-dir out --filter coulomb --initial-soc 0.5")
    assert estimate("a.csv --out-dir out --filter coulomb --initial-soc 0.9").exit_code == 0
    assert read("out/a.csv")["soc"][0] == 0.9


def test_a_bad_log_fails_the_command_but_not_the_other_logs(estimate):
    result = estimate("absent.csv a.csv --out-dir out")
    assert result.exit_code == 1
    assert "Error: absent.csv" in result.stderr
    assert len(read("out/a.csv")) == 600
