"""A user's own estimator, simulator or twin beside their script, under the names of packtwin's packages."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

import packtwin

NAMES = ("estimator", "simulator", "twin")
USE = """
[run] = packtwin.simulate("cell", duration_s=20)
packtwin.write_log("drive.csv", run.log)
log = packtwin.read_log("drive.csv")
assert type(log) is packtwin.Log and len(log) == 21
"""


@pytest.fixture
def python(tmp_path):
    """Run Python in the user's folder. Compiled code is kept by its module's name, so here it is not compiled."""
    path = os.pathsep.join([str(Path(packtwin.__file__).parents[1]), *sys.path[1:]])

    def run(*arguments, **variables):
        environment = os.environ | {"PYTHONPATH": path, "NUMBA_DISABLE_JIT": "1"} | variables
        done = subprocess.run([sys.executable, *arguments], cwd=tmp_path, env=environment, capture_output=True)
        assert done.returncode == 0, done.stderr.decode()
        return done.stdout.decode()

    return run


def write_modules(folder, body="mine = True"):
    for name in NAMES:
        (folder / f"{name}.py").write_text(body)


@pytest.mark.parametrize("imports", ["import packtwin, estimator, twin", "import estimator, twin, packtwin"])
def test_the_user_s_modules_and_packtwin_both_work_in_either_order(python, tmp_path, imports):
    write_modules(tmp_path, "models = logs = results = 'mine'")
    check = "import simulator\nprint(twin.models, twin.logs, estimator.results, simulator.logs)"
    (tmp_path / "script.py").write_text(f"{imports}\n{USE}\n{check}")
    assert python("script.py").split() == ["mine"] * 4


def test_the_user_s_package_keeps_modules_named_as_ours_are(python, tmp_path):
    (tmp_path / "twin").mkdir()
    for name in ("__init__", "errors"):
        (tmp_path / "twin" / f"{name}.py").write_text("mine = True")
    assert python("-c", f"import packtwin\n{USE}\nfrom twin.errors import mine\nprint(mine)") == "True\n"


def test_a_script_that_has_such_a_name_itself_runs_once(python, tmp_path):
    (tmp_path / "simulator.py").write_text(f"print('ran')\nimport packtwin\n{USE}")
    assert python("simulator.py") == "ran\n"


def test_a_folder_that_joins_the_path_after_the_import_hides_nothing(python, tmp_path):
    (tmp_path / "later").mkdir()
    write_modules(tmp_path / "later")
    code = f"import packtwin, sys\nsys.path.insert(0, 'later')\nimport twin\n{USE}\nprint(twin.mine)"
    assert python("-c", code) == "True\n"


SPAWNING = """
import multiprocessing
import packtwin, twin

def halve(log):
    return log[: len(log) // 2], twin.mine

if __name__ == "__main__":
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        half, mine = pool.apply_async(halve, [packtwin.Log([0, 1], [0, 0], [3, 3])]).get(200)
    print(type(half) is packtwin.Log, len(half), mine)
"""


def test_a_log_goes_to_a_spawned_process_and_comes_back(python, tmp_path):
    write_modules(tmp_path)
    (tmp_path / "script.py").write_text(SPAWNING)
    assert python("script.py") == "True 1 True\n"


def test_estimates_are_the_same_and_compiled_code_depends_on_the_same_sources(python, tmp_path):
    code = f"""import packtwin, sys
{USE}
print(packtwin.estimate(log, "nmc", capacity_ah=3, particles=4).soc[-1])
prefix = packtwin.Log.__module__.removesuffix("twin.logs.log")
print(sys.modules[prefix + "twin.kernels.sources"].source_digest(prefix + "estimator.filters.circuit.running"))
"""
    usual = python("-c", code)
    write_modules(tmp_path)
    assert python("-c", code) == usual


def test_where_nothing_is_hidden_imports_are_left_alone(python):
    code = "import sys; before = sys.meta_path[:]; import packtwin; print(sys.meta_path == before, packtwin.Log)"
    assert python("-c", code) == "True <class 'twin.logs.log.Log'>\n"


def test_the_command_line_and_its_child_processes_never_run_the_user_s_modules(python, tmp_path):
    write_modules(tmp_path, "raise SystemExit('this is not for packtwin')")
    path = os.pathsep.join([str(tmp_path), str(Path(packtwin.__file__).parents[1])])
    demo = ("demo", "--headless", "--vehicles", "1", "--duration", "10", "--speed", "max")
    assert "Estimated 11 of 11" in python("-m", "packtwin", *demo, PYTHONPATH=path, NUMBA_DISABLE_JIT="0")
