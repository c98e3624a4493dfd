"""The circuit filter's class: its start, its saved state, and a change of model."""

from typing import NamedTuple

import numpy as np

from estimator.filters.base import Filter
from estimator.filters.belief import UNSEEN_C_RATE
from estimator.filters.circuit import gaps, gaussians, population, running
from estimator.filters.circuit.gaussians import Gaussians, at
from estimator.filters.circuit.prediction import predict
from estimator.filters.circuit.prior import (
    NO_COUNT,
    Prior,
    first_particles,
    reset_polarisation,
    state_names,
    statistics_of,
)
from estimator.filters.circuit.state import (
    COUNTED_SOC,
    DRAIN,
    FADE,
    FIRST_KNOT,
    GROWTH,
    HYSTERESIS_ERROR,
    KNEE,
    LOAD,
    OFFSET,
    SOC,
    STATE_NAMES,
    SURGE,
    Belief,
    Charger,
    Shared,
    Window,
)
from estimator.filters.resampling import systematic
from estimator.records import State, as_numbers, labels, named, names_in, packed_row, take, take_gaussians
from twin.arrays import Floats
from twin.errors import PacktwinError
from twin.kernels import draws
from twin.models import equations
from twin.models.circuit import CircuitModel
from twin.models.equations import ROOM_C
from twin.models.model import Model
from twin.models.regimes import stationary

_UNMEASURED_K = 12.0  # the standard deviation of a temperature that is not measured
# The states that outlast a change of model, and the arrays that do so only if the branches are the same.
_OF_THE_BATTERY = {STATE_NAMES[state] for state in (SOC, OFFSET, DRAIN, FADE, LOAD, SURGE, HYSTERESIS_ERROR)}
_OF_THE_CIRCUIT = ("memory", "window_terms", "last_terms")
_PLAUSIBLE_HEALTH = (0.5, 1.25)  # outside this, an inherited capacity is taken for the old model's error
_OFFSET_MARGIN = 2.0  # on the deviation of the labels' offset: they take it for constant, and it is not
_LEAST_OFFSET_SD = 1e-4  # C-rate, so that the offset can still be learned after a long history
_KNOWN_START_SD = 0.01  # a SoC that is given more surely than this may start a measurement of the capacity
_FOREIGN_SD = ((SOC, 0.1), (OFFSET, 0.002), (FADE, 0.07))  # what another cell's model may have got wrong


class Correction(NamedTuple):
    """What the labels behind a learned model say of the battery now."""

    soc: float  # to be added, on the scale from 0 to 1
    soc_sd: float  # of its place on the learned curve
    fade: float  # a factor on the state FADE
    offset: float  # what the current sensor reads too high, as a C-rate
    offset_sd: float
    pivot: float  # the labels may all be off by `level_sd` here, and by `scale_sd` of the way from here
    level_sd: float
    scale_sd: float
    anchored: bool  # whether they go back to a full battery


