"""A battery as a node sees it: its `info` and telemetry in, its answers, cells, events and checkpoints out."""

import contextlib
import math
import time
from dataclasses import dataclass
from typing import Any

import numpy as np

from estimator.node import checkpoint
from estimator.node.governor import Effort, Governor
from estimator.node.inbox import Job
from estimator.node.library import Choice, Library
from estimator.node.outlet import Outlet
from estimator.node.rhythm import Rhythm
from estimator.node.settings import NodeSettings
from estimator.node.statistics import Statistics
from estimator.node.track import Track
from estimator.results import Event
from twin.errors import PacktwinError
from twin.log import Samples
from twin.messages import MAX_INFO_BYTES, Frame, Info, decode_map, encode_json
from twin.model import MAX_SERIES
from twin.profiles import period_s
from twin.series import DROPOUT_V
from twin.tailoring import TailoringError

TURN_S = 0.001
"""About how long one battery may keep the others waiting."""
_FIRST_TURN_ROWS = 16
_DEADLINE_SHARE = 0.25  # of a deadline, for the filter's work on one sample
_NO_INFO = Info()
_NO_VOLTAGE = "there is no voltage yet that tells the number of cells in series. Give series in the battery's info."


@dataclass(frozen=True)
class Shared:
    """The parts of a node that all its batteries use."""

    settings: NodeSettings
    library: Library
    outlet: Outlet
    governor: Governor
    statistics: Statistics


