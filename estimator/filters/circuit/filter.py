"""The circuit filter's class: its start, its saved state, and a change of model."""

import copy
import math

import numpy as np

from estimator.filters.base import Filter, Output
from estimator.filters.belief import UNSEEN_C_RATE
from estimator.filters.circuit import (
    ages,
    ends,
    frame,
    inheriting,
    learned,
    lessons,
    running,
    saving,
    summary,
    thinning,
)
from estimator.filters.circuit.first import first_particles, no_particles
from estimator.filters.circuit.prior import Prior, state_names, statistics_of
from estimator.filters.circuit.resistance import model_pulse_ohm, pulse_ohm
from estimator.filters.circuit.state import FULL, FULL_SOC, Belief, Particles, Shared, Summary, Window
from estimator.filters.mixture import NORMAL_95
from estimator.records import State, named, take
from twin.arrays import Floats
from twin.errors import PacktwinError
from twin.kernels import draws
from twin.models import equations
from twin.models.battery_state import BatteryState
from twin.models.circuit import CircuitModel
from twin.models.equations import ROOM_C
from twin.models.model import Model

_FAMILY_PARTICLES = 16
_MOST_ROOM = 128  # particles that say the same are merged, so that more than this are never in use
_UNMEASURED_K = 12.0  # the standard deviation of a temperature that is not measured
_FIELDS = {"window": Window, "shared": Shared, "summary": Summary}
_OF_THE_MODEL = (Shared.LOWEST_SOC, Shared.HIGHEST_SOC, Shared.LEARNED, Shared.GAIN_VARIANCE)
MEASURED_GUESS_SD = 0.12
"""Stands for the first guess at a capacity that another estimator has measured since, as a share."""


