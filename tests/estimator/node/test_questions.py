"""`ask` and `answer`, on real brokers and with the real worker."""

import json
import pickle
from contextlib import suppress

import numpy as np
import psutil
import pytest
from click.testing import CliRunner
from hypothesis import given
from hypothesis import strategies as st

import packtwin
from estimator.forecast.asking import Future
from estimator.node.questions import reception
from estimator.node.questions.answering import answer
from estimator.node.questions.worker import copy_of
from estimator.node.settings import NodeSettings
from estimator.pipeline import Pipeline
from packtwin.cli import main
from tests.brokers import wait_until
from tests.estimator.node.drives import ANSWERS, MODEL, STEADY, answer_at, describe, drive, send
from tests.estimator.node.test_learning import leave, on
from twin.bus.questions import Ask, id_in
from twin.errors import PacktwinError
from twin.logs.log import Log

REPLIES = "packtwin/v1/+/+/answer"
SAMPLES = drive(300)


def reply_to(replies, name):
    return replies.first(lambda got: got.json["id"] == name).json


def workers():
    found = []
    for child in psutil.Process().children():
        with suppress(psutil.NoSuchProcess):  # a zombie, or one that has just ended
            if child.cmdline()[-1:] == ["estimator.node.questions.answering"]:
                found.append(child)
    return found


@pytest.fixture(scope="module")
def driven():
    estimator = Pipeline(packtwin.load_model(MODEL), particles=STEADY["particles"])
    estimator.feed(SAMPLES)
    return estimator


def test_a_live_battery_gets_the_forecast_that_its_log_gets(
    broker, collect, node_thread, driven, tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    packtwin.write_log("van.csv", Log(SAMPLES.time_s, SAMPLES.current_a, SAMPLES.voltage_v, SAMPLES.temperature_c))
    (tmp_path / "route.csv").write_text("time_s,speed_kmh\n0,30\n300,50\n600,20\n")
    (tmp_path / "toy.toml").write_text("[vehicle]\nload_share = 0.002\n")
    answers, replies, live = collect(broker, ANSWERS), collect(broker, REPLIES), f"--broker {broker.url} --id van"

    def forecast(flags):
        return CliRunner().invoke(main, ["forecast", *flags.split()])

    assert "no node has answered" in forecast(f"{live} --wait-s 0.05").stderr
    with node_thread(broker, model=MODEL, **STEADY):
        describe(broker, reserve_soc=0.3)
        send(broker, SAMPLES, batch=300)
        answer_at(answers, 299)
        for load in ("", "--current-a -2 --duration 900 --temperature-c 5", "--load route.csv --vehicle toy.toml"):
            expected = json.loads(
                forecast(f"van.csv --model {MODEL} --particles 16 --reserve-soc 0.3 {load} --json").stdout
            )
            found = json.loads(forecast(f"{live} {load} --wait-s 200 --json").stdout)
            assert list(found) == list(expected)
            for name, value in expected.items():
                assert found[name] == (value and pytest.approx(value, rel=1e-5, abs=1e-5)), name
        done = forecast(f"{live} --power-w -8 --reserve-soc 0 --plot ahead.png")
        assert done.stdout == f"{replies.wait_for(4)[3].json['summary']}\n"
        assert (tmp_path / "ahead.png").read_bytes().startswith(b"\x89PNG")
        stranger, impossible = forecast(f"{live} --id vna"), forecast(f"{live} --min-v 300")
        assert (stranger.exit_code, "default/vna: the node has no estimate" in stranger.stderr) == (1, True)
        assert (impossible.exit_code, "min_v is 300" in impossible.stderr) == (1, True)
    twin = Pipeline(driven.model, particles=STEADY["particles"])
    twin.stops = twin.stops._replace(reserve_soc=0.3)
    twin.feed(SAMPLES)
    first, reserved = replies.messages[0].json, twin.situation()
    assert (first["time_s"], first["power_w"]) == (299, pytest.approx(reserved.usual_w))
    assert np.interp(first["ends_s"], first["after_s"], first["soc"]) == pytest.approx(0.3, abs=0.005)
    assert [first["discharge_limit_w"], first["charge_limit_w"]] == pytest.approx(Future(reserved).power_limits(10))
    wait_until(lambda: not workers(), "the worker's end")


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("", "Give a LOG, or else"),
        ("--id van", "Give a LOG, or else"),
        ("van.csv", "needs --model"),
        ("van.csv --model nmc --id van", "--id is for a live battery"),
        ("--broker mqtt://127.0.0.1 --id van --series 3", "--series is for a LOG"),
    ],
)
def test_the_command_refuses_a_mixture_of_a_log_and_the_bus(flags, cause):
    assert cause in CliRunner().invoke(main, ["forecast", *flags.split()]).stderr


