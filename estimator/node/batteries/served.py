"""A battery as a node sees it: its `info` and telemetry in, its answers, cells, events and checkpoints out."""

import contextlib
import itertools
import math
import time
from collections import deque
from dataclasses import dataclass
from typing import Any

import numpy as np

from estimator.node.batteries.lifecycle import Lifecycle
from estimator.node.batteries.track import Track
from estimator.node.batteries.uptime import Uptime
from estimator.node.models.library import Library
from estimator.node.publishing.answers import Answers
from estimator.node.publishing.faults import FaultTopic
from estimator.node.publishing.publisher import NodePublisher, Unplugged
from estimator.node.publishing.statistics import Metrics
from estimator.node.scheduling.inbox import Job
from estimator.node.scheduling.overload import Effort, Governor
from estimator.node.scheduling.turns import MOST_MESSAGES, Turns
from estimator.node.settings import NodeSettings
from estimator.pipeline import Pipeline
from estimator.results import Event, StandingFault
from twin.bus.connection import Message
from twin.bus.messages import Frame, Info, Sync, decode_frame, decode_map, encode_json
from twin.bus.profiles import period_s
from twin.errors import PacktwinError
from twin.models.model import MAX_SERIES
from twin.models.series import DROPOUT_V
from twin.severities import WARNING

_DEADLINE_SHARE = 0.25  # of a deadline, for the filter's work on one sample
# The least time between two `cells` messages. The first is met at every second round of `maintain`.
_CELLS_S, _OVERLOADED_CELLS_S = 0.75, 10.0
_DESCRIBE = "Correct the battery's info, or its entry in packtwin.toml."
_NO_SAMPLE = Frame((math.nan, math.nan, math.nan, None), np.full((1, 4), math.nan), None, None)


@dataclass(frozen=True)
class NodeParts:
    """The parts of a node that all its batteries use."""

    settings: NodeSettings
    library: Library
    publisher: NodePublisher
    governor: Governor
    statistics: Metrics


