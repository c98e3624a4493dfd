import json
import os
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
from click.testing import CliRunner

from packtwin import estimate, load_model, read_log, simulate_current
from packtwin.cli import main
from packtwin.electrochemistry.bpx_file import read_bpx
from packtwin.electrochemistry.cycler import Cycler
from packtwin.electrochemistry.experiments import run_experiments
from packtwin.electrochemistry.fit import fit_parameters, fitted_to_parameters
from packtwin.electrochemistry.library import own_temporary_folder
from packtwin.electrochemistry.named_sets import named_set
from packtwin.electrochemistry.recording import full_cell
from twin.errors import PacktwinError
from twin.models.equations import open_circuit_voltage
from twin.progress import silent

pytestmark = pytest.mark.filterwarnings("ignore")
EXACT = {"capacity_spread": 0, "resistance_spread": 0, "soc_spread": 0, "model_error": 0}


@pytest.fixture(scope="module")
def fitted(data, pybamm, packtwin, tmp_path_factory):
    """The pouch cell's model and report, and the command's folder for settings and temporary files."""
    home, out = tmp_path_factory.mktemp("home"), tmp_path_factory.mktemp("out") / "cell.json"
    # PyBaMM does not prompt where it finds one of these.
    hidden = ("PYBAMM_DISABLE_TELEMETRY", "CI", "GITHUB_ACTIONS")
    environment = {name: value for name, value in os.environ.items() if name not in hidden}
    environment |= {"TMPDIR": str(home), "XDG_CONFIG_HOME": str(home)}
    done = packtwin("fit", "--bpx", data / "bpx" / "nmc-pouch.json", "--out", out, "--json", env=environment, input="")
    assert done.returncode == 0, done.stderr
    return load_model(out), json.loads(done.stdout), home


def rms_mv(model, time_s, current_a, voltage_v, *, soc=1.0, temperature_c=25.0, switching=False):
    battery = EXACT | {"initial_soc": soc, "switching": switching}
    scenario = {"preset": "cell", "battery": battery, "sensors": {"ideal": True}, "thermal": {"ambient_c": 25}}
    run = simulate_current(time_s, current_a, scenario, model=model, temperature_c=temperature_c, protected=False)
    return 1000 * np.sqrt(np.mean((run.log.voltage_v - voltage_v) ** 2))


def without_activation_energies(document):
    for section in document["Parameterisation"].values():
        for name in [name for name in section if "activation energy" in name]:
            del section[name]
    return document


@pytest.mark.parametrize(("switching", "temperature_c"), [(False, 25.0), (True, None)])
def test_the_pouch_cell_follows_its_measured_drive(fitted, data, switching, temperature_c):
    log = read_log(data / "bpx" / "nmc-pouch-drive.csv")
    found = rms_mv(
        fitted[0], log.time_s, log.current_a, log.voltage_v, temperature_c=temperature_c, switching=switching
    )
    assert found < 23


@pytest.mark.parametrize(
    ("steps", "soc", "temperature_c"),
    [
        (["Charge at 2.5C until 4.2 V", "Hold at 4.2 V until C/20"], 0.05, 30),
        (["Discharge at 2C for 10 minutes", "Rest for 5 minutes", "Charge at 1C for 5 minutes"], 0.8, 10),
    ],
)
def test_it_follows_pybamms_own_experiment_between_the_tested_temperatures(
    fitted, data, pybamm, steps, soc, temperature_c
):
    with own_temporary_folder():
        values = pybamm.ParameterValues.create_from_bpx(data / "bpx" / "nmc-pouch.json")
    values.set_initial_state(soc)
    experiment = pybamm.Experiment(steps, period="1 second", temperature=f"{temperature_c}oC")
    solution = pybamm.Simulation(pybamm.lithium_ion.DFN(), parameter_values=values, experiment=experiment).solve()
    later = np.diff(solution.t, prepend=-1) > 0.01
    current_a, voltage_v = -solution["Current [A]"].entries[later], solution["Voltage [V]"].entries[later]
    assert rms_mv(fitted[0], solution.t[later], current_a, voltage_v, soc=soc, temperature_c=temperature_c) < 10


