"""`Estimator`: one battery's samples in, its estimates out. Files, the bus and the public API all go through it."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from estimator.filters.base import Output, State
from estimator.filters.catalogue import make_filter
from estimator.results import CONVERGING, DEGRADED, OK, Estimate, Estimates, Event, Field, as_estimate, as_estimates
from twin.arrays import Floats
from twin.errors import PacktwinError
from twin.log import Samples
from twin.model import Model


class Estimator:
    """One battery's running estimate. The numbers are the same however its samples are split over calls."""

    def __init__(
        self,
        model: Model,
        *,
        filter: str = "rbpf",
        initial_soc: float | None = None,
        particles: int | None = None,
        seed: int = 0,
    ) -> None:
        """Raises PacktwinError for a filter that does not suit the model, or an argument out of range."""
        self.model = model
        self.correct_every = 1
        """Use the voltage of one sample in so many, and count charge between them."""
        self._filter = make_filter(filter, model, initial_soc=initial_soc, particles=particles, seed=seed)
        self._clock = np.zeros(2)
        self._latest = np.zeros(len(Field))
        self._events: list[Event] = []

    def step(
        self,
        time_s: float,
        current_a: float,
        voltage_v: float,
        temperature_c: float | None = None,
        cell_voltages_v: Sequence[float] | Floats | None = None,
    ) -> Estimate:
        """Take one sample."""
        values = [time_s, current_a, voltage_v, math.nan if temperature_c is None else temperature_c]
        self.feed(Samples(*np.array(values)[:, None]))
        return as_estimate(self._latest.tolist())

    def feed(self, samples: Samples) -> Estimates:
        """Take many samples."""
        table, outputs = np.full((len(samples), len(Field)), math.nan), np.empty((1, len(Output)))
        for n, time_s in enumerate(samples.time_s):
            last_s, count = self._clock
            if math.isfinite(time_s + samples.current_a[n]) and (count == 0 or time_s > last_s):
                voltage_v = samples.voltage_v[n] / self.model.series if count % self.correct_every == 0 else math.nan
                temperature_c = math.nan if samples.temperature_c is None else samples.temperature_c[n]
                c_rate = samples.current_a[n] / self.model.capacity_ah
                self._filter.run(
                    np.array([[time_s - last_s if count else 0, c_rate, voltage_v, temperature_c]]), outputs
                )
                self._clock[:] = time_s, count + 1
                soc, low, high, regime, soh, *_, outside = outputs[0]
                status = DEGRADED if outside or self.correct_every > 1 else CONVERGING if high - low > 0.1 else OK
                capacity_ah = soh * self.model.capacity_ah
                energy_wh = soc * capacity_ah * self.model.series * sum(self.model.voltage_range_v) / 2
                outlook = [energy_wh, math.nan, math.nan]
                self._latest[1:] = [soc, low, high, capacity_ah, soh, *outlook, 0, regime, count + 1, status]
            self._latest[Field.TIME_S] = time_s
            table[n] = self._latest
        return as_estimates(table, None)

    def latest(self) -> dict[str, Any]:
        """The last estimate, as the fields of a `soc` message."""
        return as_estimate(self._latest.tolist())._asdict()

    def cells(self) -> dict[str, Any] | None:
        """The fields of a `cells` message, or None if no sample has had cell voltages."""
        return None

    def take_events(self) -> list[Event]:
        """The events since the last call."""
        events, self._events = self._events, []
        return events

    @property
    def particles(self) -> int:
        """The filter's number of particles: zero for one without any."""
        return self._filter.particles

    @property
    def fewest_particles(self) -> int:
        """The fewest particles with which the filter still works well."""
        return self._filter.fewest_particles

    def set_particles(self, particles: int) -> None:
        """Go on with another number of particles."""
        self._filter.set_particles(particles)

    def adopt(self, model: Model) -> None:
        """Go on with another model of the same kind, keeping the state of charge."""
        self._filter.adopt(model)
        self.model = model

    def state(self) -> State:
        """The live arrays that hold all that the estimator has learned."""
        own: State = {"clock": self._clock, "latest": self._latest, "particles": np.array([self.particles])}
        return own | {f"filter.{name}": array for name, array in self._filter.state().items()}

    def restore(self, state: State) -> None:
        """Go on from the `state` of an estimator with this model and filter. Raises PacktwinError if it is not one."""
        try:
            self.set_particles(int(state["particles"][0]))
            self._filter.restore({name.removeprefix("filter."): array for name, array in state.items()})
            self._clock[:], self._latest[:] = state["clock"], state["latest"]
        except (KeyError, ValueError) as error:
            raise PacktwinError(f"the saved state does not fit this estimator: {error}.") from error


def warm_up(model: Model, filter: str = "rbpf") -> None:
    """Compile, or load from the cache, all that an estimator with this model and filter will run."""
    estimator = Estimator(model, filter=filter)
    for time_s in range(2):
        estimator.step(time_s, 0.0, model.series * sum(model.voltage_range_v) / 2)