class CircuitFilter(Filter):
    """Estimates the SoC with the sensor's offset, the capacity and the resistance.

    With a family, and if it may `learn`, it also estimates how the battery's curve differs from the family's.
    """

    kinds = ("circuit",)
    default_particles = 9
    fewest_particles = 6
    corrects_each_sample = False
    explains_faults = True
    takes_soc = True

    def __init__(
        self,
        model: Model,
        *,
        initial_soc: float | None,
        particles: int,
        seed: int,
        prior: Prior | None = None,
        learn: bool = False,
    ) -> None:
        """Start a filter.

        Args:
            model: A circuit model, or a family with its size.
            initial_soc: From 0 to 1, or None if it is not known.
            particles: The most that it keeps.
            seed: Of the draws that thin them.
            prior: In place of the one that suits the model.
            learn: Whether a family's curve is updated.
        """
        super().__init__(model, initial_soc=initial_soc, particles=particles, seed=seed)
        self._prior, self._learn = prior, learn
        self._start(model, initial_soc, draws.stream(seed))

    @classmethod
    def usual_particles(cls, model: Model) -> int:
        """A family has more hypotheses to keep apart."""
        return _FAMILY_PARTICLES if isinstance(model, CircuitModel) and model.spread else cls.default_particles

    def _start(self, model: Model, initial_soc: float | None, stream: np.ndarray) -> None:
        assert isinstance(model, CircuitModel)
        self.model: CircuitModel = model
        self._circuit = model.circuit
        self._model_ohm = model_pulse_ohm(model)
        statistics = self._statistics = statistics_of(model, self._prior, self._learn)
        belief = self._belief = Belief(
            no_particles(model, min(self.particles, _MOST_ROOM)),
            memory=np.zeros(equations.memory_size(self._circuit)),
            window=np.zeros(len(Window)),
            window_terms=np.zeros(self._circuit.tables.shape[2]),
            shared=np.zeros(len(Shared)),
            summary=np.zeros(len(Summary)),
            stream=stream,
        )
        shared, (coldest_c, warmest_c) = belief.shared, statistics.temperature_range_c
        shared[Shared.MEAN_SQUARE_C_RATE], shared[Shared.COUNTED_S] = UNSEEN_C_RATE**2, running.FIRST_COUNTED_S
        shared[Shared.TEMPERATURE_C], shared[Shared.LOWEST_SOC] = min(max(ROOM_C, coldest_c), warmest_c), 1.0
        if model.temperature_range_c is not None:
            shared[Shared.TEMPERATURE_DOUBT_K] = _UNMEASURED_K
        self._keep(first_particles(model, statistics, initial_soc))
        low, high = belief.summary[[Summary.CAPACITY_LOW, Summary.CAPACITY_HIGH]].tolist()
        shared[Shared.GUESSED_CAPACITY_SD] = (high - low) / (NORMAL_95 * (high + low))
        self._note_learned()

    @property
    def _names(self) -> list[str]:
        return state_names(self.model)

    def _note_learned(self) -> None:
        """A model that was learned from a battery has been seen over the range that it states."""
        shared, seen = self._belief.shared, self.model.spread and self.model.spread.learned_soc
        if seen:
            shared[Shared.LOWEST_SOC], shared[Shared.HIGHEST_SOC], shared[Shared.LEARNED] = *seen, 1.0

    def _keep(self, pool: Particles) -> None:
        thinning.thin(pool, self._belief.particles, 0.0, 0.5)
        summary.sum_up(self._circuit, self._statistics, self._belief)

    def run(self, inputs: Floats, outputs: Floats) -> None:
        running.run(self._circuit, self._statistics, self._belief, np.ascontiguousarray(inputs, float), outputs, False)

    def copy(self) -> "CircuitFilter":
        other = copy.copy(self)
        other._belief = copy.deepcopy(self._belief)
        return other

    def _close_window(self) -> None:
        no_rows = np.empty((0, len(Output)))
        running.run(self._circuit, self._statistics, self._belief, no_rows, no_rows, True)

    def _common_state(self) -> State:
        """The live arrays, but for the particles."""
        arrays = {name: getattr(self._belief, name) for name in Belief._fields[1:]}
        return arrays | {name: named(arrays[name], fields) for name, fields in _FIELDS.items()}

    def state(self) -> State:
        return self._common_state() | saving.pack(self._belief.particles, self._names) | {"ages": self._statistics.ages}

    def restore(self, state: State) -> None:
        """States and fields are found by name, and one that was not saved starts from its prior."""
        saved, kept, live = saving.unpack(state), self._belief.particles, self._common_state()
        if "summary" not in state:
            self._take_over(state, saved, None)
            return
        if len(saved.weights) > len(kept.weights):
            raise PacktwinError("the saved particles do not fit this filter.")
        first = kept if saved.names == self._names else self._first()
        pool = saved.as_particles(self._names, first)
        for name, array in live.items():
            take(name, array, state.get(name))
        kept.weights[:] = 0.0
        for array, values in zip(kept, pool, strict=True):
            array[: len(values)] = values
        if state["summary"].dtype != live["summary"].dtype:
            summary.sum_up(self._circuit, self._statistics, self._belief)

    def inherit(self, state: State, capacity_ratio: float) -> None:
        self._take_over(state, saving.unpack(state), capacity_ratio)

    def _first(self) -> Particles:
        """One particle that knows nothing."""
        first = no_particles(self.model, 1)
        thinning.thin(first_particles(self.model, self._statistics, None), first, math.inf, 0.5)
        return first

    def _take_over(self, old: State, saved: saving.Saved, capacity_ratio: float | None) -> None:
        """Go on from the particles of a filter with another model, or without a ratio, of an earlier kind of filter."""
        self._start(self.model, None, self._belief.stream)
        belief, live, first = self._belief, self._common_state(), self._first()
        shared, fresh = belief.shared, belief.shared.copy()
        same_branches = "memory" in old and old["memory"].shape == belief.memory.shape
        for name in ("shared", "window", "stream", *(("memory",) if same_branches else ())):
            if name in old:
                take(name, live[name], old[name])
        pool, own = saved.as_particles(self._names, first), [*_OF_THE_MODEL]
        if "ages" in old:  # another model has other ages, so they are weighed now
            pool = ages.posterior(self._statistics._replace(ages=saving.checked_ages(old["ages"])), pool)
        for mean in pool.means if capacity_ratio is not None else ():  # and the curve that shows the owner's full goes
            mean[FULL] = summary.owners_ends(self._statistics, shared, mean)[2]
            frame.rescale(self._statistics, mean)
        inheriting.count_in(pool, belief.window[Window.CHARGE])
        if capacity_ratio is not None and not inheriting.change_model(
            pool, first, self.model, capacity_ratio, same_branches=same_branches, of_family=saved.of_family
        ):
            own += Shared.GUESSED_CAPACITY_SD, Shared.INFORMED
        shared[own], belief.window[:] = fresh[own], 0.0
        self._keep(pool)
        if shared[Shared.STARTED] and self._statistics.has_curve:
            for p in range(thinning.alive(belief.particles)):
                frame.anchor(self._statistics, belief.particles.means[p], belief.particles.covariances[p])

    def set_particles(self, particles: int) -> None:
        old, self.particles = self._belief.particles, particles
        self._belief = self._belief._replace(particles=no_particles(self.model, min(particles, _MOST_ROOM)))
        self._keep(old)

    def adopt(self, model: Model) -> None:
        self._close_window()
        saved, ratio = self.state(), model.capacity_ah / self.model.capacity_ah
        self._start(model, None, self._belief.stream)
        self.inherit(saved, ratio)

    def set_soc(self, soc: float, deviation: float) -> None:
        """Forget the SoC, and take this one. All else that was learned is kept.

        Where the voltage gives the place on the curve, a SoC that was possible moves the ends, and so lasts. Any other
        sets the count, and the voltage may yet prove it wrong.

        Args:
            soc: From 0 to 1.
            deviation: Its standard deviation, on the same scale.
        """
        self._close_window()
        pool, shared = ends.told(self._statistics, self._belief, soc, deviation), self._belief.shared
        shared[Shared.GAP_S] = shared[Shared.GAP_SD] = shared[Shared.FOLLOWS_ON] = 0.0
        shared[Shared.FULL_SEEN] = max(shared[Shared.FULL_SEEN], soc >= FULL_SOC)
        shared[Shared.TOLD], shared[Shared.STRANDED] = 1.0, 0.0
        self._keep(pool)

    def turn_back(self, seconds: float) -> None:
        """Go back so far in the battery's life, where only its traits are known."""
        self._cross(max(seconds, lessons.LEAST_BACK_S))
        self._keep(lessons.unplaced(self._belief, self._first()))

    def learn_from(self, pupil: "CircuitFilter", seconds: float) -> None:
        """Keep the present, and take the traits of a copy that has been through past samples, which ended so long ago.

        Raises PacktwinError, and keeps its own, if they have measured the capacity and the pupil is of no help.
        """
        pupil._cross(seconds)
        lessons.check_helps(self._belief, pupil._belief)
        self._close_window()
        soc = self._belief.summary[Summary.SOC]
        self._keep(lessons.grafted(self._belief, pupil._belief))
        lessons.shift(self._belief, soc - self._belief.summary[Summary.SOC])
        summary.sum_up(self._circuit, self._statistics, self._belief)

    def _cross(self, seconds: float) -> None:
        self.run(np.array([[seconds, math.nan, math.nan, math.nan]]), np.empty((1, len(Output))))

    def note_ends(self, full: bool, empty: bool) -> None:
        """Take another record's word that the battery has been full, and that it has been empty."""
        shared, seen = self._belief.shared, [Shared.FULL_SEEN, Shared.EMPTY_SEEN]
        if full and empty and not shared[seen].all():
            shared[Shared.GUESSED_CAPACITY_SD] = max(shared[Shared.GUESSED_CAPACITY_SD], MEASURED_GUESS_SD)
        shared[seen] = np.maximum(shared[seen], (full, empty))

    def progress(self) -> tuple[float, bool, bool]:
        """The share of the SoC over which the curve has been learned, and whether full and empty have been seen."""
        shared = self._belief.shared.tolist()
        share = shared[Shared.LEARNED] * (shared[Shared.HIGHEST_SOC] - shared[Shared.LOWEST_SOC])
        return max(0.0, share), shared[Shared.FULL_SEEN] > 0.0, shared[Shared.EMPTY_SEEN] > 0.0

    def true_reading(self, c_rate: float) -> tuple[float, float]:
        """The C-rate that a reading stands for, and how much a cell's voltage scatters from sample to sample."""
        summary = self._belief.summary
        flowing = summary[Summary.SIGN] * (c_rate - summary[Summary.OFFSET]) if c_rate else 0.0
        return float(flowing), math.sqrt(0.5 * max(self._belief.shared[Shared.SCATTER_V2], 0.0))

    def resistance_ohm(self) -> float | None:
        return pulse_ohm(self._model_ohm, self._belief.particles)

    def _posterior(self) -> Belief:
        return self._belief._replace(particles=ages.posterior(self._statistics, self._belief.particles))

    def own_model(self) -> CircuitModel:
        """The model as it has been learned so far."""
        is_learned = self._belief.shared[Shared.LEARNED] and self._statistics.learns
        return learned.own_model(self.model, self._posterior()) if is_learned else self.model

    def draw_states(self, count: int, random: np.random.Generator) -> list[BatteryState]:
        """Of the mean stage."""
        return [*learned.draw_states(self.model, self._statistics, self._posterior(), self.own_model(), count, random)]
