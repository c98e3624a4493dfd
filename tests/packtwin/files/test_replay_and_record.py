"""Logs onto a real broker and back."""

import json
import time

import msgpack
import numpy as np
import pytest

from packtwin.files.recording import Recorder
from tests.brokers import wait_until
from twin.bus.client import Message
from twin.logs.log import Log
from twin.logs.reading.reader import read_log
from twin.logs.writing import log_columns, write_log


@pytest.fixture
def log():
    """Floats that need all seventeen digits."""
    noise = np.random.default_rng(0).random((6, 300))
    cells = 3.5 + noise[3:5].T / 10
    return Log(np.cumsum(noise[0]), noise[1] - 0.7, cells.sum(axis=1), 20 + noise[2], cells, noise[5])


@pytest.fixture
def log_file(log, tmp_path):
    write_log(tmp_path / "drive.csv", log)
    return tmp_path / "drive.csv"


def test_replay_sends_each_sample_exactly_and_the_reference_only_as_truth(broker, collect, packtwin, log, log_file):
    heard = collect(broker, "packtwin/v1/lab/van/+")
    done = packtwin("replay", log_file, "--broker", broker.url, "--id", "van", "--group", "lab", "--speed", "max")
    assert done.returncode == 0, done.stderr
    messages = heard.wait_for(600)
    assert [msgpack.unpackb(message.payload) for message in messages if message.topic.endswith("/telemetry")] == [
        {
            "time_s": log.time_s[row],
            "current_a": log.current_a[row],
            "voltage_v": log.voltage_v[row],
            "temperature_c": log.temperature_c[row],
            "cell_voltages_v": list(log.cell_voltages_v[row]),
        }
        | ({} if row else {"starts_log": True})
        for row in range(300)
    ]
    assert [message.json["soc"] for message in messages if message.topic.endswith("/truth")] == list(log.soc_ref)
    assert len(messages) == 600


def test_replay_sends_batches_and_info_and_never_runs_ahead(any_broker, collect, packtwin, log, log_file):
    heard = collect(any_broker, "packtwin/v1/default/van/telemetry")
    speed = (log.time_s[-1] - log.time_s[0]) / 1.5
    began = time.monotonic()
    flags = ["--id", "van", "--speed", speed, "--batch", 128, "--series", 2, "--model", "a123-lfp", "--json"]
    done = packtwin("replay", log_file, "--broker", any_broker.url, *flags, "--min-v", 5.5)
    assert time.monotonic() - began >= 1.5
    assert json.loads(done.stdout) == {"samples_sent": 300, "messages_sent": 3}
    assert [len(msgpack.unpackb(message.payload)["time_s"]) for message in heard.wait_for(3)] == [128, 128, 44]
    info = collect(any_broker, "packtwin/v1/default/van/info").wait_for(1)[0].json
    assert info == {"model": "a123-lfp", "series": 2, "min_v": 5.5}


def test_replay_outlasts_a_restart_of_the_broker(mosquitto, collect, spawn, log, log_file):
    heard = collect(mosquitto, "packtwin/v1/default/van/telemetry")
    replay = spawn("replay", log_file, "--broker", mosquitto.url, "--id", "van", "--speed", 50)
    heard.wait_for(10)
    mosquitto.restart()
    assert replay.wait() == 0
    wait_until(lambda: {msgpack.unpackb(got.payload)["time_s"] for got in list(heard.messages)} == set(log.time_s))


@pytest.mark.parametrize(
    ("flags", "said"),
    [(["--id", "a/b"], "cannot name a battery"), (["--id", "van", "--initial-soc", "80"], "initial_soc")],
)
def test_replay_refuses_bad_flags_in_one_message(any_broker, packtwin, log_file, flags, said):
    done = packtwin("replay", log_file, "--broker", any_broker.url, *flags)
    assert (done.returncode, len(done.stderr.splitlines())) == (1, 1)
    assert said in done.stderr


def test_a_replayed_log_is_recorded_exactly(broker, spawn, packtwin, log, log_file, tmp_path):
    recorded = tmp_path / "logs" / "van.csv"
    record = spawn("record", "--broker", broker.url, "--out-dir", recorded.parent, "--id", "van").wait_for("Listening")
    broker.publish("packtwin/v1/default/van/telemetry", b"not a sample")
    broker.publish("packtwin/v1/default/other/telemetry", {"time_s": 0, "current_a": 1, "voltage_v": 4})
    packtwin("replay", log_file, "--broker", broker.url, "--id", "van", "--speed", "max")
    wait_until(lambda: recorded.exists() and recorded.read_text().count("\n") == 301)
    assert record.stop() == 0
    assert "1 malformed" in record.output
    assert list(recorded.parent.iterdir()) == [recorded]
    np.testing.assert_equal(log_columns(read_log(recorded)), log_columns(log))


def sample(time_s, battery="van", retained=False, **fields):
    payload = json.dumps({"time_s": time_s, "current_a": -1.0, "voltage_v": 3.7} | fields).encode()
    return Message(f"packtwin/v1/default/{battery}/telemetry", payload, retained)


def record(folder, messages):
    recorder = Recorder(folder, lambda _: None)
    for message in messages:
        recorder.take(message)
        recorder.flush()
    recorder.close()
    return recorder


def test_retained_repeated_and_late_messages_are_counted_and_not_recorded(tmp_path):
    recorder = record(tmp_path, [sample(99, retained=True), *map(sample, [0, 1, 3, 1, 2, 4])])
    assert list(read_log(tmp_path / "van.csv").time_s) == [0, 1, 3, 4]
    assert recorder.skipped == {"retained": 1, "repeated": 1, "late": 1}


@pytest.mark.parametrize("second_run", [2, 30])
def test_a_clock_that_starts_again_begins_a_new_file(tmp_path, second_run):
    record(tmp_path, map(sample, [*range(100, 120), *range(second_run)]))
    assert list(read_log(tmp_path / "van.csv").time_s) == list(range(100, 120))
    assert list(read_log(tmp_path / "van~2.csv").time_s) == list(range(second_run))


def test_fields_that_come_later_get_their_columns(tmp_path):
    record(tmp_path, [sample(0), sample(1, temperature_c=5, cell_voltages_v=[1.8, 1.9], bms_soc=0.5), sample(2)])
    assert (tmp_path / "van.csv").read_text().splitlines() == [
        "time_s,current_a,voltage_v,temperature_c,cell_1_v,cell_2_v,bms_soc",
        "0.0,-1.0,3.7,,,,",
        "1.0,-1.0,3.7,5.0,1.8,1.9,0.5",
        "2.0,-1.0,3.7,,,,",
    ]


def test_no_battery_name_leaves_the_folder_or_overwrites_a_file(tmp_path):
    (tmp_path / "van.csv").write_text("precious")
    names = ["van", "..", "..\\up", "-rf", "=1", "a b", "a_b", "電" * 128]
    recorder = record(tmp_path, [sample(0, name) for name in names])
    assert (tmp_path / "van.csv").read_text() == "precious"
    assert len(recorder.samples) == len(names)
    assert all(path.parent == tmp_path and path.name[0] not in ".-=" for path in recorder.samples)
