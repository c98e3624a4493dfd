"""No mistake in `info` costs a battery its state, and `sync` acts once each time that it is sent."""

import json
from dataclasses import replace

import pytest
from click.testing import CliRunner

from packtwin.cli import main
from tests.estimator.lives import FAMILY, life
from tests.estimator.logs import house
from tests.estimator.node.drives import ANSWERS, EVENTS, SO_FAR, STEADY, about, answer_at, describe, same, send
from tests.estimator.node.test_learning import kinds, leave, on, step
from twin.bus.client import Bus
from twin.bus.messages import Info, encode_telemetry

GOOD = FAMILY | {"initial_soc": 0.8}
HARMLESS = {
    "broken": [b'{"model": "nmc", '],
    "invalid": [GOOD | {"series": "one"}],
    "misspelt": [{"model": "nmc", "capacity": 3.0, "series": 1, "initial_sco": 0.8}],
    "lacking": [{"model": "nmc"}],
    "unknown": [GOOD | {"model": "nmx"}],
    "cleared": [b""],
}
MISLEADING = {
    "series": [GOOD | {"model": "panasonic-18650pf", "learn": False, "series": 2}],
    "model": [FAMILY | {"model": "lfp"}],
    "capacity": [GOOD | {"capacity_ah": 30.0}],
    "learn": [GOOD | {"learn": False}],
    "many": [GOOD | {"capacity_ah": 3.0 + tenths / 10} for tenths in range(1, 7)],
}


def test_every_mistake_is_undone_by_its_correction_whenever_the_node_restarts(mosquitto, collect, node_thread, taught):
    answers, events, log = collect(mosquitto, ANSWERS), collect(mosquitto, EVENTS), life()
    taught.choice = replace(taught.choice, info=Info(**GOOD))
    # Whether the mistake is made, and then mended, under the first node (0), between the two (1) or under the second.
    moments = [(0, 0), (0, 1), (0, 2), (1, 2)]
    cases = {
        f"{name}-{made}{mended}": (infos, made, mended)
        for name, infos in (HARMLESS | MISLEADING).items()
        for made, mended in moments
    }
    left = {"checkpoint": taught.checkpoint("van"), "learning": taught.learning(), "info": json.dumps(GOOD)}
    rows = iter(range(SO_FAR, SO_FAR + 100, 10))

    def publish(messages):
        with Bus(mosquitto.settings) as bus:
            for topic, payload in messages:
                bus.publish(topic, json.dumps(payload) if isinstance(payload, dict) else payload, retain=True)
            bus.flush()

    def err(moment):
        publish(
            (on("info", name), info) for name, (infos, made, _) in cases.items() if made == moment for info in infos
        )

    def mend(moment):
        publish((on("info", name), GOOD) for name, (_, _, mended) in cases.items() if mended == moment)

    def run():
        part = log[(first := next(rows)) : first + 10].samples()
        with Bus(mosquitto.settings) as bus:
            for name in cases:
                bus.publish(on("telemetry", name), encode_telemetry(part))
        return {name: answer_at(answers, part.time_s[-1], name) for name in cases}

    publish((on(kind, name), payload) for name in cases for kind, payload in left.items())
    with node_thread(mosquitto, **STEADY):
        before = run()
        err(0)
        run()
        mend(0)
        run()
    err(1)
    mend(1)
    with node_thread(mosquitto, **STEADY):
        run()
        mend(2)
        found = run()
    expected = taught.estimator.feed(log[SO_FAR : SO_FAR + 50].samples())
    for name, answer in found.items():
        harmless = name.split("-")[0] in HARMLESS
        assert answer["learned_share"] == before[name]["learned_share"] > 0, name
        assert answer["samples"] == SO_FAR + 50, name
        assert answer["soc"] == (same(expected.soc[-1]) if harmless else pytest.approx(expected.soc[-1], abs=0.01)), (
            name
        )
        assert answer["capacity_ah"] == pytest.approx(expected.capacity_ah[-1], rel=0.005), name
        assert ("state_restored" in kinds(events, name)) != harmless, name
        assert not {"learning_lost", "internal_error"} & set(kinds(events, name)), name
    assert "earlier_info_used" in kinds(events, "broken-02")
    named = [event["message"] for event in about(events, "misspelt-00") if event["kind"] == "unknown_key"]
    assert [message.partition("Did you mean ")[2] for message in named] == ['"capacity_ah"?', '"initial_soc"?']


def test_a_number_in_series_that_was_inferred_comes_back_with_its_state(any_broker, collect, node_thread):
    answers, log = collect(any_broker, ANSWERS), house(16, 30)
    right = {"model": "lfp", "capacity_ah": 100}
    with node_thread(any_broker, **STEADY):
        for first, info in ((0, right), (10, right | {"series": 15}), (20, right)):
            describe(any_broker, **info)
            send(any_broker, (log if first else house(16, 30, cells=True))[first : first + 10].samples())
        last = answer_at(answers, log.time_s[-1])
    assert (last["series"], last["samples"]) == (16, 30)


def test_sync_acts_each_time_that_it_is_sent_and_never_again(mosquitto, collect, node_thread, taught):
    answers, events = collect(mosquitto, ANSWERS), collect(mosquitto, EVENTS)
    leave(mosquitto, taught)

    def sync(soc, *flags):
        return CliRunner().invoke(main, ["sync", "--broker", mosquitto.url, "--id", "van", "--soc", str(soc), *flags])

    assert "no node has taken" in sync(0.1, "--wait-s", "0.05").stderr
    assert "give 0.8" in sync(80).stderr
    mosquitto.publish(on("sync"), {"soc": 0.05}, retain=True)
    with node_thread(mosquitto, **STEADY):
        for count, soc in enumerate((1, 0.5, 1), 1):  # the first comes before any sample
            done = sync(soc)
            assert (done.exit_code, done.stdout) == (0, f"default/van: the SoC is set to {100 * soc:g} %.\n")
            if count == 1:
                before = step(mosquitto, answers, SO_FAR)
        answers.first(lambda got: abs(got.json["soc"] - 0.5) < 0.001)
        stranger = sync(1, "--id", "vna")
        assert (stranger.exit_code, "has no estimate" in stranger.stderr) == (1, True)
        mosquitto.publish(on("sync"), {"soc": 0.2, "id": "once"}, {"soc": life().soc_ref[SO_FAR]})
        step(mosquitto, answers, SO_FAR + 1)
    with node_thread(mosquitto, **STEADY):
        mosquitto.publish(on("sync"), {"soc": 0.2, "id": "once"})
        after = step(mosquitto, answers, SO_FAR + 2)
    synced = [event["soc"] for event in about(events) if event["kind"] == "synced"]
    assert synced == [1, 0.5, 1, 0.2, life().soc_ref[SO_FAR]]
    assert after["soc"] == pytest.approx(life().soc_ref[SO_FAR + 2], abs=0.02)
    assert (after["samples"], after["learned_share"]) == (SO_FAR + 3, before["learned_share"])
