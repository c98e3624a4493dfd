"""Which model a battery should have, and telling its owner what was decided or is still lacking."""

import contextlib
from dataclasses import replace

from estimator.node.models.library import Choice, Library
from estimator.node.publishing.publisher import NodePublisher
from estimator.results import Event
from estimator.stops import Stops
from twin.bus.messages import Frame, Info
from twin.errors import PacktwinError
from twin.models.tailoring import Notice, TailoringError

_NO_VOLTAGE = "there is no voltage yet that tells the number of cells in series. Give series in the battery's info."


class Chooser:
    """One battery's questions to the library."""

    __slots__ = (
        "_key",
        "_library",
        "_publisher",
        "_refusals",
        "_revision",
        "_told",
        "awaits_voltage",
        "earlier_series",
        "lack",
        "stops",
    )

    def __init__(self, key: tuple[str, str], library: Library, publisher: NodePublisher) -> None:
        self.earlier_series: int | None = None
        """The number in series that an earlier node used."""
        self.stops = Stops()
        """The last that were possible."""
        self.lack = ""
        """Why the battery cannot have the model that it asks for, until it has."""
        self.awaits_voltage = False
        """Whether a running battery needs a voltage to settle the model that its new info asks for."""
        self._key, self._library, self._publisher = key, library, publisher
        self._revision = library.revision
        self._refusals: tuple[str, ...] = ()  # those told since the info last changed
        self._told: tuple[Notice, ...] = ()  # of the model in use

    @property
    def outdated(self) -> bool:
        """Whether the library has changed since the last choice."""
        return self._revision != self._library.revision

    def forget_refusals(self) -> None:
        """The info has changed, so each lack is worth telling again."""
        self._refusals = ()

    def choose(
        self, info: Info, in_use: Choice | None, frame: Frame | None, now: float, series: int | None = None
    ) -> Choice | None:
        """The model that the battery should have. None if there is none, or none until a voltage settles it.

        `series` is the number to keep if it fits, where that is not the one in use.
        """
        self._revision, self.awaits_voltage = self._library.revision, False
        try:
            earlier_series = series or (in_use.model.series if in_use else self.earlier_series)
            choice = self._library.choose(info, frame and frame.samples, earlier_series)
        except TailoringError as error:
            self.awaits_voltage = in_use is not None and frame is not None
            self._refuse_once("nameplate", str(error), now)
            return None
        except PacktwinError as error:
            self.lack = str(error)
            self._publisher.report(self._key, Event("no_model", self.lack), now)
            return None
        if choice.model.needs:
            self.awaits_voltage = in_use is not None
            if frame is not None:
                self._refuse_once("voltage", _NO_VOLTAGE, now)
            return None
        is_new = in_use is None or choice.identity != in_use.identity
        details = {"model": choice.name, "series": choice.model.series}
        for notice in choice.notices:
            if is_new or (notice.kind == "not_learning" and notice not in self._told):
                self._publisher.report(self._key, Event(notice.kind, notice.message, details=details), now)
        self._told, self.lack = choice.notices, ""
        return self.with_stops(choice, now)

    def with_stops(self, choice: Choice, now: float) -> Choice:
        """With the stops that its `info` asks for. If its model rules them out, the earlier ones hold, or else none."""
        asked, earlier, self.stops = self._library.stops(choice.info), self.stops, Stops()
        try:
            asked.of_a_cell(choice.model)
            self.stops = asked
        except PacktwinError as error:
            with contextlib.suppress(PacktwinError):
                earlier.of_a_cell(choice.model)
                self.stops = earlier
            held = ", ".join(f"{name} {value:g}" for name, value in self.stops._asdict().items() if value is not None)
            instead = f"The earlier stops hold: {held}." if held else "The model's own limits hold."
            self._refuse_once("stops", f"{error} {instead}", now, "impossible_stops")
        return replace(choice, stops=self.stops)

    def _refuse_once(self, cause: str, message: str, now: float, kind: str = "no_model") -> None:
        if kind == "no_model":
            self.lack = message
        if cause not in self._refusals:
            self._refusals += (cause,)
            self._publisher.report(self._key, Event(kind, message), now)
