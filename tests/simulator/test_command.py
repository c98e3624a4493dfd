"""`packtwin simulate`, into files and onto real brokers."""

import json
import os
import signal
import time

import msgpack
import numpy as np
import pytest

from simulator.recording import simulate
from twin.logs.reading.reader import read_log


def test_files_hold_what_python_gets_and_read_back_as_logs(packtwin, tmp_path):
    result = packtwin(
        "simulate", "--preset", "pack", "--vehicles", 2, "--duration", 2500, "--out-dir", tmp_path, "--json"
    )
    assert json.loads(result.stdout)["samples_sent"] == 5002
    assert sorted(path.name for path in tmp_path.iterdir()) == ["pack-1.csv", "pack-2.csv"]
    expected = simulate("pack", vehicles=2, duration_s=2500)[1]
    log = read_log(tmp_path / "pack-2.csv")
    for column in ("time_s", "current_a", "voltage_v", "temperature_c", "cell_voltages_v", "soc_ref"):
        assert np.array_equal(getattr(log, column), getattr(expected.log, column)), column
    table = np.genfromtxt(tmp_path / "pack-2.csv", delimiter=",", names=True, max_rows=50)
    assert table["cell_120_soc"] == pytest.approx(expected.cell_soc[:50, -1], abs=1e-6)


def test_the_run_that_compiles_and_the_next_write_the_same_bytes(packtwin, tmp_path):
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
    for folder in ("first", "second"):
        packtwin("simulate", "--preset", "module", "--out-dir", tmp_path / folder, env=environment, check=True)
    assert (tmp_path / "first/module-1.csv").read_bytes() == (tmp_path / "second/module-1.csv").read_bytes()


def test_only_a_simulated_log_is_replaced(packtwin, tmp_path):
    arguments = ("simulate", "--preset", "cell", "--out-dir", tmp_path, "--duration")
    assert packtwin(*arguments, 5).returncode == packtwin(*arguments, 9).returncode == 0
    (tmp_path / "cell-2.csv").write_text("time_s,current_a,voltage_v\n0,1,4\n")
    refused = packtwin(*arguments, 20, "--vehicles", 2)
    assert refused.returncode == 1
    assert "cell-2.csv: this is not a simulated log" in refused.stderr
    assert (len(read_log(tmp_path / "cell-1.csv")), (tmp_path / "cell-2.csv").read_text()[-6:]) == (10, "0,1,4\n")


def test_a_derating_is_stated(packtwin, tmp_path):
    (tmp_path / "greedy.toml").write_text("duration_s = 20\n[[routine]]\ndo = 'drive'\npower_w = -5e6\n")
    result = packtwin("simulate", tmp_path / "greedy.toml", "--out-dir", tmp_path)
    assert (result.returncode, result.stdout) == (0, "")
    assert "car-1 at 20 s: derated for 20 s" in result.stderr


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((), "either --broker URL or --out-dir DIR"),
        (("--out-dir", "logs", "--vehicles", 0), "--vehicles"),
        (("--out-dir", "logs", "--duration", "nan"), "duration_s"),
        (("--out-dir", "logs", "--speed", "fast"), "--speed"),
        (("--out-dir", "logs", "missing.toml"), "missing.toml: no such scenario file"),
    ],
)
def test_bad_input_gets_one_plain_message(packtwin, tmp_path, arguments, message):
    result = packtwin("simulate", *arguments, cwd=tmp_path)
    assert result.returncode != 0
    assert message in result.stderr
    assert "Traceback" not in result.stderr
    assert not list(tmp_path.iterdir())


def test_the_bus_gets_the_same_samples_with_their_truth_and_no_starting_soc(packtwin, broker, collect):
    infos, telemetry, truth = (
        collect(broker, f"packtwin/v1/depot/car-2/{kind}") for kind in ("info", "telemetry", "truth")
    )
    flags = ("--broker", broker.url, "--group", "depot", "--speed", "max", "--json")
    assert json.loads(packtwin("simulate", "--vehicles", 2, "--duration", 150, *flags).stdout)["samples_sent"] == 302
    log = simulate("car", vehicles=2, duration_s=150)[1].log
    sent = [msgpack.unpackb(message.payload) for message in telemetry.wait_for(151)]
    assert sent[0].pop("starts_log") is True
    assert set(sent[0]) == set(sent[1]) == {"time_s", "current_a", "voltage_v", "temperature_c", "cell_voltages_v"}
    for column in sent[0]:
        assert np.array_equal([fields[column] for fields in sent], getattr(log, column)), column
    assert [message.json["soc"] for message in truth.wait_for(151)] == log.soc_ref.tolist()
    assert infos.wait_for(1)[0].json == {"model": "bmw-i3-pack", "series": 96, "capacity_ah": 61.7}


def test_a_run_is_never_ahead_of_its_speed_and_stops_cleanly(any_broker, spawn, collect):
    telemetry = collect(any_broker, "packtwin/v1/+/+/telemetry")
    began = time.monotonic()
    process = spawn("simulate", "--broker", any_broker.url, "--preset", "cell", "--speed", 20)
    telemetry.wait_for(30)
    assert process.stop(signal.SIGINT) == 0
    assert len(telemetry.messages) <= 1 + 20 * (time.monotonic() - began)
    assert "Sent" in process.output
