"""The audit's loop over the intake's rows."""

import math

import numpy as np

from estimator.derived.gauge import GaugeColumn, read
from estimator.filters.base import Input, Output
from estimator.filters.belief import clip
from estimator.filters.circuit.gaps import LONG_GAP_S
from estimator.filters.circuit.gaussians import at, reset
from estimator.filters.mixture import NORMAL_95
from estimator.intake.audit import contest, counting, hypotheses, scoring, verdict, window
from estimator.intake.audit.counting import overpotential, resistance, true_c_rate
from estimator.intake.audit.hypotheses import GROWTH_SD, HANDICAP, JUMPED, OUT
from estimator.intake.audit.state import (
    FADE,
    GROWTH,
    POLARISATION,
    SOC,
    STEADY,
    Cause,
    Trait,
    gaussians_of,
    traits_of,
)
from estimator.intake.audit.verdict import Mode
from estimator.intake.screening import Step
from estimator.records import Record, Records
from twin.arrays import Floats
from twin.kernels import inline, kernel
from twin.models.charge import soc_change

_FIRST_FADE, _FIRST_FADE_SD = 1.03, 0.08  # the rated capacity over the battery's, which is mostly a little worn
_FALLBACK_MARGIN, _FALLBACK_SD = 1.25, 0.025  # a factor on the holder's deviation of the SoC, and a floor under it
_UNSEEN_C_RATE, _RESUMED_C_RATE = 0.3, 0.1  # the load that may have flowed before the start, and in a gap
_LEAST_SLOW_OHM_AH = 0.03  # added to the gauge's for that load, as a model may have no slow branch
_PARKED_C_RATE = 2e-4  # standby loads and self-discharge in a long gap
_MOST_GAP_SD = 0.1  # of the SoC. A larger change is left to the hypothesis of a jump
_REBOUND_S = 10_800.0  # how long a voltage takes to recover from the knee
NOT_YET, AFTER_GAP, _RUNNING = 0.0, 1.0, 2.0


@kernel
def run(
    audits: Records, bank: Floats, gauge: Floats, rows: Floats, outputs: Floats, steps: Floats, notes: Floats
) -> tuple[int, int, bool]:
    """Follow the intake's rows. While a fault is declared, correct their current, and in a fallback write `outputs`.

    It stops after a sample at which the mode must change. Returns the samples and the rows done, and whether so.

    Args:
        audits: The one record.
        bank: The hypotheses.
        gauge: The coarse model.
        rows: The filter's rows of `Input` for some samples.
        outputs: Room for as many rows of `Output`.
        steps: The intake's `Step` for each sample.
        notes: A row of `Note`s for each sample, into which a fault is written.
    """
    audit, row = audits[0], 0
    for n in range(len(steps)):
        audit["elapsed_s"] = steps[n, Step.ELAPSED_S]
        while row < steps[n, Step.ROWS]:
            dt_s, c_rate = rows[row, Input.DT_S], rows[row, Input.C_RATE]
            gap = math.isnan(c_rate)
            complete = gap or window.gather(
                audit, dt_s, c_rate, rows[row, Input.VOLTAGE_V], rows[row, Input.TEMPERATURE_C]
            )
            if audit["mode"] and not gap:
                rows[row, Input.C_RATE] = _corrected(audit, bank, dt_s, c_rate)
            seconds = audit["seconds"] if complete else 0.0
            if seconds:
                _close_window(audit, bank, gauge, steps[n, Step.NOISE_V])
            if gap:
                _cross_gap(audit, bank, dt_s)
            if audit["started"] and (seconds or steps[n, Step.FLAGGED] != audit["flagged"]):
                verdict.judge(audit, bank, steps[n, Step.FLAGGED], seconds, notes[n])
            if audit["mode"] == Mode.FALLBACK.value:
                _report(audit, bank, gauge, outputs[row])
            row += 1
        steps[n, Step.MISCOUNTED], steps[n, Step.DOUBT] = audit["mode"] > 0.0, audit["doubt"]
        if audit["mode"] or audit["verdict"]:
            steps[n, Step.FAULTY] = 1.0
        if steps[n, Step.WRAPPED_S] or verdict.mode_of(audit) != audit["mode"]:
            return n + 1, row, True
    return len(steps), row, False


