"""A pack's series stages: their voltages are gathered sample by sample, and their filters updated every few seconds."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from estimator.derived.curves import curves_of
from estimator.events import Finding, Note
from estimator.filters.base import Input, Output
from estimator.filters.belief import clip
from estimator.intake.screening import Step, possible_voltages
from estimator.outlook.battery import ALL_USABLE, Usable
from estimator.records import Record, Records, State, labels, names_in, take, take_gaussians
from estimator.stages import readings
from estimator.stages.faults import announce, clear, findings, heed_taps, is_announced, review
from estimator.stages.filter import (
    NOISE_FLOOR_V,
    OFFSET,
    PACE,
    RESISTANCE_EXCESS,
    STATE_NAMES,
    STATES,
    correct,
    covariance_of,
    mean_stage,
    new_stages,
    predict,
    stage_soc,
    store,
    unpack,
)
from estimator.stages.typical import skew
from twin.arrays import Floats
from twin.errors import PacktwinError
from twin.kernels import inline, kernel
from twin.models.charge import soc_change
from twin.models.circuit import MAX_BRANCHES, CircuitModel
from twin.models.equations import RESISTANCE, Circuit, advance, decays, kinetic_drive, terms
from twin.models.model import Model

UPDATE_EVERY_S = 10.0  # the errors last longer than this, so more updates would only cost time
_SKEW_LASTS_S = 130.0  # outlasts one missed reading from a BMS that sends its cells once a minute
_FIRST_NOISE_V, _NOISE_GAIN = 0.002, 0.05  # the noise of a reading at first, and the weight of an update in it
# For a model fitted to a reference, such a one that is flat, one learned without a reference, and a family.
_MODEL_ERRORS = {
    "place_sd": (0.007, 0.007, 0.008, 0.017),  # how far the model may misplace a knee
    "slope_error": (0.0, 0.1, 0.15, 0.3),  # of the curve, as a share
    "curve_share": (0.25, 0.7, 0.7, 1.0),  # of the model's noise, the part that differs from stage to stage
    "idle_c_rate": (0.1, 0.003, 0.003, 0.003),  # at rest, the curve's error changes as it would at this current
    "rough_pace_sd": (0.0, 0.02, 1.0, 1.0),  # how well a plateau may show a stage's capacity
}
_SPIKE_V, _SPIKE_V_PER_S = 0.15, 0.005  # no stage moves further from the others, from one reading to the next
_SUSPECT_V = 0.005  # a reading that stands still while the others move this far is not used,
_STUCK_V, _STUCK_SAMPLES = 0.04, 10  # and is stuck once they have moved this far, in so many samples
_MOST_TERMS = RESISTANCE + 2 * (MAX_BRANCHES + 1)

PACK = np.dtype(
    [
        (name, "f8")
        for name in (
            "lowest_v",
            "highest_v",
            "lowest_soc",
            "is_flat",
            "passed",
            *_MODEL_ERRORS,
            "started",
            "soc",  # the mean stage's, and its other factors, as the filter last gave them
            "shift",
            "gain",
            "temperature_c",
            "updated_soc",  # at the last update
            "moved",  # by counted charge since then
            "since_update_s",
            "since_reading_s",
            "reading_v",  # the mean of the last readings
            "readings",  # and sums over the readings since the last update
            "sum_moved",
            "sum_residual_v",
            "noise_v2",
            "skew_v",  # the median stage's voltage less the mean, and its age
            "skew_age_s",
        )
    ]
    + [
        ("sum_factors", "f8", _MOST_TERMS),
        ("memory", "f8", 1 + 2 * MAX_BRANCHES),
        ("window", "f8", int(Usable.EXCESS)),  # the first columns of `Usable`,
        ("excess", "f8"),  # and the last
    ]
    + readings.FIELDS
)


class Stages:
    """The SoC and capacity of each of a model's series stages."""

    def __init__(self, model: Model) -> None:
        self._stages = new_stages(model.series)
        self._pack = np.zeros(1, PACK)
        self._pack["noise_v2"], self._pack["window"] = _FIRST_NOISE_V**2, ALL_USABLE[:, : Usable.EXCESS]
        self._taps = readings.new_taps(self._pack, model.series)
        self.adopt(model)

    def adopt(self, model: Model) -> None:
        """Go on with another model of the same battery."""
        # A plain tuple, which numba takes several times faster than a named one.
        self._circuit = tuple(curves_of(model).circuit)
        self._pack["lowest_v"], self._pack["highest_v"] = possible_voltages(model)
        self._pack["lowest_soc"], self._pack["is_flat"] = model.soc_range[0], curves_of(model).is_flat
        spread = model.spread if isinstance(model, CircuitModel) else None
        for name, (fitted, flat, learned, family) in _MODEL_ERRORS.items():
            if spread is None:
                self._pack[name] = flat if curves_of(model).is_flat else fitted
            else:
                self._pack[name] = learned if spread.learned_soc else family
        self._pack["sum_residual_v"] = 0.0
        self._pack["memory"] = self._pack["sum_factors"] = self._pack["readings"] = self._pack["sum_moved"] = 0.0
        self._stages["sum_v"] = self._stages["readings"] = 0.0

    def typify(self, cells_v: Floats, steps: Floats, rows: Floats, notes: Floats) -> Floats:
        """Turn the voltage in the filter's rows into the median stage's. Returns the readings that `track` may use.

        Args:
            cells_v: The stages' readings, [sample, stage]. It may have no rows.
            steps: The intake's `Step` for each sample.
            rows: The filter's rows of `Input` for those samples.
            notes: A row of `Note`s for each sample, into which faults of the readings are written.
        """
        vetted_v = np.array(cells_v, float, order="C")
        _typify(self._pack, self._taps, vetted_v, steps, rows, notes)
        return vetted_v

    def track(
        self,
        cells_v: Floats,
        steps: Floats,
        rows: Floats,
        outputs: Floats,
        notes: Floats,
        windows: Floats,
        socs: Floats,
    ) -> None:
        """Write each sample's `Usable`, and its stages' SoCs.

        Args:
            cells_v: What `typify` returned.
            steps: The intake's `Step` for each sample.
            rows: The filter's rows of `Input` for those samples.
            outputs: What the filter made of each row.
            notes: A row of `Note`s for each sample, into which faults are written.
            windows: Room for a row of `Usable` for each sample.
            socs: Room for [sample, stage], from 0 to 1. It may have no rows.
        """
        _track(self._pack, self._stages, self._circuit, cells_v, steps, rows, outputs, notes, windows, socs)

    @property
    def window(self) -> Floats:
        """The latest `Usable`, as one row."""
        return np.column_stack([self._pack["window"], self._pack["excess"]])

    def summary(self, mean_capacity_ah: float) -> dict[str, Any] | None:
        """Each stage's SoC and capacity and the weakest's number, or None until a cell voltage has been used.

        Args:
            mean_capacity_ah: The mean stage's, by the pack's filter.
        """
        if not self._pack["started"][0]:
            return None
        socs = np.empty(len(self._stages))
        _write_socs(self._pack, self._stages, socs)
        capacity_ah = mean_capacity_ah / (1.0 + self._stages["mean"][:, PACE].astype(float))
        weakest = int(self._pack["window"][0, Usable.WEAKEST_CELL]) or None
        return {"soc": socs.tolist(), "capacity_ah": capacity_ah.tolist(), "weakest_cell": weakest}

    def findings(self, elapsed_s: float) -> Iterator[Finding]:
        """The faults of the stages, and of their readings, that last."""
        yield from findings(self._stages)
        yield from readings.findings(self._pack[0], self._taps, self._stages["mended_v"], elapsed_s)

    def extremes(self) -> Floats:
        """The emptiest, the fullest and the most resistive stage, each as its offset, pace and excess resistance."""
        stages = self._stages["mean"][:, [OFFSET, PACE, RESISTANCE_EXCESS]].astype(float)
        stages[:, 0] += stages[:, 1] * self._pack["moved"][0]
        soc = self._pack["soc"][0]
        to_empty, to_full = (soc + stages[:, 0]) / (1 + stages[:, 1]), (1 - soc - stages[:, 0]) / (1 + stages[:, 1])
        chosen = {to_empty.argmin(), to_full.argmin(), stages[:, 2].argmax()} if self._pack["started"][0] else ()
        return stages[sorted(chosen)]

    def state(self) -> State:
        """The live arrays."""
        return {"pack": self._pack, "stages": self._stages, "taps": self._taps, "stage_states": labels(STATE_NAMES)}

    def restore(self, state: State) -> None:
        """Go on from a `state`. Raises PacktwinError if it is not that of so many stages."""
        stages, saved = self._stages, state["stages"]
        if not {"mean", "covariance"} <= set(saved.dtype.names or ()):
            raise PacktwinError("the saved stages do not fit.")
        gaussians = stages["mean"].T.copy(), stages["covariance"].T.copy()
        of_model = [*_MODEL_ERRORS, "lowest_soc", "is_flat"]
        errors = self._pack[of_model].copy()
        take("pack", self._pack, state.get("pack"))
        self._pack[of_model] = errors
        take("stages", stages, saved)
        take("taps", self._taps, state.get("taps", self._taps))
        saved_names = names_in(state.get("stage_states"))
        take_gaussians(gaussians, STATE_NAMES, (saved["mean"].T, saved["covariance"].T), saved_names)
        stages["mean"], stages["covariance"] = gaussians[0].T, gaussians[1].T


