import json
from pathlib import Path

import numpy as np
import pytest
from click.testing import CliRunner

import packtwin
from packtwin.cli import main
from tests.estimator.logs import house


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    logs = {"a": house(), "b": house(), "third": house()[:80], "8s": house(8), "16s": house(16)}
    for name, log in (logs | {"cells": house(16, cells=True)}).items():
        packtwin.write_log(f"{name}.csv", log)
    return lambda line: CliRunner().invoke(main, line.split())


def soc(path):
    return list(np.genfromtxt(path, delimiter=",", names=True)["soc"])


def test_each_log_gets_its_own_series_and_its_first_third_the_same_estimates(run):
    result = run("estimate a.csv third.csv cells.csv --model lfp --capacity-ah 100 --full-v 14 --out-dir out")
    assert "cells.csv: full_v is 14 V, but 16 of these cells" in result.stderr
    assert "a.csv: 13.16 V is taken for 4 in series" in result.stderr
    given = packtwin.estimate(packtwin.read_log("a.csv"), "lfp", series=4, capacity_ah=100, full_v=14)
    assert soc("out/a.csv") == list(given.soc)
    assert soc("out/third.csv") == list(given.soc[:80])


def test_an_ambiguous_log_is_refused_and_one_with_cell_voltages_is_not(run):
    result = run("estimate 16s.csv cells.csv --model lfp --capacity-ah 100 --out-dir out")
    assert result.exit_code == 1
    assert "Error: 16s.csv: 52.64 V could be 15, 16 or 17 lfp cells in series" in result.stderr
    assert [path.name for path in Path("out").iterdir()] == ["cells.csv"]


@pytest.mark.parametrize("command", ["estimate --out-dir out", "evaluate"])
@pytest.mark.parametrize(("model", "flag"), [("nca", "--capacity-ah"), ("other --capacity-ah 17", "--full-v")])
def test_what_a_family_lacks_is_one_line_for_all_the_logs(run, command, model, flag):
    result = run(f"{command} a.csv b.csv --model {model}")
    assert (result.exit_code, result.stderr.count("\n"), result.stderr.count(flag)) == (1, 1, 1)


def test_a_resized_bundled_model_is_said_once_to_be_its_family_unless_learning_is_off(run):
    line = "estimate a.csv b.csv --series 4 --capacity-ah 100 --model"
    assert run(f"{line} a123-lfp --out-dir switched").stderr.count("the family lfp") == 1
    assert "family" not in run(f"{line} a123-lfp --no-learn --out-dir exact").stderr
    run(f"{line} lfp --out-dir family")
    assert soc("switched/a.csv") == soc("family/a.csv") != soc("exact/a.csv")


def test_evaluate_scores_a_family_on_the_logs_of_one_battery(run):
    line = "evaluate --model lfp --capacity-ah 100 --condition known --json a.csv"
    inferred, given = run(f"{line} b.csv"), run(f"{line} b.csv --series 4")
    assert json.loads(inferred.stdout) == json.loads(given.stdout)
    assert inferred.stderr.count("4 in series") == 1
    assert "8s.csv has 8 in series, and a.csv has 4" in run(f"{line} 8s.csv").stderr


@pytest.mark.parametrize("command", ["estimate", "evaluate", "node", "cluster", "replay", "bridge ovms", "bridge can"])
def test_help_names_the_families_and_their_flags(run, command):
    text = " ".join(run(f"{command} --help").stdout.split())
    assert all(part in text for part in ("lfp, nmc or other", "--capacity-ah", "--full-v", "--empty-v", "--no-learn"))


@pytest.mark.parametrize(
    ("flags", "complaint"), [("--capacity-ah 100", "go with --model"), ("--model lfp --series 0", "series")]
)
def test_a_node_refuses_a_size_that_it_cannot_use_before_it_connects(run, any_broker, flags, complaint):
    result = run(f"node --broker {any_broker.url} {flags}")
    assert (result.exit_code, complaint in result.stderr) == (1, True)


def test_replay_publishes_the_nameplate_and_warns_of_what_a_family_lacks(run, any_broker, collect):
    line = f"replay third.csv --broker {any_broker.url} --speed max --batch 80 --model other --capacity-ah 17"
    assert "Warning" not in run(f"{line} --id whole --full-v 14.1 --empty-v 10.5 --no-learn").stderr
    info = collect(any_broker, "packtwin/v1/default/whole/info").wait_for(1)[0].json
    assert info == {"model": "other", "capacity_ah": 17, "full_v": 14.1, "empty_v": 10.5, "learn": False}
    assert run(f"{line} --id part").stderr.count("--full-v and --empty-v") == 1
    assert "full_v must be above empty_v" in run(f"{line} --id part --full-v 10 --empty-v 14").stderr