@inline
def _corrected(audit: Record, bank: Floats, dt_s: float, c_rate: float) -> float:
    """The current by the holder, on the scale of the readings."""
    blind = audit["blind"] * (1.0 - audit["on_wall"])
    corrected = true_c_rate(bank, 0, c_rate, blind, blind * c_rate, 1.0 * (c_rate == 0.0))
    audit["moved"] += bank[FADE, 0] * soc_change(corrected, dt_s)
    return -c_rate if audit["mode"] == Mode.TURNED.value else corrected / abs(traits_of(bank)[Trait.GAIN, 0])


@inline
def _report(audit: Record, bank: Floats, gauge: Floats, output: Floats) -> None:
    """Write the holder's estimate as a filter would."""
    (means, covariances), traits = gaussians_of(bank), traits_of(bank)
    for column in range(len(output)):
        output[column] = 0.0
    soc, reach = means[SOC, 0] + audit["moved"], NORMAL_95 * fallback_sd(bank, gauge)
    output[Output.SOC], output[Output.SOC_LOW], output[Output.SOC_HIGH] = (
        clip(soc),
        clip(soc - reach),
        clip(soc + reach),
    )
    output[Output.CAPACITY], output[Output.CAPACITY_SD] = audit["capacity"], audit["capacity_sd"]
    if traits[Trait.CAUSE, 0] == Cause.SCALE.value:
        output[Output.CAPACITY] = 1.0 / (means[FADE, 0] * traits[Trait.GAIN, 0])
        output[Output.CAPACITY_SD] = math.hypot(math.sqrt(covariances[at(FADE, FADE), 0]), _FIRST_FADE_SD)
    output[Output.CAPACITY_SOURCE] = 2.0 * (output[Output.CAPACITY_SD] < 0.045)
    output[Output.CAPACITY_LOW] = output[Output.CAPACITY_HIGH] = math.nan
    output[Output.RESISTANCE] = 1.0
    output[Output.RESIDUAL_V] = output[Output.NOISE_V] = output[Output.END_SOC] = output[Output.END_SD] = math.nan


@inline
def fallback_sd(bank: Floats, gauge: Floats) -> float:
    """The standard deviation of the holder's SoC, with a margin for what a fault may do that it does not model."""
    variance = _FALLBACK_MARGIN**2 * gaussians_of(bank).covariances[at(SOC, SOC), 0] + _FALLBACK_SD**2
    return max(math.sqrt(variance), _FALLBACK_MARGIN * read(gauge, bank[SOC, 0], GaugeColumn.SHIFT_SD.value))


@inline
def _close_window(audit: Record, bank: Floats, gauge: Floats, noise_v: float) -> None:
    """Step the bank over the open window. `noise_v` is that of a single voltage."""
    measured = audit["readings"] >= 0.5 * audit["samples"]
    if measured:
        _prepare(audit, bank, gauge)
    if audit["started"]:
        c_rates, by_steady = np.empty(bank.shape[1]), np.empty(bank.shape[1])
        counting.count(audit, bank, gauge, c_rates, by_steady)
        if measured:
            scoring.weigh(audit, bank, gauge, c_rates, by_steady, noise_v / math.sqrt(audit["readings"]))
        scoring.constrain(audit, bank)
        contest.decide(audit, bank)
        audit["moved"] = 0.0
    window.clear(audit)