class ServedBattery:
    """Its estimator starts with its first telemetry, from what it has been given to `inherit`."""

    def __init__(self, key: tuple[str, str], shared: NodeParts, now: float) -> None:
        self.key = key
        self.voltage_v = math.nan
        """The last that was measured."""
        self._shared = shared
        self._lifecycle = Lifecycle(key, shared.settings, shared.library, shared.publisher)
        self._uptime = Uptime(self._lifecycle, self._report)
        self._deadline_s = period_s(shared.settings.profile)
        self._effort_set: tuple[Effort, object, str] | None = (
            None  # the effort, and the estimator and model that have it
        )
        self._metered: Pipeline | None = None
        self._turns = Turns()
        self._answers = Answers(key, shared.publisher, shared.statistics, now)
        self._served_at = self._cells_at = now
        self._counted_to_s = math.nan
        self._remarked: frozenset[tuple[str, str]] = frozenset()
        self._new_cells = False
        self._faults = FaultTopic(key, shared.publisher)
        self._unseen_s: float | None = None  # the time of the last sample, until the faults have been looked at

    def inherit(self, kind: str, payload: bytes) -> None:
        """Keep one of the battery's retained messages, for the start."""
        lifecycle = self._lifecycle
        if kind == "info":
            try:
                lifecycle.description.take(*Info.with_unknown_keys(payload))
            except PacktwinError:  # the event follows when this info comes again
                lifecycle.description.distrust()
        elif kind == "checkpoint":
            lifecycle.inherited = payload
        elif kind == "learning":
            lifecycle.learned.inherited = payload
        elif kind == "shelf":
            lifecycle.shelf.inherit(payload)
        elif kind == "undo":
            lifecycle.undo.inherit(payload)
        elif kind == "faults":
            self._faults.inherit(payload)
        else:
            self._inherit_answer(payload)

    def _inherit_answer(self, payload: bytes) -> None:
        """Take over the retained answer of an earlier node, for its tally and series, and to mark it stale in time."""
        with contextlib.suppress(PacktwinError, TypeError):
            if type(series := self._answers.inherit(payload).get("series")) is int and 1 <= series <= MAX_SERIES:
                self._lifecycle.chooser.earlier_series = series

    def describe(self, info: Info, unknown_keys: tuple[str, ...], now: float) -> None:
        """Take a new `info`."""
        self._lifecycle.describe(info, unknown_keys, now)
        if track := self._lifecycle.track:
            self._unseen_s, self._faults.look_at = track.estimator.tally()[0], now
        self._set_deadline()

    def sync(self, sync: Sync, message: Message, now: float) -> bool | None:
        """Set the SoC. Returns whether the battery has an estimate to set, or None if this was done before."""
        lifecycle = self._lifecycle
        if (track := self.track_without_sample(now)) is None:
            return False
        # Without an id, the broker's own number tells a message that it sends again.
        name = sync.id or f"#{message.receipt[1] if message.receipt else 0}"
        if name in lifecycle.syncs and (sync.id or message.repeated):
            return None
        track.estimator.sync(sync.soc)
        track.note_change()
        lifecycle.syncs.append(name)
        lifecycle.save(track)  # before the acknowledgement, so the next node has either both or neither
        self._answers.revise(track.estimator.latest())
        return True

    def to_ask(self, now: float) -> tuple[Pipeline, dict[str, Any]] | None:
        """The estimator, with the `time_s` and `status` from which its forecast starts. None if it has no estimate."""
        track = self.track_without_sample(now)
        if track is None or not (latest := track.estimator.latest())["samples"]:
            return None
        status = "degraded" if self._uptime.is_in_doubt else latest["status"]
        return track.estimator, {"time_s": latest["time_s"], "status": status if self._answers.is_fresh else "stale"}

    def track_without_sample(self, now: float) -> Track | None:
        """The track, which is started from what was inherited if need be."""
        return self._lifecycle.track or (self._start(_NO_SAMPLE, now) if self._lifecycle.inherited else None)

    @property
    def lifecycle(self) -> Lifecycle:
        """It is another after `take_state`."""
        return self._lifecycle

    def whole_state(self) -> dict[str, bytes]:
        """All that a backup holds of it, by kind. It is empty for a battery without an estimate."""
        state = self._lifecycle.whole_state()
        return state and state | {"info": self._lifecycle.description.info.encode(), "soc": self._answers.last}

    def try_state(self, state: dict[str, bytes], info: Info, now: float) -> list[str]:
        """What there is to say of going on from a `whole_state`. Raises PacktwinError if that is not possible."""
        nowhere = Unplugged()
        trial = Lifecycle(self.key, self._shared.settings, self._shared.library, NodePublisher(nowhere, lambda _: None))
        track = _resumed(trial, state, info, now)
        said = {event["kind"]: str(event["message"]) for event in map(decode_map, nowhere.events)}
        if track is None or "checkpoint_refused" in said:
            cause = said.get("checkpoint_refused", "").partition("used: ")[2] or trial.chooser.lack
            raise PacktwinError(f"the saved state cannot be used: {cause}")
        return [said[kind] for kind in ("model_changed", "learning_lost") if kind in said]

    def take_state(self, state: dict[str, bytes], info: Info, now: float) -> None:
        """Go on from a state that `try_state` has passed. The energy counters run on, if there are any."""
        lifecycle = Lifecycle(self.key, self._shared.settings, self._shared.library, self._shared.publisher)
        lifecycle.succeed(self._lifecycle)
        self._lifecycle, self._uptime, self._counted_to_s = lifecycle, Uptime(lifecycle, self._report), math.nan
        _resumed(lifecycle, state, info, now)
        lifecycle.learned.clear(held=True)
        self._shared.publisher.publish(self.key, "shelf", lifecycle.shelf.payload())
        if not self._answers.last:
            self._inherit_answer(state.get("soc", b""))
        self._answers.is_fresh = False
        self._set_deadline()

    def show_change(self, event: Event, now: float) -> None:
        """Publish all that follows from a track which has changed without a sample."""
        track = self._lifecycle.track
        assert track is not None
        estimator, (time_s, charge_ah) = track.estimator, track.estimator.tally()
        estimator.take_events()
        track.note_change()
        self._lifecycle.save_learning(track, now)
        fields = estimator.latest() | estimator.learning() | {"net_charge_ah": charge_ah, "counted_to_s": time_s}
        fields |= {"model": track.choice.name, "series": track.choice.model.series, "node": self._shared.settings.name}
        fields["resistance_ohm"] = estimator.resistance_ohm()
        if not self._answers.is_fresh:  # so that no earlier answer, with another tally, passes for the later
            fields["answered_at_s"] = time.time()
        self._answers.start_from(fields)
        self._answers.revise(fields)
        self._unseen_s, self._new_cells = time_s, True
        self._effort_set = self._metered = None  # the counters go on from the last answer's
        self.publish_faults(now)
        self._report(event, now)

    def serve(self, line: deque[Job], frame: Frame, began: float) -> int:
        """Work for one turn on a line of messages, whose first is this frame. Returns how many are finished."""
        shared, job = self._shared, line[0]
        self._unseen_s = frame.last[0]
        if not job.rows_done:
            if (admitted := self._admit(frame, job.message.arrived, began)) is None:
                shared.statistics.rejected += 1
                return 1
            frame = job.frame = admitted
        track = self._lifecycle.track
        assert track is not None
        estimator, waited_s = track.estimator, began - job.message.arrived
        effort = shared.governor.effort(waited_s)
        if self._effort_set != (effort, estimator, track.choice.identity):
            cost_s = max(shared.library.sample_cost_s(track.choice.model), 1e-9)
            track.set_effort(effort, min(_DEADLINE_SHARE * self._deadline_s / cost_s, 1.0))
            self._effort_set = effort, estimator, track.choice.identity
            if self._metered is not estimator:
                self._metered = estimator
                estimator.set_meter(*self._answers.meter())

        before_s, filter_s = estimator.tally()[0], estimator.filter_s
        frames = [frame]
        if len(line) > 1 and before_s < frame.last[0]:
            frames += self._admit_backlog(line, frame, track.saving.due_s, began)
        track.note_change()
        self._new_cells |= frame.cells_v is not None
        answers = self._turns.take(estimator, job, frames, before_s)
        events = estimator.take_events()
        for event in events:
            self._report(event, began)
            self._faults.look_at = began
        if answers:
            self._reply(track, line, frames, answers)
        if events and any(event.kind == "model_learned" for event in events):
            self._lifecycle.save_learning(track, began)

        now, advance_s = time.perf_counter(), estimator.tally()[0] - before_s
        pace = (now - self._served_at) / advance_s if advance_s > 0 else 0.0
        late = now - job.message.arrived > self._deadline_s
        shared.governor.count_turn(now - began, estimator.filter_s - filter_s, pace, waited_s, late)
        self._served_at = now
        return len(answers)

    def _admit_backlog(self, line: deque[Job], first: Frame, until_s: float, now: float) -> list[Frame]:
        """The messages behind the first that the estimator can take in the same call, as nothing must come between."""
        frames, rows, last_s = list[Frame](), len(first.rows), first.last[0]
        if line[0].rows_done or line[0].message.repeated or self._lifecycle.chooser.awaits_voltage:
            return frames
        for job in itertools.islice(line, 1, MOST_MESSAGES):
            message = job.message
            if job.address.kind != "telemetry" or message.retained or message.repeated or rows >= self._turns.rows:
                break
            try:
                frame = job.frame = job.frame or decode_frame(message.payload, self.voltage_v)
            except PacktwinError:  # which is reported at its own turn
                break
            rows += len(frame.rows)
            if not (
                rows <= self._turns.rows
                and last_s < frame.last[0] <= until_s
                and math.isnan(frame.starts_log_s)
                and _cells_of(frame) == _cells_of(first)
                and self._uptime.would_leave_alone(frame, message.arrived)
            ):
                break
            self._admit(frame, message.arrived, now)
            frames.append(frame)
            last_s = frame.last[0]
        return frames

    def _admit(self, frame: Frame, arrived: float, now: float) -> Frame | None:
        """See that the battery has the track for a new message. Returns it in seconds, or None if there is none."""
        lifecycle = self._lifecycle
        for remark in frame.remarks:
            if remark[:2] not in self._remarked:
                self._remarked |= {remark[:2]}
                self._report(Event(remark.kind, remark.message, details={"field": remark.field}), now)
        if not math.isnan(frame.starts_log_s):
            lifecycle.before_replay(now)
        if frame.last[2] >= DROPOUT_V:
            self.voltage_v = frame.last[2]
            if lifecycle.chooser.awaits_voltage:
                lifecycle.follow_model(now, frame)
        if (track := lifecycle.track or self._start(frame, now)) is None:
            return None
        if not math.isnan(frame.starts_log_s) and frame.starts_log_s < track.estimator.tally()[0]:
            # Its samples would pass for repeats, and each be answered with the SoC at the end of the earlier log.
            # If it is the broker that repeats this message, it repeats all the later ones too.
            track = lifecycle.forget(track, frame, now)
        if track.live_from_s == math.inf:
            track.live_from_s = frame.rows.item(0, 0)
        return self._uptime.in_seconds(frame, track, arrived, now)

    def _start(self, frame: Frame, now: float) -> Track | None:
        track = self._lifecycle.start(frame, self._answers.last, now)
        self._set_deadline()
        return track

    def _set_deadline(self) -> None:
        profile = self._lifecycle.description.info.profile or self._shared.settings.profile
        self._deadline_s, self._effort_set = period_s(profile), None

    def maintain(self, now: float, *, waiting: bool) -> None:
        """Do what has no deadline: take a changed model, publish the cells, notice silence, and see to learning."""
        lifecycle, answers = self._lifecycle, self._answers
        lifecycle.maintain(now)
        if lifecycle.chooser.outdated:
            lifecycle.follow_model(now)
        if now >= self._faults.look_at or self._faults.is_lost:
            self.publish_faults(now)
        if answers.is_fresh and not waiting and answers.silence.is_silent(now):
            answers.is_fresh = False
            answers.revise(lifecycle.track.estimator.learning() if lifecycle.track else {})
            self.flush_checkpoint()
        elif lifecycle.track and lifecycle.must_save:
            lifecycle.save(lifecycle.track)
        pause_s = _OVERLOADED_CELLS_S if self._shared.governor.overloaded else _CELLS_S
        if self._new_cells and now > self._cells_at + pause_s:
            self.publish_cells(now)
        if (track := lifecycle.track) and lifecycle.learned.is_due(track, now, silent=not answers.is_fresh):
            lifecycle.save_learning(track, now)

    def publish_faults(self, now: float) -> None:
        """Publish the standing faults, if they have changed."""
        lifecycle, (time_s, self._unseen_s) = self._lifecycle, (self._unseen_s, None)
        if time_s is None:
            if self._faults.is_lost:
                self._faults.repeat()
            return
        since_s, track = time_s if math.isfinite(time_s) else None, lifecycle.track
        own = self._uptime.faults(since_s)
        if lack := lifecycle.chooser.lack:
            own.append(StandingFault("no_model", WARNING, since_s, f"{lack[0].upper()}{lack[1:]}", _DESCRIBE))
        if self._faults.publish(track.estimator.faults() if track else None, own, now) and track:
            lifecycle.save(track)  # so that the next node has the same faults, and their dates

    def publish_cells(self, now: float) -> None:
        """Publish the stages' estimates, if they have changed."""
        if self._new_cells and (track := self._lifecycle.track) and (cells := track.estimator.cells()):
            self._shared.publisher.publish(self.key, "cells", encode_json(cells))
        self._new_cells, self._cells_at = False, now

    def flush_checkpoint(self) -> None:
        """Publish a checkpoint, unless the last one is up to date."""
        if (track := self._lifecycle.track) and (track.unsaved or self._lifecycle.must_save):
            self._lifecycle.save(track)
        self._shared.publisher.secure(self.key)

    def flush_learning(self, now: float) -> None:
        """Publish what was learned, unless the broker's is up to date."""
        if (track := self._lifecycle.track) and self._lifecycle.learned.is_behind(track):
            self._lifecycle.save_learning(track, now)

    def doubt_broker_has_learning(self) -> None:
        """What was learned came from the disk, so it is published as soon as the battery runs."""
        self._lifecycle.learned.doubt_broker()

    def doubt_broker_has_faults(self) -> None:
        """The faults came from the disk, so they are published at once."""
        self._faults.is_lost = True

    def doubt_broker(self, now: float) -> None:
        """After an outage: the broker may have lost the battery's state, and the silence was not the battery's."""
        self._lifecycle.must_save, self._answers.silence.heard_at = True, now
        self._lifecycle.learned.doubt_broker()
        self._lifecycle.shelf.publish()
        self._lifecycle.undo.publish()
        self._faults.is_lost = True

    def _reply(self, track: Track, line: deque[Job], frames: list[Frame], answers: list[dict[str, Any]]) -> None:
        about = track.estimator.learning()
        about["model"], about["particles"] = track.choice.name, track.estimator.particles
        about["series"], about["node"] = track.choice.model.series, self._shared.settings.name
        about["resistance_ohm"] = track.estimator.resistance_ohm()
        if self._uptime.is_in_doubt:
            about["status"] = "degraded"
        for job, frame, answer in zip(line, frames, answers, strict=False):
            if answer is answers[-1]:  # before it, so that no retained tally is far ahead of the checkpoint
                self._save_if_due(track, answer)
            answer |= about
            self._answers.publish(answer, frame, job.message.arrived, self._deadline_s)

    def _save_if_due(self, track: Track, answer: dict[str, Any]) -> None:
        before_s, time_s = self._counted_to_s, answer["counted_to_s"]
        self._counted_to_s = time_s
        if math.isnan(time_s):
            return
        if track.saving.is_due(time_s, 0.0 if math.isnan(before_s) else time_s - before_s):
            self._lifecycle.save(track)
        elif not self._shared.governor.overloaded and track.saving.is_outdated(answer):
            self._lifecycle.save(track, early=True)

    def _report(self, event: Event, now: float) -> None:
        self._shared.publisher.report(self.key, event, now)


def _resumed(lifecycle: Lifecycle, state: dict[str, bytes], info: Info, now: float) -> Track | None:
    lifecycle.description.take(info, ())
    lifecycle.inherited, lifecycle.learned.inherited = state["checkpoint"], state.get("learning") or None
    lifecycle.shelf.inherit(state.get("shelf", b""))
    return lifecycle.start(_NO_SAMPLE, state.get("soc", b""), now)


def _cells_of(frame: Frame) -> int:
    return 0 if frame.cells_v is None else frame.cells_v.shape[1]
