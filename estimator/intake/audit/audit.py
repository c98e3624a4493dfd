"""`Audit`: the arrays on which the intake runs the audit, and what the estimator asks of it between samples."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from estimator.derived.curves import curves_of
from estimator.derived.gauge import GAUGE_ROWS, GaugeColumn
from estimator.filters.belief import clip
from estimator.filters.circuit.gaussians import Gaussians, evolve, reset
from estimator.intake.audit.contest import SCALE_THROUGHPUT
from estimator.intake.audit.hypotheses import RECIPES, Recipe
from estimator.intake.audit.running import AFTER_GAP, NOT_YET, fallback_sd
from estimator.intake.audit.state import (
    AUDIT,
    BANK_ROWS,
    GAUSSIAN_ROWS,
    LEVEL,
    NO_WALL_V,
    SHIFT,
    SOC,
    STATES,
    Cause,
    Trait,
)
from estimator.intake.audit.verdict import Mode, mode_of
from estimator.records import State, as_numbers, take
from twin.arrays import Floats
from twin.errors import PacktwinError
from twin.models.circuit import CircuitModel
from twin.models.equations import ROOM_C
from twin.models.model import Model

_FAMILY_OFFSET, _FITTED_OFFSET = 0.005, 0.05  # the most that the filter learns in good time, as C-rates
_ONSET_MARGIN_S = 7200.0  # a fault may have begun this long before the time that the bank gives it
_CALM_GAIN = 2.5  # in log odds. While a fault's score has risen by more, a learned curve may have been fitted to it
_QUIET_THROUGHPUT = 2.0  # in capacities, since the resistance last jumped: the same holds until then
_OWN_CURVE_EVIDENCE = 0.7  # the weight of the voltage: the errors of a close fit have heavier tails than a family's
_TOP_OF_PLATEAU, _WALL_V = 85, 0.03  # a fitted curve that is flat ends in a wall, this far above that row
_KNEE_ROW = GAUGE_ROWS // 10  # below its voltage a cell may be on the knee
_NEW_GAUGE_MARGIN = 2.0  # on the change in the curve's error, which becomes an error of the SoC
_FIRST_CAPACITY_SD = 0.12  # as a share, when the filter had learned nothing before the fault
_NO_GAUGE: NDArray[Any] = np.zeros((GAUGE_ROWS, len(GaugeColumn)), np.float32)


class Audit:
    """One battery's audit. It needs an `adopt` before the first sample."""

    __slots__ = ("_bank", "_record", "arrays", "mode")

    def __init__(self) -> None:
        self._record = np.zeros(1, AUDIT)
        self._bank: NDArray[Any] = np.zeros((BANK_ROWS, len(RECIPES)), np.float32)
        self._record["temperature_c"] = self._record["window_c"] = ROOM_C
        self.arrays, self.mode = (self._record, self._bank, _NO_GAUGE), Mode.SOUND
        self.keep(None)

    @property
    def _gauge(self) -> Floats:
        return self.arrays[2]

    @property
    def _gaussians(self) -> Gaussians:
        return Gaussians(self._bank[:STATES], self._bank[STATES:GAUSSIAN_ROWS])

    @property
    def _traits(self) -> Floats:
        return self._bank[GAUSSIAN_ROWS:]

    def adopt(self, model: Model) -> None:
        """Go on with the gauge of this model."""
        record, old, gauge = self._record, self._gauge, curves_of(model).gauge
        if gauge is old:
            return
        self.arrays = record, self._bank, gauge
        if np.array_equal(gauge, old) and record["capacity_ah"][0] == model.capacity_ah:
            return
        circuit = model if isinstance(model, CircuitModel) else None
        ends = circuit.settled_ends if circuit else None
        record["capacity_ah"] = model.capacity_ah
        record["most_offset"] = _FAMILY_OFFSET if circuit and circuit.spread else _FITTED_OFFSET
        record["wall_v"] = ends.taper_v if ends and ends.wall else NO_WALL_V
        if circuit and ends is None and curves_of(model).is_flat:
            record["wall_v"] = gauge[_TOP_OF_PLATEAU, GaugeColumn.OCV_V] + _WALL_V
        record["knee_v"] = gauge[_KNEE_ROW, GaugeColumn.OCV_V]
        # A straight line is too far from any real curve for the voltage to contradict the count.
        record["evidence"] = circuit is not None and circuit.family != "other"
        if circuit and (circuit.spread is None or circuit.spread.learned_soc):
            record["evidence"] *= _OWN_CURVE_EVIDENCE
        if record["started"][0]:
            place = round(self.soc[0] * (len(gauge) - 1))
            gaussians, lost = self._gaussians, old[place, GaugeColumn.SHIFT_SD] - gauge[place, GaugeColumn.SHIFT_SD]
            evolve(gaussians, SOC, 1.0, (_NEW_GAUGE_MARGIN * lost) ** 2)
            evolve(gaussians, SHIFT, 0.0, 1.0)
            evolve(gaussians, LEVEL, 0.0, gauge[place, GaugeColumn.LEVEL_SD_V] ** 2)
            record["started"] = AFTER_GAP

    @property
    def has_gauge(self) -> bool:
        """Whether it has adopted a model."""
        return bool(self._record["capacity_ah"][0])

    @property
    def has_curve(self) -> bool:
        """Whether its gauge is near enough to the battery for the voltage to contradict the count."""
        return bool(self._record["evidence"][0])

    @property
    def elapsed_s(self) -> float:
        """The time that the samples so far have covered."""
        return float(self._record["elapsed_s"][0])

    @property
    def soc(self) -> tuple[float, float]:
        """The holder's SoC, and its standard deviation."""
        return clip(self._bank[SOC, 0] + self._record["moved"].item()), fallback_sd(self._bank, self._gauge)

    def set_soc(self, soc: float, deviation: float) -> None:
        """Give every hypothesis this SoC and standard deviation, both on the scale from 0 to 1."""
        for slot in range(len(RECIPES)):
            reset(self._gaussians, slot, SOC, soc - self._record["moved"].item(), deviation**2)
        evolve(self._gaussians, SHIFT, 0.0, 1.0)
        self._record["doubt"] = 0.0

    @property
    def knows_scale(self) -> bool:
        """Whether a scale that was wrong from the start would have shown by now, or another fault has."""
        throughput, verdict = self._record[["throughput", "verdict"]].item()
        return bool(throughput > SCALE_THROUGHPUT or verdict not in (Cause.NONE, Cause.SCALE))

    @property
    def trusts_refits(self) -> bool:
        """Whether a curve that has just been learned may become the gauge. One fitted to a fault would hide it."""
        if self._record["verdict"][0]:
            return self.knows_scale
        traits = self._traits
        gained = traits[Trait.SCORE] + RECIPES[:, Recipe.HANDICAP]
        calm = not (gained[traits[Trait.CAUSE] != Cause.NONE] > _CALM_GAIN).any()
        return bool(self.knows_scale and calm and self._record["quiet"][0] > _QUIET_THROUGHPUT)

    @property
    def suspect_from_s(self) -> float:
        """The elapsed time from which the readings are not to be learned from."""
        from_the_start = self._record["verdict"][0] == Cause.SCALE and not self.knows_scale
        return 0.0 if from_the_start else max(self._record["onset_s"].item() - _ONSET_MARGIN_S, 0.0)

    def start_again(self, spoilt_s: float) -> None:
        """Forget the SoC, as the last `spoilt_s` seconds were counted from readings that are now known to be wrong."""
        record = self._record
        record["onset_s"] = record["elapsed_s"] - spoilt_s
        for name in ("verdict", "flagged", "doubt", "activity", "usual_square"):
            record[name] = 0.0
        record["started"] = NOT_YET

    def keep(self, past: Floats | None) -> None:
        """Hold the filter's `Past` from before a fault. One from its first hours is only its prior."""
        kept = (1.0, _FIRST_CAPACITY_SD, 0.0) if past is None or past[0] < _ONSET_MARGIN_S else past[1:]
        self._record["capacity"], self._record["capacity_sd"], self._record["offset"] = kept

    @property
    def kept(self) -> tuple[float, float, float] | None:
        """The capacity, its relative deviation and the offset in C, if the next filter is to have them."""
        capacity, deviation, offset = (float(self._record[name][0]) for name in ("capacity", "capacity_sd", "offset"))
        return None if deviation == _FIRST_CAPACITY_SD else (capacity, deviation, offset)

    def settle(self) -> None:
        """Let the mode follow the verdict."""
        self._record["mode"] = self.mode = Mode(int(mode_of(self._record[0])))

    def state(self) -> State:
        """The live arrays."""
        return {"audit": self._record, "bank": self._bank, "gauge": self._gauge}

    def restore(self, state: State) -> None:
        """Go on from a `state`. Without an audit like this one in it, start afresh: the voltage soon places it."""
        live = self.state()
        if all(name in state and state[name].shape == array.shape for name, array in live.items()):
            if not all(np.isfinite(as_numbers(state[name])).all() for name in live):
                raise PacktwinError("the saved audit is damaged.")
            live["gauge"] = self._gauge.copy()  # it may be shared
            for name, array in live.items():
                take(name, array, state[name])
            if not np.array_equal(live["gauge"], self._gauge):
                self.arrays = self._record, self._bank, live["gauge"]
            causes = self._traits[Trait.CAUSE]
            if self._record["mode"][0] not in tuple(Mode) or not np.isin(causes, tuple(Cause)).all():
                raise PacktwinError("the saved audit is damaged.")
            self.mode = Mode(int(self._record["mode"][0]))
