"""A battery as a node sees it: its `info` and telemetry in, its answers, cells, events and checkpoints out."""

import contextlib
import math
import time
from dataclasses import dataclass
from typing import Any

from estimator.node import checkpoint
from estimator.node.chooser import Chooser
from estimator.node.governor import Effort, Governor
from estimator.node.inbox import Job
from estimator.node.learned import Learned
from estimator.node.library import Choice, Library
from estimator.node.outlet import Outlet, internal_error
from estimator.node.refits import Refits
from estimator.node.rhythm import Rhythm
from estimator.node.settings import NodeSettings
from estimator.node.statistics import Statistics
from estimator.node.track import Track
from estimator.node.worker import Outcome
from estimator.online.request import Request
from estimator.results import Event
from twin.errors import PacktwinError
from twin.messages import MAX_INFO_BYTES, Frame, Info, decode_map, encode_json
from twin.model import MAX_SERIES
from twin.profiles import period_s
from twin.series import DROPOUT_V

TURN_S = 0.001
"""About how long one battery may keep the others waiting."""
_FIRST_TURN_ROWS = 16
_DEADLINE_SHARE = 0.25  # of a deadline, for the filter's work on one sample
_NO_INFO = Info()


@dataclass(frozen=True)
class Shared:
    """The parts of a node that all its batteries use."""

    settings: NodeSettings
    library: Library
    outlet: Outlet
    governor: Governor
    statistics: Statistics
    refits: Refits


