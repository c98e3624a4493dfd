"""The circuit filter's class: its start, its saved state, and a change of model."""

import numpy as np

from estimator.filters.base import Filter
from estimator.filters.belief import UNSEEN_C_RATE
from estimator.filters.circuit import running, summary, thinning
from estimator.filters.circuit.first import first_particles, no_particles
from estimator.filters.circuit.prior import Prior, state_names, statistics_of
from estimator.filters.circuit.state import Belief, Shared, Summary, Window
from estimator.filters.mixture import NORMAL_95
from twin.arrays import Floats
from twin.kernels import draws
from twin.models import equations
from twin.models.circuit import CircuitModel
from twin.models.equations import ROOM_C
from twin.models.model import Model

_UNMEASURED_K = 12.0  # the standard deviation of a temperature that is not measured


class CircuitFilter(Filter):
    kinds = ("circuit",)
    default_particles = 16
    fewest_particles = 8
    corrects_each_sample = False

    def __init__(self, model, *, initial_soc, particles, seed, prior=None, learn=True):
        super().__init__(model, initial_soc=initial_soc, particles=particles, seed=seed)
        self._prior, self._learn = prior, learn
        self._start(model, initial_soc, draws.stream(seed))

    def _start(self, model: Model, initial_soc: float | None, stream: np.ndarray) -> None:
        assert isinstance(model, CircuitModel)
        self.model, self._circuit, self._names = model, model.circuit, state_names(model)
        statistics = statistics_of(model, self._prior, self._learn)
        belief = self._belief = Belief(
            no_particles(model, self.particles),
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
        thinning.thin(first_particles(model, statistics.prior, initial_soc), belief.particles, 0.0, 0.5)
        summary.sum_up(self._circuit, statistics, belief)
        low, high = belief.summary[[Summary.CAPACITY_LOW, Summary.CAPACITY_HIGH]].tolist()
        self._statistics = statistics._replace(capacity_sd=(high - low) / (NORMAL_95 * (high + low)))

    def run(self, inputs: Floats, outputs: Floats) -> None:
        running.run(self._circuit, self._statistics, self._belief, np.ascontiguousarray(inputs, float), outputs, False)

    def state(self): ...
    def adopt(self, model): ...
