"""`packtwin demo` as a real process, with real children."""

import json
import os
import re
import signal
import subprocess
import sys
import urllib.request

import psutil
import pytest

from packtwin import Estimator, simulate
from packtwin.compiling import NOTICE
from packtwin.demo.run import DemoPlan
from packtwin.demo.score import Score
from packtwin.fleet.view import Report
from tests.brokers import wait_until


def test_the_score_pairs_by_time_and_leaves_out_each_vehicles_first_300_s():
    score = Score()
    for name, start_s, error in (("early", 0, 0.01), ("late", 1000, -0.03)):
        for step in range(100):
            time_s, truth = start_s + 10 * step, 0.9 - 0.005 * step
            soc = truth + (error if step >= 30 else 0.4)
            answer = {"time_s": time_s, "soc": soc, "soc_low": soc - 0.02, "soc_high": soc + 0.02}
            answer |= {"samples": 10 * (step + 1), "latency_ms": step + 1, "deadline_met": step != 7}
            answer["learning"] = "off" if name == "early" else "family" if step < 60 else "learning"
            pair = [Report("g", name, "soc", answer), Report("g", name, "truth", {"time_s": time_s, "soc": truth})]
            for report in pair[:: 1 if step % 2 else -1]:
                score.take(report)
    assert score.summary() == {
        "samples_estimated": 2000,
        "mae": 2.0,
        "coverage": 0.5,
        "latency_p99_ms": 99,
        "deadline_misses": 2,
        "learned_after_s": 600,
    }


def test_the_demo_estimates_every_sample_within_three_points(packtwin):
    result = packtwin("demo", "--headless", "--json", "--vehicles", 5, "--duration", 900, "--speed", 300)
    assert result.returncode == 0, result.stderr
    figures = json.loads(result.stdout)
    assert figures["samples_estimated"] == figures["samples_sent"] >= 5 * 900
    assert 0 < figures["mae"] <= 3
    assert figures["latency_p99_ms"] > 0


def test_the_unknown_car_is_learned_from_its_first_half_hour():
    log = simulate(DemoPlan(2, 1, 1).fleets[1][0], duration_s=1810)[0].log
    estimator = Estimator("nmc", capacity_ah=60)
    assert estimator.feed(log).soc[-1] == pytest.approx(log.soc_ref[-1], abs=0.04)
    assert estimator.learning()["learned_share"] > 0.3


def test_the_terminal_shows_the_unknown_car_being_learned(spawn):
    demo = spawn("demo", "--vehicles", 2, "--speed", 400, "--duration", 1e6, env=os.environ | {"COLUMNS": "160"})
    demo.wait_for("unknown-1 model_learned")
    wait_until(lambda: re.search(r"^ *unknown-1 .* \d+ % ", demo.output, re.MULTILINE), "its share in the table")
    assert demo.stop() == 0
    assert "had learned its model after" in demo.output
    assert not re.search(r"^ *car-1 .*(not yet| % )", demo.output, re.MULTILINE)


@pytest.fixture
def running_demo(spawn):
    """A demo whose dashboard has an estimate beside its truth, with `descendants`: every process under it."""
    demo = spawn("demo", "--vehicles", 1, "--speed", 5, start_new_session=True).wait_for("Ctrl-C")
    address = re.search(r"http://\S+", demo.output)[0]

    def estimated():
        assert demo.alive, demo.output
        with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(f"{address}_page/fleet") as response:
            return any(row["soc"] and row["truth"] for row in json.load(response)["batteries"])

    wait_until(estimated, "an estimate")
    demo.descendants = psutil.Process(demo.pid).children(recursive=True)
    assert len(demo.descendants) >= 3
    return demo


def still_running(processes):
    def runs(process):
        try:
            return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return False

    return list(filter(runs, processes))


@pytest.fixture
def no_mosquitto(tmp_path, monkeypatch):
    """Python processes started from now on find no program, even in the usual places outside PATH."""
    (tmp_path / "sitecustomize.py").write_text("import shutil\nshutil.which = lambda *_, **__: None\n")
    monkeypatch.setenv("PYTHONPATH", str(tmp_path), prepend=os.pathsep)


def test_the_demo_runs_without_mosquitto_and_sigterm_leaves_no_process(no_mosquitto, running_demo):
    assert "mosquitto" not in [process.name() for process in running_demo.descendants]
    assert running_demo.stop(signal.SIGTERM) == 0
    assert still_running(running_demo.descendants) == []
    assert re.search(r"Estimated ([\d,]+) of \1 samples", running_demo.output)


def test_ctrl_c_gets_the_result_so_far_and_leaves_no_process(running_demo):
    os.killpg(running_demo.pid, signal.SIGINT)  # a terminal signals the whole foreground group
    assert running_demo.wait() == 0
    assert still_running(running_demo.descendants) == []
    assert "Truth %" in running_demo.output
    assert re.search(r"Estimated ([\d,]+) of \1 samples", running_demo.output)
    assert "Traceback" not in running_demo.output


@pytest.mark.parametrize("role", ["broker", "node"])
def test_a_crashed_part_ends_the_demo_with_its_name_and_leaves_no_process(running_demo, role):
    next(part for part in running_demo.descendants if role in part.cmdline()).kill()
    assert running_demo.wait() == 1
    wait_until(lambda: not still_running(running_demo.descendants), "the parts to end", timeout_s=5)
    assert f"the demo's {role} stopped" in running_demo.output
    assert "Traceback" not in running_demo.output


def test_the_parts_end_themselves_when_the_demo_is_killed(running_demo):
    running_demo.kill()
    wait_until(lambda: not still_running(running_demo.descendants), "the parts to end", timeout_s=30)


@pytest.mark.parametrize("flags", [("--speed", "0"), ("--duration", "nan"), ("--vehicles", "0")])
def test_an_impossible_plan_is_refused_before_anything_starts(packtwin, flags):
    result = packtwin("demo", *flags)
    assert result.returncode == 2
    assert flags[0] in result.stderr


def test_compiling_is_announced_once_and_loading_cached_code_is_not(tmp_path):
    program = tmp_path / "program.py"
    program.write_text(
        "from packtwin.compiling import announce_compiling\n"
        "from twin.kernels import kernel\n"
        "@kernel\n"
        "def double(x): return 2 * x\n"
        "announce_compiling()\n"
        "assert double(1) + double(1.5) == 5\n"
    )
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path), "PYTHONPATH": os.pathsep.join(sys.path)}
    said = [subprocess.run([sys.executable, program], capture_output=True, text=True, env=environment) for _ in "12"]
    assert [(run.returncode, run.stderr) for run in said] == [(0, f"{NOTICE}\n"), (0, "")]
