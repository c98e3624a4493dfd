"""The circuit filter's class: its start, its saved state, and a change of model."""

import copy
import math

import numpy as np

from estimator.filters.base import Filter, Output
from estimator.filters.belief import UNSEEN_C_RATE
from estimator.filters.circuit import frame, gaussian, learned, running, saving, state, summary, thinning
from estimator.filters.circuit.first import first_particles, no_particles
from estimator.filters.circuit.prior import Prior, state_names, statistics_of
from estimator.filters.circuit.state import STATE_NAMES, Belief, Mark, Particles, Shared, Summary, Window
from estimator.filters.mixture import NORMAL_95
from estimator.records import State, named, names_in, take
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
# The states that outlast a change of model, and those that do so only if its branches are the same.
_OF_THE_BATTERY = (state.PLACE, state.OFFSET, state.DRAIN, state.CAPACITY, state.LIMIT, state.HYSTERESIS)
_OF_THE_CIRCUIT = tuple(range(state.FIRST_BRANCH, state.FIRST_TRAIT))
_PLAUSIBLE_HEALTH = (0.5, 1.25)  # outside this, an inherited capacity is taken for the old model's error
_FOREIGN_SD = ((state.PLACE, 0.1), (state.OFFSET, 0.002), (state.CAPACITY, 0.07))  # what another cell's model got wrong
_REFITTED_RESISTANCE_SD = 0.13


