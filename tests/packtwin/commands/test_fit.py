import json
from dataclasses import replace

import numpy as np
import pytest
from click.testing import CliRunner

from benchmarks.table_3_1 import TRUTH, simulate
from packtwin.cli import main
from twin.logs.reading.reader import read_log
from twin.logs.writing import write_log
from twin.models.model_file import load_model, save_model

LINEAR = ("--series", 96, "--kind", "linear")


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_log("drive.csv", simulate(0))
    return tmp_path


def fit(*arguments):
    return CliRunner().invoke(main, ["fit", *map(str, arguments)], catch_exceptions=False)


def test_json_is_all_that_stands_on_standard_output(packtwin):
    done = packtwin("fit", "drive.csv", "--out", "new/model.json", *LINEAR, "--regimes", 3, "--json")
    report, model = json.loads(done.stdout), load_model("new/model.json")
    assert report["regimes"] == model.regimes == 3
    assert report["capacity_ah"] == model.capacity_ah == pytest.approx(1, abs=0.03)
    assert any("capacity" in note for note in report["notes"])


def test_auto_prints_a_table_and_draws_a_plot(folder):
    done = fit("drive.csv", "--out", "m.json", *LINEAR, "--regimes", "auto", "--max-regimes", 5, "--plot", "k.png")
    starred = [line.split() for line in done.stdout.splitlines()[15:] if line.count("*") > 1]
    assert [row[0] for row in starred] == ["3"]
    assert (folder / "k.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(("burst_v", "criterion", "expected"), [(0.0, "bic", 1), (0.05, "bic", 2), (0.05, "cv", 2)])
def test_auto_gives_a_circuit_model_a_second_regime_only_for_bursts_of_noise(data, burst_v, criterion, expected):
    log = read_log(data / "panasonic-18650pf/train/25c-cycle1.csv")
    bursts = (log.time_s % 400 < 60) * np.random.default_rng(0).normal(0, burst_v, len(log)).repeat(10)[: len(log)]
    write_log("cell.csv", replace(log, voltage_v=log.voltage_v + bursts))
    choices = ("--regimes", "auto", "--max-regimes", 2, "--criterion", criterion, "--json")
    report = json.loads(fit("cell.csv", "--out", "m.json", *choices).stdout)
    assert report["regimes"] == load_model("m.json").regimes == expected


def test_the_2rc_model_and_the_scaled_curve_are_reached_by_name(data):
    cell = data / "panasonic-18650pf"
    choices = ("--ocv", cell / "ocv-25c.csv", "--method", "2rc", "--ocv-model", "combined+3", "--json")
    report = json.loads(fit(cell / "train/25c-cycle1.csv", "--out", "m.json", *choices).stdout)
    model = load_model("m.json")
    assert len(model.time_constants_s) == 2
    assert model.scaled_ocv.epsilon == report["epsilon"]


@pytest.mark.parametrize(
    "arguments",
    [
        ("--out", "drive.csv"),
        ("--out", "link.json"),
        ("--out", "other.csv"),
        ("--out", "old.json", "--from", "old.json"),
        ("--out", "k.svg", "--plot", "k.svg", "--regimes", "auto"),
        ("--out", "drive.csv/model.json"),
        ("--out", "m.json", "--plot", "k.png"),
        ("--out", "m.json", "--plot", "other.csv", "--regimes", "auto"),
        ("--out", "old.json", "--regimes", 0),
        ("--out", "old.json", "--regimes", "some"),
        ("--out", "old.json", "absent.csv"),
    ],
)
def test_a_refused_fit_changes_no_file(folder, arguments):
    (folder / "link.json").symlink_to("drive.csv")
    write_log("other.csv", simulate(1))
    save_model(TRUTH, "old.json")
    before = {path: path.read_bytes() for path in folder.iterdir()}
    done = fit("drive.csv", *LINEAR, *arguments)
    assert done.exit_code != 0
    assert "Error: " in done.stderr
    assert {path: path.read_bytes() for path in folder.iterdir()} == before


def test_a_file_s_name_stays_text_in_the_report():
    save_model(TRUTH, "old.json")
    write_log("[red]\x1b[2J.csv", replace(simulate(0), soc_ref=None))
    done = fit("[red]\x1b[2J.csv", "--from", "old.json", "--out", "[bold].json")
    assert "[bold].json" in done.stdout
    assert r"Note: [red]\x1b[2J" in done.stdout
