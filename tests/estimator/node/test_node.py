"""A node's ordinary work, as real processes on real brokers."""

import json
import shutil
import subprocess
import sys

import numpy as np
import pytest

from estimator.filters.catalogue import NAMES, names_for
from estimator.pipeline import Pipeline
from packtwin.broker.listener import free_port
from tests.brokers import start_node, wait_until
from tests.estimator.node.drives import (
    ANSWERS,
    EVENTS,
    MODEL,
    STATUS,
    about,
    answer_at,
    describe,
    drive,
    same,
    send,
    undisturbed,
)
from twin.logs.log import Samples
from twin.logs.reading.reader import read_log
from twin.logs.writing import log_columns, write_table
from twin.models.linear import LinearModel
from twin.models.model_file import load_model, save_model


def test_each_message_gets_one_answer_with_the_numbers_of_a_file(broker, spawn, collect):
    answers, samples = collect(broker, ANSWERS), drive(900)
    start_node(spawn, broker, "--model", MODEL)
    send(broker, samples, "singles")
    send(broker, samples, "batches", batch=300)
    answer_at(answers, 899, "singles")
    answer_at(answers, 899, "batches")
    expected = undisturbed(samples)
    for name in ("time_s", "soc", "soc_low", "soc_high", "regime", "samples", "status"):
        assert [answer[name] for answer in about(answers, "singles")] == same(getattr(expected, name))
        assert [answer[name] for answer in about(answers, "batches")] == same(getattr(expected, name)[299::300])
    assert collect(broker, "packtwin/v1/default/singles/soc").wait_for(1)[0].retained


def test_one_line_of_mosquitto_pub_gets_an_estimate(broker, spawn, collect, need):
    need(shutil.which("mosquitto_pub"), "needs Mosquitto's clients")
    answers = collect(broker, ANSWERS)
    start_node(spawn, broker, "--model", "bmw-i3-pack")
    sample = '{"time_s":0,"current_a":-12.5,"voltage_v":371.2}'
    topic = "packtwin/v1/default/van/telemetry"
    subprocess.run(["mosquitto_pub", "-h", "127.0.0.1", "-p", str(broker.port), "-t", topic, "-m", sample], check=True)
    answer = answer_at(answers, 0)
    assert 0 < answer["soc_low"] < answer["soc"] < answer["soc_high"] <= 1
    assert (answer["samples"], answer["current_a"], answer["voltage_v"]) == (1, -12.5, 371.2)
    assert answer["deadline_met"] == (answer["latency_ms"] <= 100)


