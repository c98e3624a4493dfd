"""The script that tests and searches the estimator's constants."""

import math
import subprocess
import sys
from pathlib import Path

import pytest
from estimator.learning.online import smoothing
from scripts.dials import dials, value_of

import packtwin
from estimator.filters.circuit import prior
from scripts import tune
from scripts.rules import RULES
from tests.estimator.owners import RATED_AH, Cell, cycles, run
from twin.progress import silent

IN_A_KERNEL = """
from estimator.filters.circuit.ends import knee_sd
from scripts.dials import dials
with dials(["ends._KNEE_SD"]) as turn:
    for values in ({"ends._KNEE_SD": 2.0}, {"ends._KNEE_SD": 3.0}, {}):
        turn(values)
        print(knee_sd(0.25))
"""


def test_every_rule_and_searched_name_is_a_constant_that_the_rule_would_change():
    assert all(value_of(name) > 0 for name in tune.SEARCHED)
    for name, rule in RULES.items():
        assert [value_of(constant) for constant in rule.off] != list(rule.off.values()), name


def test_a_constant_changes_inside_a_kernel_that_is_already_compiled():
    root = Path(tune.__file__).parents[1]
    done = subprocess.run([sys.executable, "-c", IN_A_KERNEL], cwd=root, capture_output=True, text=True, timeout=280)
    assert done.returncode == 0, done.stderr
    assert [float(word) for word in done.stdout.split()] == [0.5, 0.75, 0.25 * value_of("ends._KNEE_SD")]


def test_a_prior_changes_wherever_it_was_imported_and_is_put_back():
    before = prior.FAMILY_PRIOR
    with dials(["family.soc_drift"]) as turn:
        turn({"family.soc_drift": 7.0})
        assert smoothing.FAMILY_PRIOR.soc_drift == prior.FAMILY_PRIOR.soc_drift == 7.0
    assert smoothing.FAMILY_PRIOR == prior.FAMILY_PRIOR == before


def test_the_search_walks_to_the_least_of_a_known_loss_and_leaves_what_does_not_matter():
    names = ["family.idle_s", "family.detail_soc"]
    idle_s, detail_soc = map(value_of, names)
    bowl = tune.DataSet("bowl", True, lambda seed: 1 + math.log(value_of(names[0]) * tune.STEP**2 / idle_s) ** 2)
    with dials(names) as turn:
        *_, last = tune.search([bowl], names, turn, silent)
    found = dict(part.split(" = ") for part in last.removeprefix("best: ").split(", "))
    assert float(found[names[0]]) == pytest.approx(idle_s / tune.STEP**2, rel=0.05)
    assert float(found[names[1]]) == detail_soc


def test_the_ablation_finds_what_a_battery_needs_and_what_it_does_not(tmp_path, capsys):
    cell = Cell("lfp", offset_c=0.005)
    packtwin.write_log(tmp_path / "house.csv", run(cell, 0.7, cycles(cell, 6, 0.3)))
    (tmp_path / "batteries.csv").write_text(
        f"name,family,series,rated_ah,last_ah,reference\nhouse,lfp,1,{RATED_AH},{RATED_AH},simulated\n"
    )
    tune.main(["ablate", str(tmp_path), "--only", "poor_sensor", "told_wrong", "aged"])
    verdicts = {cells[1]: cells[-2] for line in capsys.readouterr().out.splitlines() if (cells := line.split("|"))}
    assert verdicts[" poor_sensor "] == " needed "  # its sensor is one
    assert verdicts[" told_wrong "] == " free "  # it is told no start
    assert verdicts[" aged "] == " not tried "  # a family has no such hypothesis


@pytest.mark.parametrize(
    ("arguments", "words"),
    [(["search", "--only", "ends._NONE"], "not a constant"), (["ablate", "--only", "aged"], "no batteries.csv")],
)
def test_a_wrong_name_or_folder_is_named(tmp_path, arguments, words):
    with pytest.raises(SystemExit, match=words):
        tune.main([arguments[0], str(tmp_path), *arguments[1:]])


@pytest.mark.parametrize(("cost", "verdict"), [(0.0, "free"), (0.5, "needed")])
def test_the_ablation_tells_a_cost_from_what_the_seed_does(cost, verdict):
    def loss(seed):
        is_off = value_of("fitted.aged_chance") == 0
        return 1 + is_off * (cost + 0.2 * (-1) ** seed + 0.02)

    with dials(RULES["aged"].off) as turn:
        *_, row = tune.ablate([tune.DataSet("noisy", False, loss)], {"aged": RULES["aged"]}, turn, silent)
    assert row.split("|")[-2].strip() == verdict