def test_the_interval_holds_the_charge_counted_on_the_measured_drive(fitted, data):
    log = read_log(data / "bpx" / "nmc-pouch-drive.csv")
    counted = 1 + np.cumsum(log.current_a * log.dt_s) / 3600 / fitted[0].capacity_ah
    joined = slice(len(log) // 4, None)
    found = estimate(replace(log, temperature_c=np.full(len(log), 25.0))[joined], fitted[0])
    assert np.mean((found.soc_low <= counted[joined]) & (counted[joined] <= found.soc_high)) > 0.9
    assert np.mean(found.soc_high - found.soc_low) / 2 < 0.05


def test_the_model_has_the_files_limits_name_and_heat(fitted, pouch):
    model, report, _ = fitted
    assert model.voltage_range_v == (2.7, 4.2)
    assert model.temperature_range_c == (-5, 45)
    assert model.name == pouch["Header"]["Title"]
    assert "About:Energy" in model.credit
    j_per_k = 913 * 1847 * 0.000128
    assert model.thermal.heat_capacity_j_per_k_ah * model.capacity_ah == pytest.approx(j_per_k, rel=1e-3)
    assert model.thermal.cooling_s == pytest.approx(j_per_k / (10 * 0.0379), rel=1e-3)
    assert any("10 W/m²K" in note for note in report["notes"])
    graphite = np.linspace(0.005504, 0.75668, len(model.thermal.entropic_v_per_k))
    negative = (-0.1112 * graphite + 0.02914 + 0.3561 * np.exp(-((graphite - 0.08309) ** 2) / 0.004616)) / 1000
    assert model.thermal.entropic_v_per_k == pytest.approx(-1e-4 - negative, abs=1.5e-5)


def test_the_command_leaves_no_temporary_file_and_no_answer_to_a_prompt(fitted):
    assert list(fitted[2].iterdir()) == []


def test_a_bare_file_gives_a_sized_model_at_one_temperature(single_particle, saved):
    sections = without_activation_energies(single_particle)["Parameterisation"]
    for name in ("Volume [m3]", "External surface area [m2]", "Density [kg.m-3]", "Reference temperature [K]"):
        del sections["Cell"][name]
    for electrode in ("Negative electrode", "Positive electrode"):
        del sections[electrode]["Entropic change coefficient [V.K-1]"]
    single_particle["Header"]["Title"] = "电池"  # which the output's encoding lacks
    path = saved(single_particle)
    flags = ["--bpx", path, "--out", path.with_name("pack.json"), "--series", 96, "--capacity-ah", 39, "--seed", 3]
    done = CliRunner(charset="latin-1").invoke(main, ["fit", *map(str, flags)], catch_exceptions=False)
    model = load_model(path.with_name("pack.json"))
    assert (model.series, model.capacity_ah, model.temperature_range_c, model.thermal) == (96, 39, (25, 25), None)
    assert "tested only at 25 °C" in done.stdout
    assert model == fit_parameters(bpx=path, series=96, capacity_ah=39, seed=3)


def test_user_defined_branches_become_hysteresis(single_particle, saved):
    sections = without_activation_energies(single_particle)["Parameterisation"]
    ocp, sections["Negative electrode"]["OCP [V]"] = sections["Negative electrode"]["OCP [V]"], 0
    sections["User-defined"] = {
        "Negative electrode lithiation OCP [V]": f"{ocp} - 0.02",
        "Negative electrode delithiation OCP [V]": f"{ocp} + 0.02",
        "Swelling [m]": 1e-4,
    }
    fitted = fitted_to_parameters(bpx=saved(single_particle))
    assert np.median(fitted.model.hysteresis_v) == pytest.approx(0.02, abs=0.004)
    assert open_circuit_voltage(fitted.model.circuit, 0.5, 25.0) == pytest.approx(3.67, abs=0.02)
    assert any(note.endswith("model: 'Swelling [m]'.") for note in fitted.report["notes"])


def test_a_blend_of_two_equal_halves_holds_what_the_whole_does(single_particle, saved):
    whole_ah = full_cell(Cycler(read_bpx(saved(single_particle)))).capacity_ah
    electrode = single_particle["Parameterisation"]["Positive electrode"]
    half = {name: electrode.pop(name) for name in list(electrode) if name != "Thickness [m]"}
    half["Surface area per unit volume [m-1]"] /= 2
    electrode["Particle"] = {"One": half, "Other": half}
    assert full_cell(Cycler(read_bpx(saved(single_particle)))).capacity_ah == pytest.approx(whole_ah, rel=1e-3)


def test_a_cell_that_stops_working_in_the_cold_is_tested_as_far_as_it_works(single_particle, saved):
    single_particle["Parameterisation"]["Negative electrode"]["Diffusivity activation energy [J.mol-1]"] = 200_000
    results = run_experiments(full_cell(Cycler(read_bpx(saved(single_particle)))), 0, silent)
    coldest_c = min(results.top_c_rates)
    assert -5 < coldest_c < 25
    assert f"cannot test this cell at {coldest_c - 10:g} °C" in " ".join(results.notes)
    assert min(log.temperature_c[0] for log in results.logs + results.slow_tests) == coldest_c


def test_electrodes_that_do_not_match_the_nominal_capacity_are_refused(single_particle, saved):
    single_particle["Parameterisation"]["Cell"]["Electrode area [m2]"] *= 34
    with pytest.raises(PacktwinError, match=r"cannot cycle this cell slowly .* times its nominal capacity"):
        fit_parameters(bpx=saved(single_particle))


def test_a_named_set_follows_pybamms_own_discharge(pybamm):
    model = fit_parameters(pybamm="chen2020")
    experiment = pybamm.Experiment(["Discharge at 1C until 2.5 V"], period="2 seconds")
    values = pybamm.ParameterValues("Chen2020")
    solution = pybamm.Simulation(pybamm.lithium_ion.DFN(), parameter_values=values, experiment=experiment).solve(
        initial_soc=0.9
    )
    assert (model.name, model.voltage_range_v) == ("Chen2020", (2.5, 4.2))
    assert "LG M50" in model.credit
    assert rms_mv(model, solution.t, -5.0, solution["Voltage [V]"].entries, soc=0.9) < 15


@pytest.mark.parametrize(
    ("name", "cause"),
    [("Sulzer2019", "lead-acid"), ("Xu2019", "half cell"), ("ECM_Example", "equivalent circuit"), ("Chen", "has no")],
)
def test_a_set_that_cannot_work_gets_the_cause_and_the_usable_ones(pybamm, name, cause):
    with pytest.raises(PacktwinError, match=f"{cause}.* Choose from .*Chen2020, .*Prada2013") as raised:
        named_set(name)
    assert "halfcell" not in str(raised.value)


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("", "give at least one LOG"),
        ("--bpx cell.json drive.csv", "--bpx takes no LOG"),
        ("--bpx cell.json --pybamm Chen2020", "give either"),
        ("--bpx cell.json --ocv slow.csv", "--ocv has no effect with --bpx"),
        ("--pybamm Chen2020 --from a123-lfp", "--from has no effect with --pybamm"),
        ("--pybamm Chen2020 --column soc=none", "--column has no effect"),
        ("--pybamm Chen2020 --series 0", "--series is 0"),
        ("--pybamm Chen2020 --capacity-ah nan", "must be a positive number"),
        ("--pybamm Chen2020 --seed -1", "the seed is -1"),
        ("--bpx cell.json --out cell.json", "would overwrite another file"),
        ("--pybamm Chen2020 --out cell.json", "would overwrite a file that is not a model"),
    ],
)
def test_flags_that_make_no_sense_are_refused(tmp_path, monkeypatch, flags, cause):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "cell.json").write_text('{"Header": {}, "Parameterisation": {}}')
    done = CliRunner().invoke(main, ["fit", "--out", "model.json", *flags.split()], catch_exceptions=False)
    assert done.exit_code != 0
    assert cause in done.stderr


def test_without_the_extra_one_message_names_it(tmp_path):
    code = "import sys; sys.modules['pybamm'] = None; from packtwin.cli import main; main()"
    command = [sys.executable, "-c", code, "fit", "--pybamm", "Chen2020", "--out", tmp_path / "cell.json"]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 1
    assert done.stderr.splitlines()[-1].endswith('packtwin[pybamm]. In the clone, run: pip install -e ".[pybamm]"')
