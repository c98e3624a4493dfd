"""The scripts that test the estimator's rules and fit its constants."""

import math

import numpy as np
import pytest

import packtwin
from estimator.filters.circuit.prior import FAMILY_PRIOR
from scripts import tune
from scripts.rules import RULES
from scripts.trials import DEFAULTS, case_of, trials_of
from tests.estimator.owners import RATED_AH, Cell, cycles, run

SCALE, CHANCE = "family.count_walk", "family.poor_sensor_chance"


@pytest.fixture
def folder(tmp_path):
    """One battery, whose sensor is a poor one."""
    cell, day = Cell("lfp", offset_c=0.005), [(-0.2, ("soc", 0.4)), (0.0, ("s", 36_000)), (0.2, ("soc", 0.8))]
    packtwin.write_log(tmp_path / "house.csv", run(cell, 0.7, cycles(cell, 2, 0.005) + day * 6))
    (tmp_path / "batteries.csv").write_text(
        f"name,family,series,rated_ah,last_ah,reference\nhouse,lfp,1,{RATED_AH},{RATED_AH},simulated\n"
    )
    return tmp_path


def test_the_rules_are_few_and_each_is_switched_off_by_changing_constants_that_exist():
    assert len(RULES) <= 35
    for name, off in RULES.items():
        assert off.keys() <= DEFAULTS.keys(), name
        assert any(DEFAULTS[constant] != value for constant, value in off.items()), name


def test_a_trial_runs_the_filter_that_users_get():
    cell, model = Cell("nmc"), packtwin.load_model("nmc").resized(series=1, capacity_ah=RATED_AH)
    log = run(cell, 0.7, cycles(cell, 2, 0.3))
    case = case_of(log, log.soc_ref, np.full(len(log), True), model)
    found = packtwin.estimate(log, "nmc", series=1, capacity_ah=RATED_AH)
    assert case.run(model, FAMILY_PRIOR)[-200:, 0] == pytest.approx(found.soc[-200:], abs=1e-9)


def test_a_constant_changes_one_trial_and_not_the_next(folder):
    [trial] = trials_of(folder, ())
    usual = trial({}, 0)
    assert trial({SCALE: 10 * DEFAULTS[SCALE]}, 0) != usual
    assert trial({"families.lfp_noise_v": 0.05}, 0) != usual
    assert trial({"fitted.count_walk": 1.0}, 0) == trial({}, 0) == usual


def test_the_search_walks_to_the_least_of_a_known_loss_and_leaves_what_does_not_matter():
    best, idle = {SCALE: DEFAULTS[SCALE] / 3, CHANCE: 0.8}, "family.drain_sd"

    def bowl(values, _):
        return sum(math.log(values[name] / value) ** 2 for name, value in best.items())

    *_, found = tune.search([[bowl]], [*best, idle], rounds=60, jobs=1)
    assert {name: found[name] for name in best} == pytest.approx(best, rel=0.1)
    assert 0.5 < found[idle] / DEFAULTS[idle] < 2


def test_the_search_never_tries_a_chance_above_one():
    tried = []
    list(tune.search([[lambda values, _: tried.append(values[CHANCE]) or -values[CHANCE]]], [CHANCE], 30, 1))
    assert 0.95 < max(tried) < 1


def test_the_ablation_finds_what_a_battery_needs_and_what_it_does_not(folder, capsys, monkeypatch):
    no_offset = {"family.good_offset_sd": 1e-6, CHANCE: 0.0, "family.offset_rate": 0.0, "family.offset_walk": 0.0}
    rules = {"offset": no_offset, "told_wrong": {"family.told_wrong_chance": 0.0}}
    monkeypatch.setattr(tune, "RULES", rules)
    tune.main(["ablate", str(folder), "--jobs", "1"])
    changes = dict(line.strip("| ").split(" | ") for line in capsys.readouterr().out.splitlines()[2:])
    assert float(changes["offset"].split()[0]) > 20
    assert changes["told_wrong"] == "same"  # it is told no start


def test_the_ablation_gives_a_cost_with_its_standard_error_over_the_batteries():
    def loss(values, number):
        return 2 + bool(values) * (0.1 + 0.4 * (-1) ** number)

    *_, row = tune.ablate({"noisy": [loss] * 100}, {"rule": {SCALE: 0.0}}, jobs=1)
    assert row == "| rule | +5.0 ± 2.0 |"


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["search", "--only", "family.none"], "no constant family.none"),
        (["ablate", "--only", "none"], "no rule none"),
        (["ablate"], "no batteries.csv"),
    ],
)
def test_a_wrong_name_or_folder_is_named(tmp_path, arguments, words):
    with pytest.raises(SystemExit, match=words):
        tune.main([arguments[0], str(tmp_path), *arguments[1:]])