@kernel
def _typify(packs: Records, taps: Records, cells_v: Floats, steps: Floats, rows: Floats, notes: Floats) -> None:
    pack, row, work = packs[0], 0, np.empty((2, len(taps)))
    for n in range(len(steps)):
        while row < steps[n, Step.ROWS]:
            pack["skew_age_s"] += rows[row, Input.DT_S] if pack["skew_v"] else 0.0
            if pack["skew_age_s"] > _SKEW_LASTS_S:
                pack["skew_v"] = pack["skew_age_s"] = 0.0
            passed = abs(soc_change(rows[row, Input.C_RATE], rows[row, Input.DT_S]))
            pack["unlisted_soc"] += 1.0 if math.isnan(passed) else passed
            if len(cells_v) > 0 and steps[n, Step.TAKEN] and row + 1 == steps[n, Step.ROWS]:
                mean_v, now_s = rows[row, Input.VOLTAGE_V], steps[n, Step.ELAPSED_S]
                sound_v = readings.vet(pack, taps, cells_v[n], mean_v * cells_v.shape[1], now_s, work, notes[n])
                skew_v = skew(sound_v, mean_v, pack["lowest_v"], pack["highest_v"])
                if not math.isnan(skew_v):
                    pack["skew_v"], pack["skew_age_s"] = skew_v, 0.0
            rows[row, Input.VOLTAGE_V] += pack["skew_v"]
            row += 1
        steps[n, Step.SKEW_V] = pack["skew_v"]
        readings.describe(pack, steps[n])