class Battery:
    """Its estimator starts with its first telemetry, from `saved` if an earlier node left a checkpoint."""

    def __init__(self, key: tuple[str, str], shared: Shared, now: float) -> None:
        self.key = key
        self.saved: bytes | None = None
        self._shared = shared
        self._info = _NO_INFO
        self._deadline_s = period_s(shared.settings.profile)
        self._track: Track | None = None
        self._revision = shared.library.revision
        self._effort: Effort | None = None
        self._turn_rows = _FIRST_TURN_ROWS
        self._answer = b""
        self._served_at = now
        self._rhythm = Rhythm(now)
        self._counted_to_s = math.nan
        self._fresh = self._new_cells = self._must_save = False
        self._earlier_series: int | None = None
        self._awaits_voltage = False  # to settle the model that its new info asks for
        self._refusals: tuple[str, ...] = ()  # those told since the info last changed

    def inherit_answer(self, payload: bytes) -> None:
        """Take over the retained answer of an earlier node, for its tally and series, and to mark it stale in time."""
        with contextlib.suppress(PacktwinError, TypeError):
            answer = decode_map(payload, MAX_INFO_BYTES)
            if isinstance(stale_after_s := answer.get("stale_after_s"), float):
                self._rhythm.stale_after_s = stale_after_s
            if type(series := answer.get("series")) is int and 1 <= series <= MAX_SERIES:
                self._earlier_series = series
            self._answer, self._fresh = encode_json(answer), answer.get("status") != "stale"

    def describe(self, info: Info, now: float) -> None:
        """Take a new `info`. A running estimator changes its model, or starts again from a new `initial_soc`."""
        earlier, self._info = self._info, info
        self._deadline_s, self._effort = period_s(info.profile or self._shared.settings.profile), None
        if self._track and info.initial_soc not in (None, earlier.initial_soc):
            self._restart(self._track.choice, info.initial_soc, "its info gives a new initial_soc", now)
        if info != earlier:
            self._refusals = ()
            self._follow_model(now)

    def serve(self, job: Job, frame: Frame, began: float) -> bool:
        """Work on a message for one turn, and answer it if that finishes it. Returns whether it did."""
        shared = self._shared
        if self._awaits_voltage and frame.last[2] >= DROPOUT_V:
            self._follow_model(began, frame)
        track = self._track or self._start(frame, began)
        if track is None:
            shared.statistics.rejected += 1
            return True
        if not job.rows_done and frame.starts_log_s < track.estimator.tally()[0]:
            # Its samples would pass for repeats, and each be answered with the SoC at the end of the earlier log.
            # If it is the broker that repeats this message, it repeats all the later ones too.
            choice = self._choose(began, frame) or track.choice
            track = self._restart(choice, self._info.initial_soc, "a log starts at an earlier time", began)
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
        """Do what has no deadline: take a changed model, publish the cells, and notice silence."""
        if self._revision != self._shared.library.revision:
            self._follow_model(now)
        if self._fresh and not waiting and self._rhythm.is_silent(now):
            self._fresh = False
            self._shared.outlet.publish(self.key, "soc", encode_json(decode_map(self._answer) | {"status": "stale"}))
            self.put_away()
        elif self._track and self._must_save:
            self._save(self._track)
        self.publish_cells()

    def publish_cells(self) -> None:
        """Publish the stages' estimates, if they have changed."""
        if self._new_cells and self._track and (cells := self._track.estimator.cells()):
            self._shared.outlet.publish(self.key, "cells", encode_json(cells))
        self._new_cells = False

    def put_away(self) -> None:
        """Publish a checkpoint, unless the last one is up to date."""
        if self._track and (self._track.unsaved or self._must_save):
            self._save(self._track)

    def doubt_broker(self, now: float) -> None:
        """After an outage: the broker may have lost the checkpoint, and the silence was not the battery's."""
        self._must_save, self._rhythm.heard_at = True, now

    def _estimate(self, track: Track, job: Job, frame: Frame, counted_to_s: float) -> bool:
        """Give the estimator a turn's worth of samples. Returns whether they were the message's last.

        What the broker repeats after a fault may have been answered before it. Such samples are left out here, as
        the estimator has not seen those between its checkpoint and its tally, and could take them for a new clock.
        """
        samples, estimator = frame.samples, track.estimator
        track.unsaved = True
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
        answer: dict[str, Any] = track.estimator.latest()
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
            self._shared.outlet.report(self.key, Event("checkpoint_too_large", message), time.perf_counter())

    def _choose(self, now: float, frame: Frame | None) -> Choice | None:
        """The model that the battery should have. None if there is none, or none until a voltage settles it."""
        library, track = self._shared.library, self._track
        self._revision, self._awaits_voltage = library.revision, False
        try:
            earlier_series = track.choice.model.series if track else self._earlier_series
            choice = library.choose(self._info, frame and _samples_of(frame), earlier_series)
        except TailoringError as error:
            self._awaits_voltage = track is not None and frame is not None
            self._refuse_once("nameplate", str(error), now)
            return None
        except PacktwinError as error:
            self._shared.outlet.report(self.key, Event("no_model", str(error)), now)
            return None
        if choice.model.needs:
            self._awaits_voltage = track is not None
            if frame is not None:
                self._refuse_once("voltage", _NO_VOLTAGE, now)
            return None
        if track is None or choice.identity != track.choice.identity:
            details = {"model": choice.name, "series": choice.model.series}
            for kind, message in choice.notices:
                self._shared.outlet.report(self.key, Event(kind, message, details=details), now)
        return choice

    def _refuse_once(self, cause: str, message: str, now: float) -> None:
        if cause not in self._refusals:
            self._refusals += (cause,)
            self._shared.outlet.report(self.key, Event("no_model", message), now)

    def _start(self, frame: Frame, now: float) -> Track | None:
        if (choice := self._choose(now, frame)) is None:
            return None
        self._track, saved, self.saved = Track(choice, self._shared.settings, self._info.initial_soc), self.saved, None
        if saved:
            try:
                self._track.resume(saved, decode_map(self._answer) if self._answer else {})
            except PacktwinError as error:
                # The battery has been in use since it was at its initial_soc.
                self._track = Track(choice, self._shared.settings, None)
                event = Event("checkpoint_refused", f"starting cold, as the checkpoint cannot be used: {error}")
                self._shared.outlet.report(self.key, event, now)
        return self._track

    def _restart(self, choice: Choice, initial_soc: float | None, reason: str, now: float) -> Track:
        self._track, self._effort = Track(choice, self._shared.settings, initial_soc), None
        self._must_save = True
        self._shared.outlet.report(
            self.key, Event("estimate_restarted", f"the estimate starts again, as {reason}."), now
        )
        return self._track

    def _follow_model(self, now: float, frame: Frame | None = None) -> None:
        track = self._track
        if track is None or (choice := self._choose(now, frame)) is None:
            return
        old, new = track.choice.model, choice.model
        if choice.identity == track.choice.identity:
            track.choice = choice
            return
        if new.series != old.series:  # every voltage so far was misread
            self._restart(choice, self._info.initial_soc, "its number of stages in series has changed", now)
            return
        if new.kind == old.kind:
            track.adopt(choice)
        else:
            soc = min(max(track.estimator.latest()["soc"], 0.0), 1.0)
            self._track = Track(choice, self._shared.settings, soc)
        self._effort, self._must_save = None, True
        event = Event("model_changed", f"the model is now {choice.name}.", details={"model": choice.name})
        self._shared.outlet.report(self.key, event, now)


def _samples_of(frame: Frame) -> Samples:
    if frame.samples is not None:
        return frame.samples
    time_s, current_a, voltage_v = np.array(frame.last[:3], dtype=float)[:, None]
    return Samples(time_s, current_a, voltage_v)