class Battery:
    """Its estimator starts with its first telemetry, from `saved` if an earlier node left a checkpoint."""

    def __init__(self, key: tuple[str, str], shared: Shared, now: float) -> None:
        self.key = key
        self.saved: bytes | None = None
        self._shared = shared
        self._info = _NO_INFO
        self._deadline_s = period_s(shared.settings.profile)
        self._track: Track | None = None
        self._chooser = Chooser(key, shared.library, shared.outlet)
        self._learned = Learned(key, shared.outlet)
        self._effort: Effort | None = None
        self._turn_rows = _FIRST_TURN_ROWS
        self._answer = b""
        self._served_at = now
        self._rhythm = Rhythm(now)
        self._counted_to_s = math.nan
        self._fresh = self._new_cells = self._must_save = False

    def inherit_learning(self, payload: bytes) -> None:
        """Keep what an earlier node has learned, for the start."""
        self._learned.inherited = payload

    def inherit_answer(self, payload: bytes) -> None:
        """Take over the retained answer of an earlier node, for its tally and series, and to mark it stale in time."""
        with contextlib.suppress(PacktwinError, TypeError):
            answer = decode_map(payload, MAX_INFO_BYTES)
            if isinstance(stale_after_s := answer.get("stale_after_s"), float):
                self._rhythm.stale_after_s = stale_after_s
            if type(series := answer.get("series")) is int and 1 <= series <= MAX_SERIES:
                self._chooser.earlier_series = series
            self._answer, self._fresh = encode_json(answer), answer.get("status") != "stale"

    def describe(self, info: Info, now: float) -> None:
        """Take a new `info`. A running estimator changes its model, or starts again from a new `initial_soc`."""
        earlier, self._info = self._info, info
        self._deadline_s, self._effort = period_s(info.profile or self._shared.settings.profile), None
        if self._track and info.initial_soc not in (None, earlier.initial_soc):
            learning = self._track.learning() if self._track.learner else None
            self._restart(self._track.choice, "its info gives a new initial_soc", now, learning=learning)
        if info != earlier:
            self._chooser.forget_refusals()
            self._follow_model(now)

    def serve(self, job: Job, frame: Frame, began: float) -> bool:
        """Work on a message for one turn, and answer it if that finishes it. Returns whether it did."""
        shared = self._shared
        if self._chooser.awaits_voltage and frame.last[2] >= DROPOUT_V:
            self._follow_model(began, frame)
        track = self._track or self._start(frame, began)
        if track is None:
            shared.statistics.rejected += 1
            return True
        if not job.rows_done and frame.starts_log_s < track.estimator.tally()[0]:
            # Its samples would pass for repeats, and each be answered with the SoC at the end of the earlier log.
            # If it is the broker that repeats this message, it repeats all the later ones too.
            choice = self._choose(began, frame) or track.choice
            track = self._restart(choice, "a log starts at an earlier time", began)
        waited_s = began - job.message.arrived
        if (effort := shared.governor.effort(waited_s)) != self._effort:
            affordable = (
                _DEADLINE_SHARE * self._deadline_s / max(shared.library.sample_cost_s(track.choice.model), 1e-9)
            )
            track.exert(effort, min(affordable, 1.0))
            self._effort = effort

        before_s, filter_began = track.estimator.tally()[0], time.perf_counter()
        finished = self._estimate(track, job, frame, before_s)
        filter_s = time.perf_counter() - filter_began
        counted_to_s, charge_ah = track.estimator.tally()
        for event in track.estimator.take_events():
            shared.outlet.report(self.key, event, began)
        if finished:
            # Before the answer, so that no retained tally is ever more than a period ahead of the checkpoint.
            step_s = 0.0 if math.isnan(self._counted_to_s) else counted_to_s - self._counted_to_s
            self._counted_to_s = counted_to_s
            if not math.isnan(counted_to_s) and track.checkpoint_is_due(counted_to_s, step_s):
                self._save(track)
            self._reply(track, frame, job.message.arrived, charge_ah)

        now, advance_s = time.perf_counter(), counted_to_s - before_s
        pace = (now - self._served_at) / advance_s if advance_s > 0 else 0.0
        shared.governor.count_turn(now - began, filter_s, pace, waited_s, now - job.message.arrived > self._deadline_s)
        self._served_at = now
        return finished

    def tend(self, now: float, *, waiting: bool) -> None:
        """Do what has no deadline: take a changed model, publish the cells, notice silence, and see to learning."""
        if self._chooser.outdated:
            self._follow_model(now)
        if self._fresh and not waiting and self._rhythm.is_silent(now):
            self._fresh = False
            self._publish_stale()
            self.put_away()
        elif self._track and self._must_save:
            self._save(self._track)
        self.publish_cells()
        if (track := self._track) and (learner := track.learner):
            if learner.refit_is_due:
                self._shared.refits.enrol(self)
            if self._learned.is_due(track, now, silent=not self._fresh):
                self._save_learning(track, now)

    def _publish_stale(self) -> None:
        learning = self._track.estimator.learning() if self._track else {}
        answer = decode_map(self._answer) | learning | {"status": "stale"}
        self._shared.outlet.publish(self.key, "soc", encode_json(answer))

    def take_request(self, now: float) -> Request | None:
        """The refit that is due. The history is saved first, so a node that dies during it loses nothing."""
        track = self._track
        if track is None or track.learner is None or not track.learner.refit_is_due:
            return None
        try:
            if self._learned.is_behind(track):
                self._save_learning(track, now)
            return track.learner.take_request()
        except Exception as error:
            self._report(internal_error(error), now)
            return None

    def take_outcome(self, outcome: Outcome, now: float) -> None:
        """Take what came of the refit. An estimator that has been replaced since it asked ignores the lesson."""
        if outcome.fault:
            self._report(Event("refit_failed", f"the model stays until the next refit, as {outcome.fault}."), now)
        try:
            if (track := self._track) and track.take_lesson(outcome.lesson):
                for event in track.estimator.take_events():
                    self._report(event, now)
                self._save_learning(track, now)
                if self._answer and not self._fresh:
                    self._publish_stale()
        except Exception as error:
            self._report(internal_error(error), now)

    def publish_cells(self) -> None:
        """Publish the stages' estimates, if they have changed."""
        if self._new_cells and self._track and (cells := self._track.estimator.cells()):
            self._shared.outlet.publish(self.key, "cells", encode_json(cells))
        self._new_cells = False

    def put_away(self) -> None:
        """Publish a checkpoint, unless the last one is up to date."""
        if self._track and (self._track.unsaved or self._must_save):
            self._save(self._track)

    def put_away_learning(self, now: float) -> None:
        """Publish the history, unless the last one is up to date."""
        if self._track and self._learned.is_behind(self._track):
            self._save_learning(self._track, now)

    def doubt_broker(self, now: float) -> None:
        """After an outage: the broker may have lost the checkpoint, and the silence was not the battery's."""
        self._must_save, self._rhythm.heard_at = True, now
        self._learned.doubt_broker()

    def _estimate(self, track: Track, job: Job, frame: Frame, counted_to_s: float) -> bool:
        """Give the estimator a turn's worth of samples. Returns whether they were the message's last.

        What the broker repeats after a fault may have been answered before it. Such samples are left out here, as
        the estimator has not seen those between its checkpoint and its tally, and could take them for a new clock.
        """
        samples, estimator = frame.samples, track.estimator
        track.note_change()
        if samples is None:
            if not (job.message.repeated and frame.last[0] <= counted_to_s):
                estimator.step(*frame.last)
            return True
        first, job.rows_done = job.rows_done, min(job.rows_done + self._turn_rows, len(samples))
        self._new_cells |= samples.cell_voltages_v is not None
        rows = samples if job.rows_done - first == len(samples) else samples[first : job.rows_done]
        if job.message.repeated:
            rows = rows[~(rows.time_s <= counted_to_s)]
        if len(rows):
            began = time.perf_counter()
            estimator.feed(rows)
            fitting = len(rows) * TURN_S / (time.perf_counter() - began)
            self._turn_rows = max(1, self._turn_rows // 2, int(fitting))
        return job.rows_done == len(samples)

    def _reply(self, track: Track, frame: Frame, arrived: float, charge_ah: float) -> None:
        shared = self._shared
        self._rhythm.hear(arrived, self._deadline_s)
        answer: dict[str, Any] = track.estimator.latest() | track.estimator.learning()
        _, answer["current_a"], answer["voltage_v"], answer["temperature_c"] = frame.last
        if frame.bms_soc is not None:
            answer["bms_soc"] = frame.bms_soc
        answer["net_charge_ah"], answer["counted_to_s"] = charge_ah, self._counted_to_s
        answer["model"], answer["particles"] = track.choice.name, track.estimator.particles
        answer["series"] = track.choice.model.series
        answer["node"], answer["answered_at_s"] = shared.settings.name, round(time.time(), 3)
        answer["stale_after_s"] = round(self._rhythm.stale_after_s, 1)
        now = time.perf_counter()
        answer["latency_ms"] = latency_ms = round((now - arrived) * 1000, 3)
        answer["deadline_ms"] = deadline_ms = self._deadline_s * 1000
        answer["deadline_met"] = latency_ms <= deadline_ms
        self._answer, self._fresh = encode_json(answer), True
        shared.outlet.publish(self.key, "soc", self._answer)
        shared.statistics.count_answer(len(frame.samples) if frame.samples else 1, latency_ms, answer["deadline_met"])

    def _save(self, track: Track) -> None:
        self._must_save = False
        payload = track.checkpoint(self.key[1])
        if len(payload) <= checkpoint.MAX_BYTES:
            self._shared.outlet.publish(self.key, "checkpoint", payload)
        else:
            message = f"no checkpoint is kept, as it would have {len(payload):,} bytes. Use fewer particles."
            self._report(Event("checkpoint_too_large", message), time.perf_counter())

    def _save_learning(self, track: Track, now: float) -> None:
        """The checkpoint goes first: the next node can bridge from a history to a later state, but not back."""
        if track.unsaved or self._must_save:
            self._save(track)
        self._learned.save(track, now)

    def _report(self, event: Event, now: float) -> None:
        self._shared.outlet.report(self.key, event, now)

    def _choose(self, now: float, frame: Frame | None) -> Choice | None:
        return self._chooser.choose(self._info, self._track.choice if self._track else None, frame, now)

    def _start(self, frame: Frame, now: float) -> Track | None:
        if (choice := self._choose(now, frame)) is None:
            return None
        saved, learning, self.saved = self.saved, self._learned.take_inherited(), None
        track = self._track = Track(choice, self._shared.settings, None if saved else self._info.initial_soc)
        if not saved:  # whoever cleared the checkpoint wants a cold start
            self._learned.clear()
            return track
        recalled, lost = False, None
        try:
            if learning:
                track.recall(learning)
                recalled = True
        except PacktwinError as error:
            lost = str(error)
        try:
            if track.resume(saved, decode_map(self._answer) if self._answer else {}) and not learning:
                lost = "the broker does not have it. If it has an ACL, let nodes read and write the topic learning."
        except PacktwinError as error:
            # Without initial_soc, as the battery has been in use since it was there.
            self._report(Event("checkpoint_refused", f"starting cold, as the checkpoint cannot be used: {error}"), now)
            if recalled:
                track.start_cold(None)
            else:
                track = self._track = Track(choice, self._shared.settings, None)
        if lost:
            self._learned.clear(held=True)
            self._report(Event("learning_lost", f"what was learned cannot be used: {lost}"), now)
        return track

    def _restart(self, choice: Choice, reason: str, now: float, *, learning: bytes | None = None) -> Track:
        initial_soc = self._info.initial_soc
        track = self._track = Track(choice, self._shared.settings, initial_soc)
        self._effort, self._must_save = None, True
        if learning:
            track.recall(learning)
            track.start_cold(initial_soc)
            self._save_learning(track, now)
        else:
            self._learned.clear()
        self._report(Event("estimate_restarted", f"the estimate starts again, as {reason}."), now)
        return track

    def _follow_model(self, now: float, frame: Frame | None = None) -> None:
        track = self._track
        if track is None or (choice := self._choose(now, frame)) is None:
            return
        old, new = track.choice.model, choice.model
        if (choice.identity, choice.learn) == (track.choice.identity, track.choice.learn):
            track.choice = choice
            return
        if new.series != old.series:  # every voltage so far was misread
            self._restart(choice, "its number of stages in series has changed", now)
            return
        learning = "" if choice.learn == track.choice.learn else f", and learning is {'on' if choice.learn else 'off'}"
        if new.kind == old.kind:
            track.adopt(choice)
        else:
            soc = min(max(track.estimator.latest()["soc"], 0.0), 1.0)
            self._track = Track(choice, self._shared.settings, soc)
        self._effort, self._must_save = None, True
        self._learned.clear()
        message = f"the model is now {choice.name}{learning}."
        self._report(Event("model_changed", message, details={"model": choice.name}), now)