@kernel
def _track(
    packs: Records,
    stages: Records,
    parameters: tuple[Any, ...],
    cells_v: Floats,
    steps: Floats,
    rows: Floats,
    outputs: Floats,
    notes: Floats,
    windows: Floats,
    socs: Floats,
) -> None:
    pack, circuit, row = packs[0], Circuit(*parameters), 0
    decay, factors = np.empty(len(circuit.time_constants_s)), np.empty(circuit.tables.shape[2])
    is_believed = np.empty(len(stages))
    for n in range(len(steps)):
        has_cells = len(cells_v) > 0 and steps[n, Step.TAKEN] > 0.0
        c_rate = drive = residual_v = 0.0
        while row < steps[n, Step.ROWS]:
            dt_s, c_rate = rows[row, Input.DT_S], rows[row, Input.C_RATE]
            c_rate = c_rate - outputs[row, Output.OFFSET] if abs(c_rate) > 0.0 else 0.0
            drive = kinetic_drive(circuit, c_rate)
            pack["soc"], pack["gain"] = outputs[row, Output.SOC], outputs[row, Output.RESISTANCE]
            pack["temperature_c"], pack["shift"] = rows[row, Input.TEMPERATURE_C], outputs[row, Output.SHIFT]
            residual_v = outputs[row, Output.RESIDUAL_V]
            # Nothing moves before the first cell voltages, as these stages may not have existed until then.
            if pack["started"]:
                decays(circuit, dt_s, decay)
                advance(circuit, pack["memory"], decay, c_rate, drive, dt_s)
                pack["moved"] += soc_change(c_rate, dt_s) / outputs[row, Output.CAPACITY]
                pack["since_update_s"] += dt_s
                pack["since_reading_s"] += dt_s
            row += 1
        if has_cells:
            heed_taps(stages, cells_v[n], steps[n, Step.ELAPSED_S])
        if has_cells and _gather(pack, stages, cells_v[n], steps[n, Step.SKEW_V], is_believed, notes[n]):
            terms(circuit, pack["memory"], c_rate, drive, factors)
            for k in range(len(factors)):
                pack["sum_factors"][k] += factors[k]
            pack["readings"] += 1.0
            pack["sum_moved"] += pack["moved"]
            pack["sum_residual_v"] += 0.0 if math.isnan(residual_v) else residual_v
            if not pack["started"] or pack["since_update_s"] >= UPDATE_EVERY_S:
                _update(pack, stages, circuit, factors, steps[n, Step.RESOLUTION_V])
                if steps[n, Step.CAN_BLAME] and not steps[n, Step.FAULTY]:
                    review(stages, pack["is_flat"] > 0.0, pack["passed"], steps[n, Step.ELAPSED_S], notes[n])
        pack["window"][Usable.WEAKEST_CELL] *= not steps[n, Step.RANKED]
        for k in range(len(pack["window"])):
            windows[n, k] = pack["window"][k]
        windows[n, Usable.EXCESS] = pack["excess"]
        if len(socs) > 0 and pack["started"]:
            _write_socs(packs, stages, socs[n])


