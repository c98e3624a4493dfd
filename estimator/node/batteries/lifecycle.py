"""Which track a battery has, and its state on the broker: the start from what was left, and each change of model.

Nothing that a new `info` displaces is lost. It goes onto the shelf before the state that follows it is published.

After an `info` that is unreadable, incomplete or names an unknown model, the last good one holds, and a misspelt key
keeps its earlier value. With another model, capacity, `full_v`, `empty_v` or `learn`, the battery keeps its SoC and
learns afresh. With another `series` it starts again, as every voltage so far was misread. Described as it was before,
it gets that state back, with the charge counted meanwhile, or with a gap if over a week has passed. The shelf holds
three states, and the one with the fewest samples makes way.
"""

import contextlib
import time
from collections import deque
from dataclasses import replace
from typing import Any

from estimator.node.batteries.earlier_states import Saved, Shelf
from estimator.node.batteries.learned import Learned
from estimator.node.batteries.track import Track
from estimator.node.batteries.undo import Undo
from estimator.node.models.chooser import Chooser
from estimator.node.models.description import Description
from estimator.node.models.library import Choice, Library
from estimator.node.publishing.publisher import NodePublisher
from estimator.node.settings import NodeSettings
from estimator.node.storage.checkpoint import read_label
from estimator.node.storage.label import Odometer
from estimator.results import Event
from twin.bus.messages import Frame, Info, decode_map
from twin.errors import PacktwinError
from twin.logs.unix_time import SECONDS

_REMEMBERED_SYNCS = 32
_REPLAYS_INFO_S = 60.0  # a replay sends its own info just before its log
_SET_ASIDE = "The state before is set aside, and comes back if the battery is described as it was."