class CircuitFilter(Filter):
    """Estimates the SoC with the sensor's offset, the capacity and the resistance.

    With a family, and if it may `learn`, it also estimates how the battery's curve differs from the family's.
    """

    kinds = ("circuit",)
    default_particles = 9
    fewest_particles = 6
    corrects_each_sample = False
    explains_faults = True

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
        self._circuit, self._names = model.circuit, state_names(model)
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
        self._keep(first_particles(model, statistics.prior, initial_soc))
        low, high = belief.summary[[Summary.CAPACITY_LOW, Summary.CAPACITY_HIGH]].tolist()
        shared[Shared.GUESSED_CAPACITY_SD] = (high - low) / (NORMAL_95 * (high + low))
        self._note_learned()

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
        return self._common_state() | saving.pack(self._belief.particles, self._names)

    def restore(self, state: State) -> None:
        saved, kept = saving.unpack(state), self._belief.particles
        count = len(saved.weights)
        if saved.marks is None or saved.names != self._names:
            self._carry_over(state, saved, 1.0, same_model=True)
            return
        if count > len(kept.weights) or saved.marks.shape[1] != kept.marks.shape[1] or not saved.weights.all():
            raise PacktwinError("the saved particles do not fit this filter.")
        for name, array in self._common_state().items():
            take(name, array, state.get(name))
        kept.weights[:] = 0.0
        for array, values in zip(kept, (saved.weights, saved.means, saved.covariances, saved.marks), strict=True):
            array[:count] = values

    def inherit(self, state: State, capacity_ratio: float) -> None:
        self._carry_over(state, saving.unpack(state), capacity_ratio, same_model=False)

    def _carry_over(self, old: State, saved: saving.Saved, capacity_ratio: float, same_model: bool) -> None:
        """Take what another filter knew of the battery itself. Its curve, and all else, start from this model."""
        self._start(self.model, None, self._belief.stream)
        belief, live, of_family = self._belief, self._common_state(), self.model.spread is not None
        shared, before = belief.shared, belief.shared.copy()
        same_branches = "memory" in old and old["memory"].shape == belief.memory.shape
        for name in ("shared", "window", "stream", *(("memory",) if same_branches else ())):
            if name in old:
                take(name, live[name], old[name])
        seen = [Shared.LOWEST_SOC, Shared.HIGHEST_SOC, Shared.LEARNED, Shared.GUESSED_CAPACITY_SD]
        charge, shared[seen], belief.window[:] = belief.window[Window.CHARGE], before[seen], 0.0

        carried = [*_OF_THE_BATTERY, *(_OF_THE_CIRCUIT if same_branches else ()), *[state.RESISTANCE] * same_model]
        carried = [index for index in carried if STATE_NAMES[index] in saved.names]
        places, pool = [saved.names.index(STATE_NAMES[index]) for index in carried], self._pool_for(saved)
        capacities = np.exp(saved.means[:, saved.names.index("capacity")].clip(-5.0, 5.0))
        health = np.average(capacities, weights=saved.weights) / capacity_ratio
        for p, (mean, covariance) in enumerate(zip(pool.means, pool.covariances, strict=True)):
            guess = mean[state.CAPACITY], covariance[state.CAPACITY, state.CAPACITY]
            known = saved.covariances[p]
            if saved.names[: len(STATE_NAMES)] == STATE_NAMES:
                known = learned.on_soc_axis(saved.means[p], known, np.zeros(0))
            covariance[carried] = covariance[:, carried] = 0.0
            mean[carried], covariance[np.ix_(carried, carried)] = saved.means[p, places], known[np.ix_(places, places)]
            mean[state.PLACE] += charge * math.exp(-min(max(mean[state.CAPACITY], -2.0), 2.0))
            mean[state.CAPACITY] -= math.log(capacity_ratio)
            for c_rate in (state.OFFSET, state.DRAIN):
                gaussian.relax(mean, covariance, c_rate, 1.0 / capacity_ratio, 0.0)
            if of_family and not any(name.startswith("shift_") for name in names_in(old.get("states"))):
                for index, deviation in _FOREIGN_SD:
                    covariance[index, index] += deviation**2
            if not same_model and not of_family:
                gaussian.reset(mean, covariance, state.RESISTANCE, 0.0, _REFITTED_RESISTANCE_SD**2)
            if not same_model and not _PLAUSIBLE_HEALTH[0] <= health <= _PLAUSIBLE_HEALTH[1]:
                gaussian.reset(mean, covariance, state.CAPACITY, *guess)
        self._keep(pool)
        if saved.marks is None:
            shared[Shared.STARTED] = belief.summary[Summary.BELOW] + belief.summary[Summary.ABOVE] < 0.8
        self._anchor()

    def _pool_for(self, saved: saving.Saved) -> Particles:
        """For each saved particle, one with its weight and its marks that knows nothing."""
        pool, (mean, covariance) = (
            no_particles(self.model, len(saved.weights)),
            learned.merged(self.model, self._belief),
        )
        pool.weights[:], pool.means[:], pool.covariances[:] = saved.weights.clip(1e-100), mean, covariance
        pool.marks[:] = self._belief.particles.marks[0]
        if saved.marks is not None and saved.marks.shape[1] > Mark.REGIMES:
            pool.marks[:, : Mark.REGIMES] = saved.marks[:, : Mark.REGIMES]
        return pool

    def _anchor(self) -> None:
        particles = self._belief.particles
        if self._belief.shared[Shared.STARTED] and self._statistics.learns_curve:
            for p in range(thinning.alive(particles)):
                frame.anchor(self._statistics, particles.means[p], particles.covariances[p])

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

        Where the voltage gives the place on the curve, it is the ends that were wrong, and not the count.

        Args:
            soc: From 0 to 1.
            deviation: Its standard deviation, on the same scale.
        """
        self._close_window()
        statistics, particles, shared = self._statistics, self._belief.particles, self._belief.shared
        moves_ends = statistics.learns_curve and not statistics.steep_at_full
        moves_ends &= shared[Shared.STARTED] > 0.0 and not shared[Shared.GAP_S]
        for p in range(thinning.alive(particles)):
            (frame.move_ends if moves_ends else frame.put)(particles.means[p], particles.covariances[p], soc, deviation)
            frame.rescale(statistics, particles.means[p], math.inf)
        shared[Shared.GAP_S] = shared[Shared.GAP_SD] = 0.0
        shared[Shared.FULL_SEEN] = max(shared[Shared.FULL_SEEN], soc >= summary.FULL_SOC)
        summary.sum_up(self._circuit, statistics, self._belief)

    def note_ends(self, full: bool, empty: bool) -> None:
        """Take another record's word that the battery has been full, and that it has been empty."""
        shared, ends = self._belief.shared, [Shared.FULL_SEEN, Shared.EMPTY_SEEN]
        shared[ends] = np.maximum(shared[ends], (full, empty))

    def progress(self) -> tuple[float, bool, bool]:
        """The share of the SoC over which the curve has been learned, and whether full and empty have been seen."""
        shared = self._belief.shared.tolist()
        share = shared[Shared.LEARNED] * (shared[Shared.HIGHEST_SOC] - shared[Shared.LOWEST_SOC])
        return max(share, 0.0), shared[Shared.FULL_SEEN] > 0.0, shared[Shared.EMPTY_SEEN] > 0.0

    def own_model(self) -> CircuitModel:
        """The model as it has been learned so far."""
        is_learned = self._belief.shared[Shared.LEARNED] and self._statistics.learns_curve
        return learned.own_model(self.model, self._belief) if is_learned else self.model

    def draw_states(self, count: int, random: np.random.Generator) -> list[BatteryState]:
        """Of the mean stage."""
        return [*learned.draw_states(self.model, self._belief, self.own_model(), count, random)]