def test_samples_and_refusals_go_on_while_the_worker_stands_still_or_dies(mosquitto, collect, node_thread, monkeypatch):
    monkeypatch.setattr(reception, "PER_S", 1e-6)
    monkeypatch.setattr(reception, "REPEAT_S", 1e6)
    monkeypatch.setattr(Pipeline, "situation", None)  # the node's own process must never draw
    answers, replies = collect(mosquitto, ANSWERS), collect(mosquitto, REPLIES)
    mosquitto.publish(on("ask"), {"id": "retained"}, retain=True)
    with node_thread(mosquitto, model=MODEL, groups=("default",), **STEADY):
        send(mosquitto, SAMPLES[:100], batch=100)
        answer_at(answers, 99)
        assert not workers()
        mosquitto.publish("packtwin/v1/north/van/ask", {"id": "another node's"})
        mosquitto.publish(on("ask"), {"id": 0})
        [worker] = wait_until(workers, "the worker")
        worker.suspend()
        mosquitto.publish(on("ask"), {"id": 0}, *({"id": number} for number in range(1, 12) for _ in range(2)))
        mosquitto.publish(on("ask"), b'{"id": "cut", "power_w": [1,', {"after_s": [1.5] * 150_000, "id": "long"})
        send(mosquitto, SAMPLES[100:])
        assert answer_at(answers, 299)["samples"] == 300
        assert "the limit is 500,000" in reply_to(replies, "long")["error"]
        assert "cannot be read" in reply_to(replies, "cut")["error"]
        assert "too many questions" in reply_to(replies, 10)["error"]
        assert [got.json["id"] for got in replies.messages] == [10, 10, 11, 11, "cut", "long"]
        worker.kill()
        assert "has ended" in reply_to(replies, 0)["error"]
        assert reply_to(replies, 9)["time_s"] == 299
    assert [got.json["id"] for got in replies.messages[6:]] == list(range(10))


def test_a_node_with_no_idle_moment_refuses_and_copies_nothing(any_broker, collect, monkeypatch):
    monkeypatch.setattr(reception, "BUSY_S", 0.0)
    replies, desk = collect(any_broker, REPLIES), reception.Reception(any_broker.settings, NodeSettings(), {}, print)
    desk.open()
    any_broker.publish(on("ask"), {"id": "now"})
    wait_until(lambda: desk.attend(idle=False) or replies.messages)
    desk.close()
    assert "too busy" in reply_to(replies, "now")["error"]


def test_questions_are_heard_again_after_the_broker_s_restart(mosquitto, collect, node_thread):
    with node_thread(mosquitto, model=MODEL):
        mosquitto.restart()
        replies = collect(mosquitto, REPLIES)
        wait_until(lambda: mosquitto.publish(on("ask"), {"id": "back"}) or replies.messages, "a reply")
    assert "has no estimate" in reply_to(replies, "back")["error"]


def test_a_learned_battery_that_is_silent_since_a_handover_can_be_asked(mosquitto, collect, node_thread, taught):
    replies = collect(mosquitto, REPLIES)
    leave(mosquitto, taught)
    with node_thread(mosquitto, **STEADY):
        mosquitto.publish(on("ask"), {"after_s": [60, 120], "current_a": [-3, 1], "limits_s": 60})
        found = reply_to(replies, None)
    future = Future(taught.estimator.situation())
    assert (found["status"], found["time_s"]) == ("stale", taught.estimator.latest()["time_s"])
    assert found["voltage_v"] == pytest.approx(future.forecast([60, 120], [-3, 1]).voltage_v, abs=1e-4)
    assert found["discharge_limit_w"] == pytest.approx(future.power_limits(60).discharge_w, rel=1e-3)


@pytest.mark.parametrize("filter", ["ekf", "tests.packtwin.custom.filters:Counter"])
def test_the_copy_of_another_filter_gives_the_same_forecast_without_its_code(filter):
    estimator = Pipeline(packtwin.load_model(MODEL), filter=NodeSettings(filter=filter).filter)
    estimator.feed(SAMPLES)
    copy = copy_of(estimator)
    assert b"comparison" not in copy
    ours, theirs = (answer(own.situation(), Ask(power_w=-5.0)) for own in (estimator, pickle.loads(copy)))
    assert ours["ends_s"] == theirs["ends_s"] < np.inf


@pytest.mark.parametrize(
    ("question", "cause"),
    [
        ([], "must be a map"),
        ({"power": -1}, 'Did you mean "power_w"'),
        ({"power_w": "-1"}, "power_w: it must be a number, or a list"),
        ({"after_s": [1, None]}, "after_s: it must be a number, or a list"),
        ({"after_s": []}, "after_s: it must be"),
        ({"id": "x" * 65}, "id: it must be"),
        ({"power_w": -1, "current_a": -1}, "not both"),
        ({"after_s": 5, "duration_s": 5}, "not both"),
        ({"current_a": [-1, -2]}, "after_s must be one of the same length"),
        ({"after_s": list(range(10_001))}, "at most 10,000 times"),
        ({"after_s": [2, 1]}, "after_s must"),
        ({"duration_s": 1e308}, "at most 31622400"),
        ({"duration_s": 1e6, "current_a": -3}, "the limit is 100"),
        ({"reserve_soc": 20}, "reserve_soc"),
        ({"temperature_c": 300}, "temperature_c must be"),
    ],
)
def test_a_bad_question_is_refused_with_its_cause(driven, question, cause):
    with pytest.raises(PacktwinError, match=cause):
        answer(driven.situation(), Ask.decode(json.dumps(question).encode()))


@given(
    st.dictionaries(
        st.sampled_from(list(Ask.model_fields)[1:]), st.floats() | st.lists(st.floats(), max_size=2), max_size=2
    )
)
def test_any_numbers_are_answered_or_refused(driven, question):
    try:
        found = answer(driven.situation(), Ask.checked(**question))
    except PacktwinError:
        return
    assert 0 <= found["chance"] <= 1
    assert np.isfinite([found["soc"], found["voltage_v"]]).all()


@given(st.text(min_size=1, max_size=64) | st.integers(-(10**15), 10**15), st.sampled_from([None, 2]))
def test_an_id_is_found_without_reading_the_question(name, indent):
    assert id_in(json.dumps({"after_s": [1, 2], "id": name, "power_w": -1}, indent=indent).encode()) == name