@kernel
def _write_socs(packs: Records, stages: Records, socs: Floats) -> None:
    for index in range(len(stages)):
        socs[index] = clip(stage_soc(stages[index], packs[0]["soc"], packs[0]["moved"]))


@inline
def _gather(pack: Record, stages: Records, cells_v: Floats, skew_v: float, is_believed: Floats, notes: Floats) -> bool:
    """Add a sample's deviations from the mean stage, leaving out readings that are missing, wild or stuck."""
    total_v, present, changed = 0.0, 0, 0
    for index in range(len(stages)):
        if pack["lowest_v"] <= cells_v[index] <= pack["highest_v"]:
            total_v += cells_v[index] - stages[index]["deviation_v"]
            present += 1
            changed += np.float32(cells_v[index]) != stages[index]["reading_v"]
    if present < 2:
        return False
    rough_v, allowed_v = total_v / present, _SPIKE_V + _SPIKE_V_PER_S * pack["since_reading_s"]
    total_v, believed = 0.0, 0
    for index in range(len(stages)):
        stage, reading_v = stages[index], cells_v[index]
        is_believed[index] = 0.0
        if pack["lowest_v"] <= reading_v <= pack["highest_v"]:
            wild = abs((reading_v - stage["reading_v"]) - (rough_v - pack["reading_v"])) > allowed_v
            if _moves(stage, index + 1, reading_v, rough_v, 2 * changed >= present, notes) and not wild:
                is_believed[index] = 1.0
                total_v += reading_v - stage["deviation_v"]
                believed += 1
            stage["reading_v"] = reading_v
    pack["reading_v"], pack["since_reading_s"] = rough_v, 0.0
    if believed < 2:
        return False
    # A stage that is left out counts with its last deviation, so that its absence does not move the mean.
    for index in range(len(stages)):
        stage = stages[index]
        if is_believed[index]:
            stage["deviation_v"] = cells_v[index] - total_v / believed
            stage["sum_v"] += stage["deviation_v"] - skew_v
            stage["readings"] += 1.0
    return True