class Lifecycle:
    """The `track` begins with `start`, from `inherited` if an earlier node left a checkpoint."""

    def __init__(
        self, key: tuple[str, str], settings: NodeSettings, library: Library, publisher: NodePublisher
    ) -> None:
        self.track: Track | None = None
        self.inherited: bytes | None = None
        self.must_save = False
        """Whether a checkpoint is due although the estimator has not changed."""
        self.syncs: deque[str] = deque(maxlen=_REMEMBERED_SYNCS)
        self.time_unit, self._saved_at_s = SECONDS.name, 0.0
        self.description = Description()
        self.chooser, self.learned, self.shelf = (
            Chooser(key, library, publisher),
            Learned(key, publisher),
            Shelf(key, publisher),
        )
        self.undo = Undo(key, publisher)
        self._before_info: tuple[float, dict[str, bytes]] | None = None
        self._key, self._settings, self._publisher = key, settings, publisher

    def new_track(self, choice: Choice) -> Track:
        """One that knows nothing, and is not yet the battery's."""
        return Track(choice, self._settings, None)

    def whole_state(self) -> dict[str, bytes]:
        """The checkpoint, the learning and the shelf as they are now. It is empty for a battery without an estimate."""
        if track := self.track:
            checkpoint, learning = track.state(**self._remarks()), track.learning() if track.learner else b""
        else:
            checkpoint, learning = self.inherited or b"", self.learned.inherited or b""
        return {"checkpoint": checkpoint, "learning": learning, "shelf": self.shelf.payload()} if checkpoint else {}

    def before_replay(self, now: float) -> None:
        """Set the whole state aside, as a log is about to be sent."""
        before, self._before_info = self._before_info, None
        if self.undo.put(before[1] if before and now < before[0] else self.whole_state(), "replay"):
            message = "a log is being replayed over this battery. `packtwin restore --undo` brings back what it knew."
            self._report(Event("replayed_over", message), now)

    def maintain(self, now: float) -> None:
        """Let go of what was kept in case a replay followed."""
        if self._before_info and now >= self._before_info[0]:
            self._before_info = None

    def succeed(self, earlier: "Lifecycle") -> None:
        """Take another lifecycle's place, so that our next checkpoint is the newer."""
        self.undo, self._saved_at_s = earlier.undo, earlier._saved_at_s
        with contextlib.suppress(PacktwinError):
            self._saved_at_s = max(self._saved_at_s, read_label(earlier.inherited or b"").saved_at_s)

    def start(self, frame: Frame, answer: bytes, now: float) -> Track | None:
        """None if the battery has no model yet. `answer` is the last that an earlier node gave."""
        left = None
        with contextlib.suppress(PacktwinError):  # `_resume` says so
            left = Saved.of(self.inherited, self.learned.inherited or b"") if self.inherited else None
        if (choice := self._first_choice(left, frame, now)) is None:
            return None
        saved, learning, self.inherited = self.inherited, self.learned.take_inherited(), None
        if not saved:  # whoever cleared the checkpoint wants a cold start
            self.track = Track(choice, self._settings, self.description.info.initial_soc)
            self.learned.clear()
            self.shelf.clear()
            self._report(Event("cold_start", self._why_cold(answer)), now)
            return self.track
        displaced = None
        if left:
            self.syncs.extend(left.label.syncs)
            self.time_unit, self._saved_at_s = left.label.time_unit, max(left.label.saved_at_s, self._saved_at_s)
            displaced = None if left.suits(choice) else left
        if displaced and self._exchange(displaced, choice, displaced.label.odometer, now):
            return self.track
        track = self.track = self._resume(choice, saved, None if displaced else learning or b"", answer, now)
        if displaced and learning:
            self.save(track)
            self.learned.clear()
            self._report_model(choice, "", now)
        if left and left.label.info and not track.odometer.samples:
            track.carry_on(left.label.odometer)
        return track

    def describe(self, info: Info, unknown_keys: tuple[str, ...], now: float) -> None:
        """Take a new `info`. A running estimator changes its model, or starts again from a new `initial_soc`."""
        description, earlier = self.description, self.description.info
        for event in description.complaints(unknown_keys):
            self._report(event, now)
        description.take(info, unknown_keys)
        if self.track:
            description.recall(self.track.choice.info)
        if (info := description.info) == earlier:
            return
        if self.track and not (self._before_info and now < self._before_info[0]):
            self._before_info = now + _REPLAYS_INFO_S, self.whole_state()
        # A value that returns when a mistake is mended is about the battery's past.
        old_seeds = (None, earlier.initial_soc, self.track.choice.info.initial_soc if self.track else None)
        is_new_seed = info.initial_soc not in old_seeds and self.shelf.series_under(info) is None
        self.chooser.forget_refusals()
        if (
            track := self.track
        ) and info.without_stops() == earlier.without_stops() == track.choice.info.without_stops():
            # Without a new choice of model, which might have to wait for a voltage.
            self._redescribe(track, self.chooser.with_stops(replace(track.choice, info=info), now))
            return
        self.follow_model(now)
        if (track := self.track) and is_new_seed:
            learning = track.learning() if track.learner else None
            self._restart(track.choice, "its info gives a new initial_soc.", now, learning)

    def follow_model(self, now: float, frame: Frame | None = None) -> None:
        """Give a running battery the model that its `info` asks for, if there is one."""
        track = self.track
        if track is None or (choice := self._choose(self.description.info, frame, now)) is None:
            return
        old = track.choice
        if (choice.identity, choice.learn) == (old.identity, old.learn):
            self._redescribe(track, choice)
            return
        odometer = track.odometer
        if self._exchange(self.snapshot(track), choice, odometer, now):
            return
        if choice.model.series != old.model.series:  # every voltage so far was misread
            self._restart(choice, f"its number of stages in series has changed. {_SET_ASIDE}", now)
            return
        if choice.model.kind == old.model.kind:
            track.adopt(choice)
        else:
            soc = min(max(track.estimator.latest()["soc"], 0.0), 1.0)
            track = self.track = Track(choice, self._settings, soc)
            track.carry_on(odometer)
        self.save(track)
        self.learned.clear()
        learning = "" if choice.learn == old.learn else f", and learning is {'on' if choice.learn else 'off'}"
        self._report_model(choice, learning, now)

    def _redescribe(self, track: Track, choice: Choice) -> None:
        self.must_save |= choice.info != track.choice.info
        track.redescribe(choice)

    def forget(self, track: Track, frame: Frame, now: float) -> Track:
        """Start as for a new battery, as a log is sent again."""
        self.shelf.clear()
        choice = self._choose(self.description.info, frame, now) or track.choice
        return self._restart(choice, "a log starts at an earlier time.", now)

    def snapshot(self, track: Track) -> Saved:
        """The state now, to go back to."""
        return Saved.of(track.state(), track.learning() if track.learner else b"")

    def go_back(self, saved: Saved, choice: Choice, now: float, odometer: Odometer | None = None) -> bool:
        """Go on from an earlier state, with the charge up to `odometer`. Returns False if it cannot be used."""
        if not saved.suits(choice):
            return False
        track = Track(choice, self._settings, None)
        try:
            if saved.learning:
                track.recall(saved.learning)
            track.resume(saved.checkpoint, {})
        except PacktwinError:
            return False
        if odometer:
            track.catch_up(odometer)
        self.track = track
        self.learned.clear()
        self.must_save = True
        self.save_learning(track, now)
        return True

    def save(self, track: Track, *, early: bool = False) -> None:
        """Publish a checkpoint. An `early` one need not reach the disk."""
        self.must_save, self._saved_at_s = False, max(time.time(), self._saved_at_s + 1e-3)
        self._publisher.publish(self._key, "checkpoint", track.checkpoint(self._key[1], early=early, **self._remarks()))
        if not early:
            self._publisher.secure(self._key)

    def _remarks(self) -> dict[str, Any]:
        return {"syncs": tuple(self.syncs), "time_unit": self.time_unit, "saved_at_s": self._saved_at_s}

    def save_learning(self, track: Track, now: float) -> None:
        """The checkpoint goes first: it holds all that was learned, unless its filter runs on a learned model."""
        if track.unsaved or self.must_save:
            self.save(track)
        self.learned.save(track, now)

    def _why_cold(self, answer: bytes) -> str:
        folder = self._settings.state_dir
        places = "neither the broker nor the state file has a checkpoint" if folder else "the broker has no checkpoint"
        if answer:
            cause = "It was estimated before, so that was cleared, lost, or too large for the broker."
        else:
            cause = "It is new, or its state was lost."
        advice = "" if folder else " With --state-dir, a node also keeps the state on disk."
        return f"the estimate starts from nothing, as {places} of this battery. {cause}{advice}"

    def _choose(self, info: Info, frame: Frame | None, now: float) -> Choice | None:
        in_use = self.track.choice if self.track else None
        series = (
            None if in_use and in_use.info.without_stops() == info.without_stops() else self.shelf.series_under(info)
        )
        return self.chooser.choose(info, in_use, frame, now, series)

    def _first_choice(self, left: Saved | None, frame: Frame, now: float) -> Choice | None:
        """As a running battery keeps its model through a bad `info`, so does one that is inherited."""
        description, earlier = self.description, left.label.info if left else None
        if left is None or earlier is None:
            return self._choose(description.info, frame, now)
        said, self.chooser.stops = description.info, left.label.stops
        description.recall(earlier)
        if left.label.is_of(description.info):
            choice = self.chooser.choose(description.info, None, frame, now, left.label.series)
        elif choice := self._choose(description.info, frame, now):
            return choice
        else:
            choice = self.chooser.choose(earlier, None, frame, now, left.label.series)
        if choice and said != earlier and choice.info == earlier:
            message = f"the retained info is at fault, so the one before it holds: {earlier.encode().decode()}"
            self._report(Event("earlier_info_used", message), now)
        return choice

    def _resume(self, choice: Choice, saved: bytes, learning: bytes | None, answer: bytes, now: float) -> Track:
        """`learning` is None where none is expected."""
        track, recalled, lost = Track(choice, self._settings, None), False, False
        reason = "the broker does not have it. If it has an ACL, let nodes read and write the topic learning."
        try:
            if learning:
                track.recall(learning)
                recalled = True
        except PacktwinError as error:
            reason = str(error)
        try:
            lost = track.resume(saved, decode_map(answer) if answer else {}) and learning is not None
        except PacktwinError as error:
            # Without initial_soc, as the battery has been in use since it was there.
            self._report(Event("checkpoint_refused", f"starting cold, as the checkpoint cannot be used: {error}"), now)
            if recalled:
                track.start_cold(None)
            else:
                track, lost = Track(choice, self._settings, None), bool(learning)
        if lost:
            self.learned.clear(held=True)
            self._report(Event("learning_lost", f"what was learned cannot be used: {reason}"), now)
        return track

    def _exchange(self, displaced: Saved, choice: Choice, odometer: Odometer, now: float) -> bool:
        """Set a state aside. Returns whether one for the new model was there, and is now in use."""
        earlier = self.shelf.find(choice)
        self.shelf.put(displaced, beside=earlier)
        if earlier is None:
            return False
        is_back = self.go_back(earlier, choice, now, odometer)
        if is_back:
            message = (
                f"the battery is described as it was before, and goes on from the state it had with {choice.name}."
            )
            self._report(Event("state_restored", message, details={"model": choice.name}), now)
        self.shelf.remove(earlier)
        return is_back

    def _restart(self, choice: Choice, reason: str, now: float, learning: bytes | None = None) -> Track:
        assert self.track is not None
        old, initial_soc = self.track, self.description.info.initial_soc
        track = self.track = Track(choice, self._settings, initial_soc)
        if learning:
            track.recall(learning)
            track.start_cold(initial_soc)
            track.imported = old.imported
        track.carry_on(old.odometer, old.own_samples if choice is old.choice else 0)
        self.save(track)
        if learning:
            self.save_learning(track, now)
        else:
            self.learned.clear()
        self._report(Event("estimate_restarted", f"the estimate starts again, as {reason}"), now)
        return track

    def _report_model(self, choice: Choice, also: str, now: float) -> None:
        message = f"the model is now {choice.name}{also}. {_SET_ASIDE}"
        self._report(Event("model_changed", message, details={"model": choice.name}), now)

    def _report(self, event: Event, now: float) -> None:
        self._publisher.report(self._key, event, now)
