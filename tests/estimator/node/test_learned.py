"""The queue of refits and the worker's process, without a broker."""

import os
import pickle
from types import SimpleNamespace

import psutil
import pytest

from estimator.learning.online.refitting import run_refit
from estimator.node import worker
from estimator.node.learned import LEAST_PAUSE_S, Learned
from estimator.node.library import Library
from estimator.node.outlet import Outlet
from estimator.node.refits import Refits
from estimator.node.settings import NodeSettings
from estimator.node.track import Track
from estimator.node.worker import Outcome, Worker
from tests.brokers import wait_until
from tests.estimator.lives import FAMILY, life
from twin.bus.messages import Info
from twin.errors import PacktwinError


def new_track():
    settings = NodeSettings()
    return Track(Library(settings, print).choose(Info(**FAMILY)), settings, None)


def test_batteries_are_refitted_in_turn_within_the_share_and_asked_only_then():
    asked, answered = [], []
    refits = Refits(0.25, SimpleNamespace(run_refit=lambda _: Outcome(None, cpu_s=0.5), close=lambda: None))

    class Greedy(str):
        def take_request(self, now):
            asked.append((self, now))
            return self

        def take_outcome(self, outcome, now):
            answered.append(self)

    def advance(now):
        refits.advance(now)
        return len(answered) == len(asked)

    for tick in range(24):
        for name in "aabc":
            refits.enrol(Greedy(name))
        wait_until(lambda tick=tick: advance(tick / 2))
    refits.close()
    assert asked == list(zip("abcabc", range(0, 12, 2), strict=True))
    assert refits.report() == {"refits": 6, "refits_failed": 0, "refits_waiting": 3, "refit_cpu_s": 3.0}


def test_the_worker_gives_the_same_refit_at_low_priority_and_survives_a_fault_and_a_kill(cleanup):
    track, refitter = new_track(), Worker()
    cleanup.callback(refitter.close)
    track.estimator.feed(life(6).samples())
    request = track.learner.take_request()
    assert "AttributeError" in refitter.run_refit(None).fault
    [first] = [child for child in psutil.Process().children() if worker.__name__ in child.cmdline()]
    assert first.nice() == min(os.nice(0) + worker.NICENESS, 19)
    first.kill()
    wait_until(lambda: first.status() == psutil.STATUS_ZOMBIE and first.num_threads() == 1)
    outcome = refitter.run_refit(request)
    assert outcome.refit.soc == pytest.approx(run_refit(request).soc, abs=1e-4)
    assert outcome.cpu_s > 0
    assert len(pickle.dumps(request)) < 1_000_000


@pytest.mark.parametrize(("speed", "most"), [(1, 12), (120, 1 + 12 * 3600 / 120 / LEAST_PAUSE_S)])
def test_a_history_is_published_each_hour_and_less_often_in_a_fast_replay(speed, most):
    sent, track, samples = [], new_track(), life().samples()
    connection = SimpleNamespace(unconfirmed=0, most_bytes=10**7, publish=lambda topic, *_, **__: sent.append(topic))
    learned = Learned(("g", "van"), Outlet(connection, print))
    for first in range(0, len(samples), 3):
        track.estimator.feed(samples[first : first + 3])
        track.note_change()
        if learned.is_due(track, now := samples.time_s[first] / speed, silent=False):
            learned.save(track, now)
    assert set(sent) == {"packtwin/v1/g/van/learning"}
    assert most - 2 <= len(sent) <= most
    learned.save(track, 0.0)
    assert not learned.is_due(track, 1e9, silent=True)


@pytest.mark.parametrize("share", [0, 1.5, float("nan")])
def test_an_impossible_share_is_refused(share):
    with pytest.raises(PacktwinError, match="--refit-share"):
        NodeSettings(refit_share=share)