@inline
def _moves(stage: Record, number: int, reading_v: float, mean_v: float, most_changed: bool, notes: Floats) -> bool:
    """False for a reading that has stood still while the other stages moved."""
    if np.float32(reading_v) != stage["reading_v"]:
        stage["still_from_v"], stage["still_samples"] = mean_v, 0.0
        clear(stage, Note.STUCK_CELL.value)
        return True
    stage["still_samples"] += most_changed
    away_v = abs(mean_v - stage["still_from_v"])
    if away_v > _STUCK_V and stage["still_samples"] >= _STUCK_SAMPLES:
        announce(stage, number, Note.STUCK_CELL.value, 1.0, notes)
    return bool(away_v < _SUSPECT_V and not is_announced(stage, Note.STUCK_CELL.value))


@kernel
def _update(pack: Record, stages: Records, circuit: Circuit, factors: Floats, resolution_v: float) -> None:
    """Run every stage's filter on the readings gathered, and find the pack's window."""
    for k in range(len(factors)):
        factors[k], pack["sum_factors"][k] = pack["sum_factors"][k] / pack["readings"], 0.0
    soc, moved = pack["soc"], pack["moved"]
    revised = soc - pack["updated_soc"] - moved if pack["started"] else 0.0
    place = soc + pack["shift"] - moved + pack["sum_moved"] / pack["readings"]
    residual_v, pack["sum_residual_v"] = pack["sum_residual_v"] / pack["readings"], 0.0
    typical = mean_stage(circuit, factors, pack, place, residual_v, moved, pack["since_update_s"])
    work, unexplained_v2, corrected = np.empty((2, STATES)), 0.0, 0
    covariance, noise_v2 = (
        np.empty((STATES, STATES)),
        max(pack["noise_v2"], (0.5 * resolution_v) ** 2 - NOISE_FLOOR_V**2),
    )
    for index in range(len(stages)):
        stage = stages[index]
        unpack(stage, covariance)
        predict(stage, covariance, pack["since_update_s"], moved, revised)
        if stage["readings"]:
            unexplained_v2 += correct(stage, covariance, circuit, factors, typical, noise_v2, work)
            corrected += 1
        store(stage, covariance)
        stage["sum_v"] = stage["readings"] = 0.0
    pack["noise_v2"] += _NOISE_GAIN * (unexplained_v2 / corrected - pack["noise_v2"])
    pack["started"], pack["updated_soc"], pack["passed"] = 1.0, soc, pack["passed"] + abs(moved)
    pack["moved"] = pack["since_update_s"] = pack["readings"] = pack["sum_moved"] = 0.0
    _find_window(stages, soc, pack["window"])
    pack["excess"] = 0.0
    for index in range(len(stages)):
        pack["excess"] = max(pack["excess"], stages[index]["mean"][RESISTANCE_EXCESS])


@inline
def _find_window(stages: Records, soc: float, window: Floats) -> None:
    """The mean SoCs at which the first stage is empty and the first is full."""
    window[Usable.EMPTY], window[Usable.FULL] = -math.inf, math.inf
    for index in range(len(stages)):
        stage = stages[index]
        own_soc, speed = stage_soc(stage, soc, 0.0), 1.0 + stage["mean"][PACE]
        empty, full = soc - own_soc / speed, soc + (1.0 - own_soc) / speed
        if empty > window[Usable.EMPTY]:
            window[Usable.EMPTY], window[Usable.EMPTY_SD] = empty, _offset_sd(stage, empty - soc)
            window[Usable.WEAKEST_CELL] = index + 1
        if full < window[Usable.FULL]:
            window[Usable.FULL], window[Usable.FULL_SD] = full, _offset_sd(stage, full - soc)


@inline
def _offset_sd(stage: Record, ahead: float) -> float:
    """The standard deviation of a stage's offset once the mean SoC has moved so much further."""
    variance = covariance_of(stage, OFFSET, OFFSET) + 2.0 * ahead * covariance_of(stage, PACE, OFFSET)
    variance += ahead**2 * covariance_of(stage, PACE, PACE)
    return math.sqrt(max(variance, 0.0))