@inline
def _prepare(audit: Record, bank: Floats, gauge: Floats) -> None:
    """Start the challengers that are due, and see whether the window's voltage is at either end of the curve."""
    stage, seconds, hours = audit["started"], audit["seconds"], audit["seconds"] / 3600.0
    if stage == NOT_YET:
        _start(audit, bank)
    reading, blind_reading = audit["charge"] / hours, audit["blind_charge"] / hours
    c_rate = true_c_rate(bank, 0, reading, audit["blind_s"] / seconds, blind_reading, audit["zero_s"] / seconds)
    rest_v = audit["voltage_v"] / audit["readings"] - bank[GROWTH, 0] * overpotential(audit, bank, gauge, 0, c_rate)
    if stage != _RUNNING:
        _reset_polarisation(audit, bank, gauge, max(abs(c_rate), _RESUMED_C_RATE if stage else _UNSEEN_C_RATE))
    if stage == NOT_YET:
        hypotheses.place(bank, gauge, 0, rest_v)
    hypotheses.renew(audit, bank, gauge, rest_v)
    collapsed = rest_v < audit["knee_v"]  # which a worn or cold cell does long before its count runs out
    audit["rebound_s"] = _REBOUND_S if collapsed else max(audit["rebound_s"] - seconds, 0.0)
    if stage == AFTER_GAP or (collapsed and traits_of(bank)[Trait.SCORE, JUMPED] < -0.5 * HANDICAP):
        hypotheses.allow_jump(audit, bank, gauge, rest_v)
    audit["started"], audit["on_wall"] = _RUNNING, scoring.is_on_wall(audit, bank, gauge, c_rate)
    if audit["on_wall"]:  # nothing flows unseen into a full battery, or out of one that is held there
        audit["blind_s"] = audit["blind_charge"] = 0.0


@inline
def _cross_gap(audit: Record, bank: Floats, dt_s: float) -> None:
    """Allow for a time without samples. The window before it must have been closed."""
    if audit["started"] == NOT_YET:
        return
    long, covariances, traits = dt_s >= LONG_GAP_S, gaussians_of(bank).covariances, traits_of(bank)
    c_rate = _PARKED_C_RATE if long else math.sqrt(audit["activity"] + audit["usual_square"])
    for slot in range(bank.shape[1]):
        covariances[at(SOC, SOC), slot] += min(soc_change(c_rate, dt_s) ** 2, _MOST_GAP_SD**2)
        traits[Trait.SLOW_C_RATE, slot] *= not long
    if long:
        audit["started"] = AFTER_GAP


@inline
def _start(audit: Record, bank: Floats) -> None:
    gaussians, traits = gaussians_of(bank), traits_of(bank)
    audit["misfit"], audit["trend_v"] = 1.0, audit["voltage_v"] / audit["readings"]
    for row in range(len(bank)):
        bank[row, 0] = 0.0
    reset(gaussians, 0, SOC, 0.5, 0.0)
    reset(gaussians, 0, FADE, _FIRST_FADE, _FIRST_FADE_SD**2)
    reset(gaussians, 0, STEADY, 0.0, (0.5 * audit["most_offset"]) ** 2)
    reset(gaussians, 0, GROWTH, 1.0, GROWTH_SD**2)
    traits[Trait.GAIN, 0], traits[Trait.SOUND_FADE, 0], audit["window_c"] = 1.0, _FIRST_FADE, audit["temperature_c"]
    for slot in range(1, bank.shape[1]):
        traits[Trait.SCORE, slot] = OUT


@inline
def _reset_polarisation(audit: Record, bank: Floats, gauge: Floats, c_rate: float) -> None:
    """The battery may have been used at this current until now."""
    audit["activity"] = max(audit["activity"], c_rate**2)
    slow_ohm_ah = resistance(audit, gauge, bank[SOC, 0], GaugeColumn.SLOW_OHM_AH.value) + _LEAST_SLOW_OHM_AH
    for slot in range(bank.shape[1]):
        reset(gaussians_of(bank), slot, POLARISATION, 0.0, slow_ohm_ah**2 * audit["activity"])