def test_a_replayed_drive_read_with_mosquitto_sub_is_within_two_points_and_equals_estimate(
    mosquitto, spawn, packtwin, data, tmp_path
):
    whole = read_log(data / "panasonic-18650pf/test/25c-us06.csv")
    start_node(spawn, mosquitto, "--model", MODEL)
    for name, log in (("whole", whole), ("half", whole[len(whole) // 2 :])):
        path = tmp_path / f"{name}.csv"
        write_table(path, {key: getattr(log, key) for key in ("time_s", "current_a", "voltage_v", "temperature_c")})
        reader = ["mosquitto_sub", "-h", "127.0.0.1", "-p", str(mosquitto.port), "-c", "-i", name, "-q", "1"]
        reader += ["-t", f"packtwin/v1/default/{name}/soc"]
        subprocess.run([*reader, "-E"], check=True)  # subscribes and leaves, so that the broker keeps the answers
        assert packtwin("replay", path, "--broker", mosquitto.url, "--id", name, "--speed", "max").returncode == 0
        assert packtwin("estimate", path, "--model", MODEL, "--out-dir", tmp_path / "out").returncode == 0
        soc = {}
        with subprocess.Popen([*reader, "-W", "120"], stdout=subprocess.PIPE) as process:
            for answer in map(json.loads, process.stdout):
                soc[answer["time_s"]] = answer["soc"]
                if answer["samples"] == len(log):
                    break
            process.terminate()
        rows, heard = np.isin(log.time_s, list(soc)), np.array(list(soc.values()))
        from_file = np.genfromtxt(tmp_path / "out" / path.name, delimiter=",", names=True)["soc"]
        assert rows[-1]
        assert heard == pytest.approx(from_file[rows], abs=1e-5)
        assert np.abs(heard - log.soc_ref[rows])[log.time_s[rows] >= log.time_s[0] + 300].mean() <= 0.02


def test_a_log_replayed_again_gets_the_same_answers_and_its_sequel_goes_on(
    mosquitto, collect, node_thread, packtwin, tmp_path
):
    answers, events, samples = collect(mosquitto, ANSWERS), collect(mosquitto, EVENTS), drive(400)

    def replay(part, batch, answers_so_far):
        write_table(log := tmp_path / f"{answers_so_far}.csv", log_columns(part))
        packtwin("replay", log, "--broker", mosquitto.url, "--id", "van", "--speed", "max", "--batch", batch)
        wait_until(lambda: len(about(answers)) >= answers_so_far)

    with node_thread(mosquitto, model=MODEL, particles=48):
        replay(samples[:200], 1, 200)
    with node_thread(mosquitto, model=MODEL, particles=48):
        replay(samples[:200], 1, 400)
        replay(samples[:200], 100, 402)
        replay(samples[200:], 1, 602)
    soc = undisturbed(samples, particles=48).soc
    assert [answer["soc"] for answer in about(answers)] == same([*soc[:200], *soc[:200], soc[99], *soc[199:]])
    assert [event["kind"] for event in about(events)].count("estimate_restarted") == 2


def test_a_simulation_run_again_gets_the_same_answers(any_broker, collect, node_thread, packtwin):
    answers = collect(any_broker, ANSWERS)
    with node_thread(any_broker, particles=48):
        for _ in range(2):
            packtwin("simulate", "--broker", any_broker.url, "--duration", 49, "--speed", "max")
        wait_until(lambda: len(about(answers, "car-1")) >= 100)
    soc = [answer["soc"] for answer in about(answers, "car-1")]
    assert soc[50:] == same(soc[:50])


def test_a_node_tells_its_operator_once_that_a_battery_has_no_model(any_broker, collect, node_thread):
    events = collect(any_broker, EVENTS)
    with node_thread(any_broker) as notes:
        send(any_broker, drive(5))
        events.wait_for(5)
    assert sum(note.startswith("default/van: no model") for note in notes) == 1


def test_info_chooses_the_model_its_size_its_start_and_its_deadline(any_broker, spawn, collect):
    answers, events, cell = collect(any_broker, ANSWERS), collect(any_broker, EVENTS), drive(40)
    pack = Samples(cell.time_s, cell.current_a * 10, cell.voltage_v * 12)
    describe(any_broker, model=MODEL, series=12, capacity_ah=29, learn=False, initial_soc=0.9, profile="250ms")
    start_node(spawn, any_broker)
    send(any_broker, pack)
    send(any_broker, pack[:1], "nameless")
    answer = answer_at(answers, 39)
    expected = Pipeline(load_model(MODEL).resized(series=12, capacity_ah=29), initial_soc=0.9).feed(pack)
    assert (answer["soc"], answer["deadline_ms"], answer["model"]) == (same(expected.soc[-1]), 250, MODEL)
    assert events.first(lambda got: "/nameless/" in got.topic).json["kind"] == "no_model"


def test_a_running_node_takes_a_new_model_and_keeps_the_soc(any_broker, spawn, collect, tmp_path):
    answers, events, samples = collect(any_broker, ANSWERS), collect(any_broker, EVENTS), drive(603)
    model = load_model(MODEL)
    start_node(spawn, any_broker, "--model", MODEL, "--models-dir", tmp_path)
    send(any_broker, samples[:600], batch=100)
    before = answer_at(answers, 599)

    def changes():
        return [event for event in about(events) if event["kind"] == "model_changed"]

    describe(any_broker, model="relearned")  # not there yet
    events.first(lambda got: got.json["kind"] == "no_model")
    for count, factor in ((1, 1.05), (2, 1.1)):  # a new file, and then the same file replaced
        save_model(model.changed(resistance_ohm_ah=model.resistance_ohm_ah * factor), tmp_path / "relearned.json")
        wait_until(lambda count=count: len(changes()) == count)
        send(any_broker, samples[599 + count : 600 + count])
        after = answer_at(answers, 599 + count)
        assert (after["model"], after["samples"]) == ("relearned", 600 + count)
        assert after["soc"] == pytest.approx(before["soc"], abs=0.005)


def test_a_warm_node_compiles_nothing_for_a_change_of_model():
    script = """
import gc
from numba.core.dispatcher import Dispatcher
from estimator.node.models.library import Library
from estimator.node.settings import NodeSettings
from estimator.node.batteries.track import Track
from twin.bus.messages import Info

def kernels():
    return sum(len(item.signatures) for item in gc.get_objects() if isinstance(item, Dispatcher))

library = Library(NodeSettings(), print)
library.warm_up()
warm = kernels()
track = Track(library.choose(Info(model="panasonic-18650pf")), NodeSettings(), None)
track.estimator.step(0.0, -1.0, 3.5)
track.adopt(library.choose(Info(model="a123-lfp")))
track.estimator.step(1.0, -1.0, 3.3)
assert kernels() == warm > 0
"""
    subprocess.run([sys.executable, "-c", script], check=True)


def test_another_kind_of_model_keeps_the_soc_and_another_series_does_not(any_broker, collect, node_thread, tmp_path):
    answers, events, samples = collect(any_broker, ANSWERS), collect(any_broker, EVENTS), drive(3)
    line = {"slope_v": [0.9], "intercept_v": [3.25], "resistance_ohm_ah": [0.116], "charge_gain": [1.0]}
    noise = {"soc_variance": [1e-10], "voltage_variance": [1.0]}
    save_model(LinearModel(capacity_ah=2.9, voltage_range_v=(2.5, 4.2), **line, **noise), tmp_path / "line.json")
    with node_thread(any_broker, model=MODEL, models_dir=tmp_path):
        for time_s, info in enumerate(({"initial_soc": 0.88}, {"model": "line"}, {"model": "line", "series": 2})):
            describe(any_broker, **info)
            send(any_broker, samples[time_s : time_s + 1])
        first, kept, restarted = (answer_at(answers, time_s) for time_s in range(3))
    assert (kept["model"], kept["soc"]) == ("line", pytest.approx(first["soc"], abs=0.002))
    assert restarted["soc_high"] - restarted["soc_low"] > 0.3
    assert [event["kind"] for event in about(events)][:2] == ["model_changed", "estimate_restarted"]


def test_a_model_in_info_is_never_read_as_a_path(any_broker, spawn, collect, tmp_path):
    events, folder = collect(any_broker, EVENTS), tmp_path / "models"
    folder.mkdir()
    save_model(load_model(MODEL), tmp_path / "outside.json")
    start_node(spawn, any_broker, "--models-dir", folder, cwd=tmp_path)
    for number, name in enumerate(("../outside", "outside.json", "outside")):
        describe(any_broker, f"van{number}", model=name)
        send(any_broker, drive(1), f"van{number}")
    assert [got.json["kind"] for got in events.wait_for(3)] == ["no_model"] * 3


def test_every_filter_runs_in_a_node_and_goes_on_from_its_checkpoint(any_broker, collect, node_thread, compiler):
    answers, samples = collect(any_broker, ANSWERS), drive(40)
    assert set(names_for("circuit")) == set(NAMES)
    for name in NAMES:
        for half in (samples[:20], samples[20:]):
            with node_thread(any_broker, model=MODEL, filter=name, groups=(name,), profile="telematics-5s"):
                send(any_broker, half, name, group=name, batch=10)
                answer = answer_at(answers, half.time_s[-1], name)
        assert answer["soc"] == same(undisturbed(samples, filter=name).soc[-1]), name


def test_nodes_share_the_batteries_by_group(any_broker, collect, node_thread):
    answers = collect(any_broker, ANSWERS)
    with node_thread(any_broker, model=MODEL, groups=("a", "b")), node_thread(any_broker, model=MODEL, groups=("c",)):
        for group in "dabc":
            send(any_broker, drive(1), f"van-{group}", group=group)
        answers.wait_for(3)
    owners = sorted((got.topic.split("/")[2], got.json["node"]) for got in answers.messages)
    assert owners == [("a", "node.a.b"), ("b", "node.a.b"), ("c", "node.c")]


def test_a_node_that_has_given_up_a_group_no_longer_answers_it(mosquitto, collect, node_thread):
    answers = collect(mosquitto, ANSWERS)
    with node_thread(mosquitto, id="one", model=MODEL):
        pass
    with node_thread(mosquitto, id="one", model=MODEL, groups=("kept",)):
        for time_s in range(2):
            send(mosquitto, drive(2)[time_s : time_s + 1], "other", group="given")
            send(mosquitto, drive(2)[time_s : time_s + 1], group="kept")
            answer_at(answers, time_s)
    assert not about(answers, "other")


def test_cell_voltages_get_a_retained_estimate_for_each_stage(any_broker, collect, node_thread):
    cells, one = collect(any_broker, "packtwin/v1/default/van/cells"), drive(120, c_rate=-0.1)
    stages = one.voltage_v[:, None] + [0.0, -0.05, 0.0]
    describe(any_broker, model=MODEL, series=3)
    with node_thread(any_broker):
        send(any_broker, Samples(one.time_s, one.current_a, stages.sum(axis=1), None, stages))
        last = cells.first(lambda got: got.json["time_s"] == 119).json
    assert (len(last["soc"]), np.argmin(last["soc"])) == (3, 1)


def test_the_status_counts_answers_and_misses_and_the_will_says_offline(broker, spawn, collect):
    status, answers = collect(broker, STATUS), collect(broker, ANSWERS)
    node = start_node(spawn, broker, "--model", MODEL, "--id", "roof", "--profile", "1ms")
    send(broker, drive(300), batch=3)
    report = status.first(lambda got: got.json.get("messages") == 100)
    met = [got.json["deadline_met"] for got in answers.wait_for(100)[:100]]
    fields = report.json
    assert report.topic == "packtwin/v1/_nodes/roof"
    assert (fields["online"], fields["batteries"], fields["samples"], fields["queue_depth"]) == (True, 1, 300, 0)
    assert fields["deadline_misses"] == met.count(False)
    assert fields["samples_per_s"] == pytest.approx(3 * fields["messages_per_s"], abs=0.2)
    assert 0 < fields["latency_p50_ms"] <= fields["latency_p99_ms"] <= fields["latency_max_ms"]
    node.kill()
    status.first(lambda got: got.json == {"online": False})


@pytest.mark.parametrize(
    ("arguments", "said"),
    [
        ((), "no broker is listening"),
        (("--model", "missing.json"), "no such model file"),
        (("--profile", "fast"), "is not a profile"),
        (("--group", "a/b"), "cannot name a group"),
    ],
)
def test_a_node_that_cannot_start_says_why_in_one_line(packtwin, arguments, said):
    result = packtwin("node", "--broker", f"mqtt://127.0.0.1:{free_port()}", *arguments)
    assert result.returncode == 1
    assert said in result.stderr
    assert len(result.stderr.splitlines()) == 1
