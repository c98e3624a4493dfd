"""`Knowledge`: what an estimator holds about its battery, and how that is saved, restored and given a new model."""

import math

import numpy as np

from estimator.block import Block
from estimator.derived.curves import curves_of
from estimator.filters.base import Filter
from estimator.filters.belief import UNSEEN_C_RATE
from estimator.filters.catalogue import make_filter
from estimator.filters.mixture import NORMAL_95
from estimator.intake import screening as intake
from estimator.intake.clock import new_clock
from estimator.intake.sensors import new_sensors
from estimator.journal import Journal
from estimator.outlook import ahead, alarms, drift
from estimator.outlook import report as outlook
from estimator.outlook.battery import ALL_USABLE, stops_for
from estimator.records import State, named, take
from estimator.results import STATUSES, Field
from estimator.stages.stages import Stages
from estimator.stops import Stops
from twin.arrays import Floats
from twin.errors import PacktwinError
from twin.models.model import Model

SYNC_SD = 0.005
"""The standard deviation of an SoC that the owner has stated."""
_NO_STOPS = Stops()


class Knowledge:
    """The state of each part of a `Pipeline`, which changes it in place with every sample."""

    def __init__(
        self,
        model: Model,
        filter_name: str,
        *,
        initial_soc: float | None,
        particles: int | None,
        seed: int,
        learn: bool,
    ) -> None:
        """Raises PacktwinError for a filter that does not suit the model, or an argument out of range."""
        self.filter = make_filter(
            filter_name, model, initial_soc=initial_soc, particles=particles, seed=seed, learn=learn
        )
        self.filter_name, self._seed, self._learn = filter_name, seed, learn
        self.intake, self.clock, self.sensors = intake.new_intake(), new_clock(), new_sensors()
        self.outlook = outlook.new_outlook(initial_soc)
        self.stages: Stages | None = None
        """None until a sample has had cell voltages."""
        self.journal = Journal()
        self.latest = np.zeros((1, len(Field)))
        """The last estimate, as a row of `Field`."""
        self.stops = _NO_STOPS
        self._set_model(model)

    @property
    def window(self) -> Floats:
        """The part of the mean cell's charge that the whole battery can use, as a row of `Usable`."""
        return ALL_USABLE if self.stages is None else self.stages.window

    @property
    def elapsed_s(self) -> float:
        """The battery's time since its first sample, through any restart of its clock."""
        return float(self.intake["elapsed_s"].item())

    def set_stops(self, stops: Stops) -> None:
        """Raises PacktwinError, and changes nothing, if the model rules them out."""
        self.cell_stops, self.stops = stops_for(self.model, stops), stops
        self.limits = alarms.limits_for(self.model, stops)

    def new_filter(self, soc: float | None, particles: int = 0) -> Filter:
        """One of the same kind that has seen nothing, by default with as many particles."""
        count = particles or self.filter.particles or None
        return make_filter(
            self.filter_name, self.model, initial_soc=soc, particles=count, seed=self._seed, learn=self._learn
        )

    def set_soc(self, soc: float, deviation: float) -> None:
        """Tell the filter the mean cell's SoC, and its standard deviation."""
        if self.filter.takes_soc:
            self.filter.set_soc(soc, deviation)
            return
        # Any other filter is told the SoC, and then left for the gap that brings as much doubt.
        self.filter = self.new_filter(soc)
        if deviation > SYNC_SD:
            gap = [3600.0 * deviation / UNSEEN_C_RATE, math.nan, math.nan, math.nan]
            self.filter.run(np.array([gap]), Block(1).outputs)

    def adopt(self, model: Model) -> None:
        """Go on with another model of the same kind, keeping the state of charge. Raises PacktwinError if it is not."""
        if model.kind != self.model.kind:
            raise PacktwinError(f"a {self.model.kind} model cannot give way to a {model.kind} one. Start afresh.")
        self.filter.adopt(model)
        self._change_model(model)

    def _change_model(self, model: Model) -> None:
        capacity_ah, series = self.intake[["capacity_ah", "series"]].item()
        is_resized = (model.series, model.capacity_ah) != (series, capacity_ah)
        ahead.forget(self.outlook, habits=is_resized)
        if is_resized:
            self.sensors = new_sensors()  # what they remember is in the old size's units
        if model.series != series:
            self.stages = None
        elif self.stages is not None:
            self.stages.adopt(model)
        self._set_model(model)

    def _set_model(self, model: Model) -> None:
        self.model, self.curves = model, curves_of(model)
        try:
            self.set_stops(self.stops)
        except PacktwinError:  # they were of another battery
            self.set_stops(_NO_STOPS)
        self._set_battery()
        drift.forget(self.outlook)

    def _set_battery(self) -> None:
        intake.set_battery(self.intake, self.model, not self.filter.explains_faults)
        outlook.set_battery(self.outlook, self.model)

    def state(self) -> State:
        """All of it but the model and the stops. Some arrays are live: copy them to keep them."""
        filtered = {f"filter.{name}": array for name, array in self.filter.state().items()}
        return self._own_state() | self.journal.state() | filtered | (self.stages.state() if self.stages else {})

    def _own_state(self) -> State:
        parts = {"intake": self.intake, "clock": self.clock, "sensors": self.sensors, "outlook": self.outlook}
        return parts | {"latest": named(self.latest, Field), "particles": np.array([self.filter.particles])}

    def load(self, state: State, other_model: bool) -> None:
        """Take a `state`, or of one from another model of the same battery what still applies.

        Raises PacktwinError if it is damaged or of another number of stages, and may then have taken a part of it.
        """
        model, live = self.model, self._own_state()
        for name, array in live.items():
            take(name, array, state.get(name))
        self.journal.restore(state)
        capacity_ah, series = self.intake[["capacity_ah", "series"]].item()
        if series != model.series or not (
            0 < capacity_ah < math.inf if other_model else capacity_ah == model.capacity_ah
        ):
            raise PacktwinError("the saved state is of a battery of another size.")
        # These become indices or integers, so they are checked before any use.
        counts = self.latest[0, Field.WEAKEST_CELL : Field.STATUS + 1]
        counts = np.r_[self.intake["samples"], self.clock["ticks"], counts]
        if not ((counts >= 0) & (counts < 2**53)).all() or counts[-1] >= len(STATUSES):
            raise PacktwinError("the saved state is damaged.")
        if "soh_low" not in (state["latest"].dtype.names or ()):
            bounds_ah = self.latest[0, [Field.CAPACITY_LOW_AH, Field.CAPACITY_HIGH_AH]]
            self.latest[0, [Field.SOH_LOW, Field.SOH_HIGH]] = bounds_ah / capacity_ah
        self.stages = Stages(model) if "stages" in state else None
        if self.stages:
            self.stages.restore(state)
        self.filter = self.new_filter(None, int(live["particles"][0]))
        filtered = {name.removeprefix("filter."): array for name, array in state.items() if "." in name}
        if other_model:
            self._inherit(filtered, capacity_ah)
        else:
            self.filter.restore(filtered)
            self._set_battery()

    def _inherit(self, filtered: State, capacity_ah: float) -> None:
        """From the filter of another model, which had that capacity, or failing that from its last SoC."""
        try:
            self.filter.inherit(filtered, self.model.capacity_ah / capacity_ah)
        except PacktwinError:
            soc, low, high = self.outlook[["soc", "soc_low", "soc_high"]].item()
            self.filter = self.new_filter(None)
            self.set_soc(soc, max(abs(high - low) / (2.0 * NORMAL_95), SYNC_SD))
        self._change_model(self.model)
