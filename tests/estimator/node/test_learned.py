"""When a battery's `learning`, `model` and `curve` are published, without a broker."""

import json
from types import SimpleNamespace

import pytest

from estimator.node.batteries.learned import LEAST_PAUSE_S, Learned
from estimator.node.batteries.track import Track
from estimator.node.models.library import Library
from estimator.node.publishing.publisher import NodePublisher
from estimator.node.settings import NodeSettings
from estimator.node.storage.checkpoint import decode_checkpoint
from tests.estimator.lives import FAMILY, life
from tests.estimator.node.desk import Desk
from tests.estimator.node.drives import payloads
from twin.bus.messages import Info


def new_track(**info):
    settings = NodeSettings()
    return Track(Library(settings, print).choose(Info(**FAMILY, **info)), settings, None)


def test_the_model_and_the_curve_come_with_the_event_and_not_before():
    desk = Desk(**FAMILY)
    for payload in payloads(life(6).samples(), batch=10):
        desk.serve([payload])
        told = [event["kind"] for event in desk.events].count("model_learned")
        assert [desk.messages[kind] for kind in ("learning", "model", "curve")] == [told] * 3
    assert told == 1
    assert json.loads(desk.kept["curve"])["learned_soc"] == json.loads(desk.kept["model"])["spread"]["learned_soc"]


def test_a_checkpoint_tells_a_learner_from_a_fixed_filter_and_from_one_on_a_learned_model(taught):
    cold = new_track()
    cold.recall(taught.learning())
    cold.start_cold(None)
    tracks = taught, new_track(), new_track(learn=False), cold
    learner, new, fixed, on_learned = (decode_checkpoint(track.state(), "rbpf")[1] for track in tracks)
    assert (learner, len({learner, fixed, on_learned})) == (new, 3)
    assert [new_track().resume(track.state(), {}) for track in (taught, cold)] == [False, True]


@pytest.mark.parametrize(("speed", "most"), [(1, 12), (120, 1 + 12 * 3600 / 120 / LEAST_PAUSE_S)])
def test_what_was_learned_is_published_each_hour_and_less_often_in_a_fast_replay(speed, most):
    sent, track, samples = [], new_track(), life().samples()
    connection = SimpleNamespace(unconfirmed=0, most_bytes=10**7, publish=lambda topic, *_, **__: sent.append(topic))
    learned = Learned(("g", "van"), NodePublisher(connection, print))
    for first in range(0, len(samples), 3):
        track.estimator.feed(samples[first : first + 3])
        track.note_change()
        if learned.is_due(track, now := samples.time_s[first] / speed, silent=False):
            learned.save(track, now)
    learnings, models, curves = (sent.count(f"packtwin/v1/g/van/{kind}") for kind in ("learning", "model", "curve"))
    assert most - 2 <= learnings <= most
    assert 0 < models == curves <= learnings
    learned.save(track, 0.0)
    assert not learned.is_due(track, 1e9, silent=True)
