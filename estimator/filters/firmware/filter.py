"""`--filter firmware`: the exported C, as a filter. It has the default target's budget, and sees one cell."""

import math

import numpy as np

from estimator.filters.base import Filter, Input, Output
from estimator.filters.belief import report
from estimator.filters.firmware.budget import plan
from estimator.filters.firmware.hosting import Gauge, Result
from estimator.filters.firmware.parameters import (
    FEWEST_PARTICLES,
    MOST_PARTICLES,
    Parameters,
    parameters_of,
    variant_of,
)
from estimator.filters.firmware.targets import DEFAULT_TARGET
from estimator.filters.mixture import NORMAL_95
from estimator.records import State
from estimator.results import CURVE, RATED
from twin.arrays import Floats
from twin.errors import PacktwinError
from twin.models.model import Model

_TOLD_SD = 0.003
_INFORMED = 0.7  # the capacity counts as measured once its deviation is this share of the first
_OWN_COLUMNS = [Output[column.name] for column in Result]


class FirmwareFilter(Filter):
    """It has room for 3 to 12 particles, and takes the nearest of those for any other number."""

    kinds = ("circuit", "linear")
    default_particles = 12
    fewest_particles = 6
    corrects_each_sample = False
    takes_soc = True

    def __init__(self, model: Model, *, initial_soc: float | None, particles: int, seed: int) -> None:
        super().__init__(model, initial_soc=initial_soc, particles=particles, seed=seed)
        self._seed, self._neutral = seed, np.empty((1, len(Output)))
        report(self._neutral, 0, 0.0, 0.0)
        self._gauge = Gauge(variant_of(model), self._parameters(), seed)
        if initial_soc is not None:
            self._gauge.set_soc(initial_soc, _TOLD_SD)

    @classmethod
    def usual_particles(cls, model: Model) -> int:
        return plan(model, DEFAULT_TARGET).particles

    def run(self, inputs: Floats, outputs: Floats) -> None:
        with np.errstate(over="ignore"):
            samples = inputs[:, : Input.STUCK] * (1.0, self.model.capacity_ah, self.model.series, 1.0)
            results = self._gauge.run(samples.astype(np.float32))
        outputs[:] = self._neutral
        outputs[:, _OWN_COLUMNS] = results
        unmeasured = np.isnan(inputs[:, Input.C_RATE] + inputs[:, Input.VOLTAGE_V])
        outputs[unmeasured, Output.RESIDUAL_V] = math.nan
        tables = self._gauge.parameters.tables
        informed = results[:, Result.CAPACITY_SD] < _INFORMED * tables["deviations"][1] / tables["means"][1]
        outputs[:, Output.CAPACITY_SOURCE] = np.where(informed, CURVE, RATED)

    def set_soc(self, soc: float, deviation: float) -> None:
        self._gauge.set_soc(soc, min(deviation, 1.0))

    def state(self) -> State:
        return {"saved": self._gauge.save(), "interval": self._interval()}

    def restore(self, state: State) -> None:
        saved = state.get("saved")
        if saved is None or saved.dtype != np.uint8 or not self._gauge.restore(saved):
            raise PacktwinError("the saved firmware is damaged, or does not fit this filter.")

    def inherit(self, state: State, capacity_ratio: float) -> None:
        interval = state.get("interval", np.zeros(0))
        if interval.shape != (3,) or not 0.0 <= interval[1] <= interval[0] <= interval[2] <= 1.0:
            raise PacktwinError("the saved firmware is damaged.")
        self._start_from(interval)

    def set_particles(self, particles: int) -> None:
        self.particles = particles
        self._gauge.use(self._parameters())

    def adopt(self, model: Model) -> None:
        """As in a BMS that is flashed anew, only the SoC and its interval outlive a change of model."""
        earlier, self.model = self.model, model
        if model.fingerprint() != earlier.fingerprint():
            self._start_from(self._interval())

    def _interval(self) -> Floats:
        """The SoC and its bounds. A step without a time changes nothing else."""
        return self._gauge.run(np.full((1, Input.STUCK), np.nan, np.float32))[0, : Result.REGIME].astype(float)

    def _start_from(self, interval: Floats) -> None:
        soc, low, high = interval.tolist()
        self._gauge = Gauge(variant_of(self.model), self._parameters(), self._seed)
        beyond = self._gauge.parameters.tuning.least_reach
        self._gauge.set_soc(soc, max(0.5 * (high - low) - beyond, 0.0) / NORMAL_95)

    def _parameters(self) -> Parameters:
        room = min(max(self.particles, FEWEST_PARTICLES), MOST_PARTICLES)
        return parameters_of(self.model, room, plan(self.model, DEFAULT_TARGET).jobs_per_call)
