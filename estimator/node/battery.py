"""A battery as a node sees it: its `info` and telemetry in, its answers, cells, events and checkpoints out."""

import contextlib
import math
import time
from dataclasses import dataclass
from typing import Any

from estimator.learning.online.request import Request
from estimator.node.governor import Effort, Governor
from estimator.node.inbox import Job
from estimator.node.keeper import Keeper
from estimator.node.library import Library
from estimator.node.outlet import Outlet, internal_error
from estimator.node.refits import Refits
from estimator.node.rhythm import Rhythm
from estimator.node.settings import NodeSettings
from estimator.node.statistics import Metrics
from estimator.node.track import Track
from estimator.node.uptime import Uptime
from estimator.node.worker import Outcome
from estimator.results import Event
from twin.bus.connection import Message
from twin.bus.messages import MAX_INFO_BYTES, Frame, Info, Sync, decode_map, encode_json
from twin.bus.profiles import period_s
from twin.errors import PacktwinError
from twin.models.model import MAX_SERIES
from twin.models.series import DROPOUT_V

TURN_S = 0.001
"""About how long one battery may keep the others waiting."""
_FIRST_TURN_ROWS = 16
_DEADLINE_SHARE = 0.25  # of a deadline, for the filter's work on one sample
_NO_SAMPLE = Frame((math.nan, math.nan, math.nan, None), None, None)


@dataclass(frozen=True)
class NodeParts:
    """The parts of a node that all its batteries use."""

    settings: NodeSettings
    library: Library
    outlet: Outlet
    governor: Governor
    statistics: Metrics
    refits: Refits