class CircuitFilter(Filter):
    """Estimates the SoC with the current offset, the capacity, the resistance and the first polarisation.

    With a family it also estimates how the battery's curve differs from the family's.
    """

    kinds = ("circuit",)
    default_particles = 48
    fewest_particles = 24
    corrects_each_sample = False

    def __init__(
        self, model: Model, *, initial_soc: float | None, particles: int, seed: int, prior: Prior | None = None
    ) -> None:
        """Start a filter.

        Args:
            model: A circuit model, or a family with its size.
            initial_soc: From 0 to 1, or None if it is not known.
            particles: How many to keep.
            seed: Of their random draws.
            prior: In place of the one that suits the model.
        """
        super().__init__(model, initial_soc=initial_soc, particles=particles, seed=seed)
        self._prior = prior
        self._start(model, initial_soc, draws.stream(seed))

    @classmethod
    def usual_particles(cls, model: Model) -> int:
        """A family has half the hypotheses, and four times the numbers in each."""
        return cls.fewest_particles if isinstance(model, CircuitModel) and model.spread else cls.default_particles

    def _start(self, model: Model, initial_soc: float | None, stream: np.ndarray) -> None:
        assert isinstance(model, CircuitModel)
        self.model, self._circuit, self._names = model, model.circuit, state_names(model)
        self._statistics = statistics_of(model, self._prior)
        regimes, terms = np.empty(self.particles, np.int64), self._circuit.tables.shape[2]
        systematic(stationary(model.transition), 0.5, regimes)
        self._belief = Belief(
            *first_particles(model, self._statistics, initial_soc, self.particles),
            regimes,
            used_gaps=np.zeros(self.particles),
            memory=np.zeros(equations.memory_size(self._circuit)),
            window=np.zeros(len(Window)),
            window_terms=np.zeros(terms),
            last_terms=np.zeros(terms),
            shared=np.zeros(len(Shared)),
            charger=np.zeros(len(Charger)),
            stream=stream,
        )
        shared, (coldest_c, warmest_c) = self._belief.shared, self._statistics.temperature_range_c
        shared[Shared.HYSTERESIS_REACH], shared[Shared.UNSEEN_S] = 1.0, self._statistics.load_s
        shared[Shared.MEAN_SQUARE_C_RATE], shared[Shared.COUNTED_S] = UNSEEN_C_RATE**2, gaps.FIRST_COUNTED_S
        shared[Shared.FINEST_C_RATE] = 1.0
        shared[Shared.TEMPERATURE_C] = min(max(ROOM_C, coldest_c), warmest_c)
        if model.temperature_range_c is not None:
            shared[Shared.TEMPERATURE_DOUBT_K] = _UNMEASURED_K
        self._belief.charger[Charger.END_SOC] = 0.5 if initial_soc is None else initial_soc
        population.sum_up(self._statistics, self._belief)

    def run(self, inputs: Floats, outputs: Floats) -> None:
        running.run(self._circuit, self._statistics, self._belief, np.ascontiguousarray(inputs, float), outputs, False)

    def _close_window(self) -> None:
        no_rows = np.empty((0, 0))
        running.run(self._circuit, self._statistics, self._belief, no_rows, no_rows, True)

    def state(self) -> State:
        state: State = self._belief._asdict() | self._belief.gaussians._asdict() | {"states": labels(self._names)}
        del state["gaussians"]
        for name, fields in (("window", Window), ("shared", Shared), ("charger", Charger)):
            state[name] = named(state[name], fields)
        return state

    def restore(self, state: State) -> None:
        self._take(state, names_in(state.get("states")))
        regimes = self._belief.regimes
        if ((regimes < 0) | (regimes >= self.model.regimes)).any():
            raise PacktwinError("the saved particles do not fit this filter.")
        if state["shared"].dtype != self.state()["shared"].dtype:  # it may lack a part of the summary
            population.sum_up(self._statistics, self._belief)

    def _take(self, state: State, saved_names: list[str]) -> None:
        if not all(np.isfinite(as_numbers(array)).all() for array in state.values()):
            raise PacktwinError("the saved particles are damaged.")
        if not {"means", "covariances", "weights", "shared"} <= state.keys() or "soc" not in saved_names:
            raise PacktwinError("the saved particles do not fit this filter.")
        take_gaussians(self._belief.gaussians, self._names, (state["means"], state["covariances"]), saved_names)
        for name, array in self.state().items():
            if name in state and name not in (*Gaussians._fields, "states"):
                take(name, array, state[name])
        if (self._belief.weights < 0).any() or not self._belief.weights.sum() > 0:
            raise PacktwinError("the saved particles do not fit this filter.")

    def inherit(self, state: State, capacity_ratio: float) -> None:
        live, saved_names = self.state(), names_in(state.get("states"))
        same_branches = all(name in state and state[name].shape == live[name].shape for name in _OF_THE_CIRCUIT)
        left_out = ("regimes", "charger", *(() if same_branches else _OF_THE_CIRCUIT))
        kept = {name: array for name, array in state.items() if name not in left_out}
        first = Gaussians(*(array[:, 0].copy() for array in self._belief.gaussians))
        self._take(kept, [name if name in _OF_THE_BATTERY else f"old_{name}" for name in saved_names])
        belief, statistics = self._belief, self._statistics
        predict(self._circuit, statistics, belief)  # the charge in the open window is in the old model's units
        belief.window[:] = belief.window_terms[:] = 0.0
        for c_rate in (OFFSET, DRAIN):
            gaussians.evolve(belief.gaussians, c_rate, 1.0 / capacity_ratio, 0.0)
        gaussians.evolve(belief.gaussians, FADE, capacity_ratio, 0.0)
        of_family = len(self._names) > FIRST_KNOT
        if of_family and len(saved_names) <= FIRST_KNOT:
            for unknown, deviation in _FOREIGN_SD:
                gaussians.evolve(belief.gaussians, unknown, 1.0, deviation**2)
        health = 1.0 / max(belief.weights @ belief.gaussians.means[FADE], 1e-9)
        fade_variance = max(first.covariances[at(FADE, FADE)], statistics.prior.aged_fade_sd**2)
        for particle in range(self.particles):
            if not _PLAUSIBLE_HEALTH[0] <= health <= _PLAUSIBLE_HEALTH[1]:
                gaussians.reset(belief.gaussians, particle, FADE, first.means[FADE], fade_variance)
            if not of_family:
                gaussians.reset(belief.gaussians, particle, GROWTH, 1.0, statistics.prior.aged_growth_sd**2)
            if not same_branches:
                reset_polarisation(statistics, belief.gaussians, particle, False)
        if not same_branches:
            belief.shared[Shared.AGE_S] = belief.shared[Shared.CHARGE] = 0.0
        population.sum_up(statistics, belief)

    def set_particles(self, particles: int) -> None:
        old = self._belief
        self._belief = old._replace(
            gaussians=Gaussians(*(np.empty((len(array), particles), array.dtype) for array in old.gaussians)),
            weights=np.empty(particles),
            regimes=np.empty(particles, np.int64),
            used_gaps=np.empty(particles),
        )
        population.resample(self._statistics, old, self._belief)
        self.particles = particles

    def adopt(self, model: Model) -> None:
        self._close_window()
        state, ratio = self.state(), model.capacity_ah / self.model.capacity_ah
        self._start(model, None, self._belief.stream)
        self.inherit(state, ratio)

    def set_soc(self, soc: float, deviation: float) -> None:
        """Forget the SoC, and take this one. All else that was learned is kept.

        Args:
            soc: From 0 to 1.
            deviation: Its standard deviation, on the same scale.
        """
        self._close_window()
        belief = self._belief
        self._reset(SOC, soc, deviation**2)
        if len(self._names) > COUNTED_SOC:  # the capacity is not to be measured from a guess
            self._reset(COUNTED_SOC, soc, deviation**2 if deviation < _KNOWN_START_SD else NO_COUNT)
        belief.shared[Shared.SLEW], belief.charger[Charger.END_SOC], belief.charger[Charger.END_SD] = 0.0, soc, 0.0
        population.sum_up(self._statistics, belief)

    def set_capacity(self, capacity: float, deviation: float, offset: float) -> None:
        """Before the first sample, take over what an earlier filter had learned.

        Args:
            capacity: The battery's, over the model's.
            deviation: Its standard deviation, as a share of it.
            offset: What the current sensor reads too high, as a C-rate.
        """
        self._reset(FADE, 1.0 / capacity, (deviation / capacity) ** 2)
        self._belief.gaussians.means[OFFSET] = offset
        population.sum_up(self._statistics, self._belief)

    def _reset(self, state: int, mean: float, variance: float) -> None:
        for particle in range(self.particles):
            gaussians.reset(self._belief.gaussians, particle, state, float(mean), float(variance))

    def relearn(self, model: CircuitModel, correction: Correction) -> None:
        """Go on with a model that was learned from this battery, in place of its family or an earlier such model.

        The learned curve is as wrong as the labels were, and so is the SoC. Tying both to one error of the level
        and to the capacity's keeps the voltage from seeming to confirm them.

        Args:
            model: The learned one. It has the branches and knots of the model in use.
            correction: What its labels say of the battery now.
        """
        self._close_window()
        old, spread = self._belief, model.spread
        assert spread
        self._start(model, None, old.stream)
        new, shared, lower = self._belief.gaussians, old.shared, np.tril_indices(len(self._names))
        kept = [DRAIN, FADE, LOAD, SURGE, HYSTERESIS_ERROR, KNEE, *([] if correction.anchored else [COUNTED_SOC])]
        tied = [SOC, *([COUNTED_SOC] if correction.anchored else [])]
        shifts = FIRST_KNOT + np.arange(len(spread.shift_soc))
        soc, fade = min(max(shared[Shared.SOC] + correction.soc, 0.0), 1.0), shared[Shared.FADE]
        from_pivot = spread.shift_soc - correction.pivot

        of_old, of_level = np.zeros((len(self._names),) * 2), np.zeros(len(self._names))
        of_old[kept, kept], of_old[FADE, FADE] = 1.0, correction.fade
        of_old[tied, FADE], of_old[shifts, FADE] = (soc - correction.pivot) / fade, -from_pivot / fade
        of_level[tied], of_level[shifts] = correction.level_sd, -correction.level_sd
        whole = packed_row(*np.indices(of_old.shape))  # turns packed covariances into [state, state, particle]
        fresh = new.covariances[whole, 0]
        fresh[np.ix_(shifts, shifts)] -= correction.level_sd**2 + correction.scale_sd**2 * np.outer(
            from_pivot, from_pivot
        )
        fresh[kept + tied] = fresh[:, kept + tied] = 0.0
        fresh[tied, tied] = correction.soc_sd**2
        fresh[OFFSET, OFFSET] = max(_OFFSET_MARGIN * correction.offset_sd, _LEAST_OFFSET_SD) ** 2
        covariances = np.einsum("ij,jkp,lk->ilp", of_old, old.gaussians.covariances[whole], of_old, optimize=True)
        new.covariances[:] = (covariances + (fresh + np.outer(of_level, of_level))[..., None])[lower]
        new.means[kept], new.means[tied], new.means[OFFSET] = old.gaussians.means[kept], soc, correction.offset
        new.means[FADE] *= correction.fade

        self._belief, shown = old._replace(gaussians=new), shared[Shared.SOC] + shared[Shared.SLEW]
        population.sum_up(self._statistics, self._belief)
        shared[Shared.SLEW] = shown - soc