class ServedBattery:
    """Its estimator starts with its first telemetry, from what it has been given to `inherit`."""

    def __init__(self, key: tuple[str, str], shared: NodeParts, now: float) -> None:
        self.key = key
        self.voltage_v = math.nan
        """The last that was measured."""
        self._shared = shared
        self._keeper = Keeper(key, shared.settings, shared.library, shared.outlet)
        self._uptime = Uptime(self._keeper, self._report)
        self._deadline_s = period_s(shared.settings.profile)
        self._exerted: tuple[Effort, object, str] | None = None  # the effort, and the estimator and model that have it
        self._turn_rows = _FIRST_TURN_ROWS
        self._answer = b""
        self._served_at = now
        self._rhythm = Rhythm(now)
        self._counted_to_s = math.nan
        self._remarked: frozenset[tuple[str, str]] = frozenset()
        self._fresh = self._new_cells = False

    def inherit(self, kind: str, payload: bytes) -> None:
        """Keep one of the battery's retained messages, for the start."""
        keeper = self._keeper
        if kind == "info":
            try:
                keeper.description.take(*Info.with_unknown_keys(payload))
            except PacktwinError:  # the event follows when this info comes again
                keeper.description.distrust()
        elif kind == "checkpoint":
            keeper.inherited = payload
        elif kind == "learning":
            keeper.learned.inherited = payload
        elif kind == "shelf":
            keeper.shelf.inherit(payload)
        else:
            self._inherit_answer(payload)

    def _inherit_answer(self, payload: bytes) -> None:
        """Take over the retained answer of an earlier node, for its tally and series, and to mark it stale in time."""
        with contextlib.suppress(PacktwinError, TypeError):
            answer = decode_map(payload, MAX_INFO_BYTES)
            if isinstance(stale_after_s := answer.get("stale_after_s"), float):
                self._rhythm.stale_after_s = stale_after_s
            if type(series := answer.get("series")) is int and 1 <= series <= MAX_SERIES:
                self._keeper.chooser.earlier_series = series
            self._answer, self._fresh = encode_json(answer), answer.get("status") != "stale"

    def describe(self, info: Info, unknown_keys: tuple[str, ...], now: float) -> None:
        """Take a new `info`."""
        self._keeper.describe(info, unknown_keys, now)
        self._set_deadline()

    def sync(self, sync: Sync, message: Message, now: float) -> bool | None:
        """Set the SoC. Returns whether the battery has an estimate to set, or None if this was done before."""
        keeper = self._keeper
        track = keeper.track or (self._start(_NO_SAMPLE, now) if keeper.inherited else None)
        if track is None:
            return False
        # Without an id, the broker's own number tells a message that it sends again.
        name = sync.id or f"#{message.receipt[1] if message.receipt else 0}"
        if name in keeper.syncs and (sync.id or message.repeated):
            return None
        track.estimator.sync(sync.soc)
        track.note_change()
        keeper.syncs.append(name)
        keeper.save(track)  # before the acknowledgement, so the next node has either both or neither
        if self._answer:
            answer = decode_map(self._answer) | track.estimator.latest()
            self._answer = encode_json(answer if self._fresh else answer | {"status": "stale"})
            self._shared.outlet.publish(self.key, "soc", self._answer)
        return True

    def serve(self, job: Job, frame: Frame, began: float) -> bool:
        """Work on a message for one turn, and answer it if that finishes it. Returns whether it did."""
        shared, keeper = self._shared, self._keeper
        if not job.rows_done:
            if (admitted := self._admit(frame, job.message.arrived, began)) is None:
                shared.statistics.rejected += 1
                return True
            frame = job.frame = admitted
        track = keeper.track
        assert track is not None
        waited_s = began - job.message.arrived
        effort = shared.governor.effort(waited_s)
        if self._exerted != (effort, track.estimator, track.choice.identity):
            affordable = (
                _DEADLINE_SHARE * self._deadline_s / max(shared.library.sample_cost_s(track.choice.model), 1e-9)
            )
            track.exert(effort, min(affordable, 1.0))
            self._exerted = effort, track.estimator, track.choice.identity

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
                keeper.save(track, routine=True)
            self._reply(track, frame, job.message.arrived, charge_ah)

        now, advance_s = time.perf_counter(), counted_to_s - before_s
        pace = (now - self._served_at) / advance_s if advance_s > 0 else 0.0
        shared.governor.count_turn(now - began, filter_s, pace, waited_s, now - job.message.arrived > self._deadline_s)
        self._served_at = now
        return finished

    def _admit(self, frame: Frame, arrived: float, now: float) -> Frame | None:
        """See that the battery has the track for a new message. Returns it in seconds, or None if there is none."""
        keeper = self._keeper
        for remark in frame.remarks:
            if remark[:2] not in self._remarked:
                self._remarked |= {remark[:2]}
                self._report(Event(remark.kind, remark.message, details={"field": remark.field}), now)
        if frame.last[2] >= DROPOUT_V:
            self.voltage_v = frame.last[2]
            if keeper.chooser.awaits_voltage:
                keeper.follow_model(now, frame)
        if (track := keeper.track or self._start(frame, now)) is None:
            return None
        if frame.starts_log_s < track.estimator.tally()[0]:
            # Its samples would pass for repeats, and each be answered with the SoC at the end of the earlier log.
            # If it is the broker that repeats this message, it repeats all the later ones too.
            track = keeper.forget(track, frame, now)
        return self._uptime.in_seconds(frame, track, arrived, now)

    def _start(self, frame: Frame, now: float) -> Track | None:
        track = self._keeper.start(frame, self._answer, now)
        self._set_deadline()
        return track

    def _set_deadline(self) -> None:
        profile = self._keeper.description.info.profile or self._shared.settings.profile
        self._deadline_s, self._exerted = period_s(profile), None

    def tend(self, now: float, *, waiting: bool) -> None:
        """Do what has no deadline: take a changed model, publish the cells, notice silence, and see to learning."""
        keeper = self._keeper
        if keeper.chooser.outdated:
            keeper.follow_model(now)
        if self._fresh and not waiting and self._rhythm.is_silent(now):
            self._fresh = False
            self._publish_stale()
            self.put_away()
        elif keeper.track and keeper.must_save:
            keeper.save(keeper.track)
        self.publish_cells()
        if (track := keeper.track) and (learner := track.learner):
            if learner.refit_is_due:
                self._shared.refits.enrol(self)
            if keeper.learned.is_due(track, now, silent=not self._fresh):
                keeper.save_learning(track, now)

    def _publish_stale(self) -> None:
        learning = track.estimator.learning() if (track := self._keeper.track) else {}
        answer = decode_map(self._answer) | learning | {"status": "stale"}
        self._shared.outlet.publish(self.key, "soc", encode_json(answer))

    def take_request(self, now: float) -> Request | None:
        """The refit that is due. The history is saved first, so a node that dies during it loses nothing."""
        track = self._keeper.track
        if track is None or track.learner is None or not track.learner.refit_is_due:
            return None
        try:
            self.put_away_learning(now)
            return track.learner.take_request()
        except Exception as error:
            self._report(internal_error(error), now)
            return None

    def take_outcome(self, outcome: Outcome, now: float) -> None:
        """Take what came of the refit. An estimator that has been replaced since it asked ignores the lesson."""
        if outcome.fault:
            self._report(Event("refit_failed", f"the model stays until the next refit, as {outcome.fault}."), now)
        try:
            if (track := self._keeper.track) and track.take_lesson(outcome.lesson):
                for event in track.estimator.take_events():
                    self._report(event, now)
                self._keeper.save_learning(track, now)
                if self._answer and not self._fresh:
                    self._publish_stale()
        except Exception as error:
            self._report(internal_error(error), now)

    def publish_cells(self) -> None:
        """Publish the stages' estimates, if they have changed."""
        if self._new_cells and (track := self._keeper.track) and (cells := track.estimator.cells()):
            self._shared.outlet.publish(self.key, "cells", encode_json(cells))
        self._new_cells = False

    def put_away(self) -> None:
        """Publish a checkpoint, unless the last one is up to date."""
        if (track := self._keeper.track) and (track.unsaved or self._keeper.must_save):
            self._keeper.save(track)
        self._shared.outlet.secure(self.key)

    def put_away_learning(self, now: float) -> None:
        """Publish the history, unless the last one is up to date."""
        if (track := self._keeper.track) and self._keeper.learned.is_behind(track):
            self._keeper.save_learning(track, now)

    def doubt_broker_has_learning(self) -> None:
        """What was learned came from the disk, so it is published as soon as the battery runs."""
        self._keeper.learned.doubt_broker()

    def doubt_broker(self, now: float) -> None:
        """After an outage: the broker may have lost the battery's state, and the silence was not the battery's."""
        self._keeper.must_save, self._rhythm.heard_at = True, now
        self._keeper.learned.doubt_broker()
        self._keeper.shelf.publish()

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
        if self._uptime.is_in_doubt:
            answer["status"] = "degraded"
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
        shared.outlet.answer(self.key, self._answer, self._counted_to_s)
        shared.statistics.count_answer(len(frame.samples) if frame.samples else 1, latency_ms, answer["deadline_met"])

    def _report(self, event: Event, now: float) -> None:
        self._shared.outlet.report(self.key, event, now)
