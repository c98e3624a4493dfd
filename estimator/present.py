"""A battery as it is at its last sample, read from an estimator's `Knowledge`: draws of its state, and its faults."""

import math

import numpy as np

from estimator.filters.circuit.filter import CircuitFilter
from estimator.forecast.situation import DRAWS, Situation
from estimator.intake import screening as intake
from estimator.knowledge import Knowledge
from estimator.outlook import alarms, drift, faults
from estimator.outlook.load import usual_power
from estimator.outlook.states import rough_draws, within_window
from estimator.results import Field, StandingFault
from twin.models.battery_state import BatteryState


def draw_states(known: Knowledge, count: int, seed: int) -> list[BatteryState]:
    """Batteries of equal weight that fit the samples so far."""
    random = np.random.default_rng(seed)
    if isinstance(known.filter, CircuitFilter):
        draws = known.filter.draw_states(count, random)
    else:
        temperature_c = known.intake["temperature_c"].item() if known.intake["samples"][0] else math.nan
        draws = rough_draws(known.model, known.outlook[0], temperature_c, count, random)
    return draws if known.stages is None else [within_window(draw, known.window[0]) for draw in draws]


def situation(known: Knowledge) -> Situation:
    """Where a forecast starts."""
    (c_rate, voltage_v, blind_s), scatter_v = known.sensors[["c_rate", "voltage_v", "blind_s"]].item(), 0.0
    if isinstance(known.filter, CircuitFilter):
        c_rate, scatter_v = known.filter.true_reading(c_rate)
    if blind_s or not math.isfinite(c_rate):
        c_rate, voltage_v = 0.0, math.nan
    stages = np.empty((0, 3)) if known.stages is None else known.stages.extremes()
    now = known.outlook[0]
    usual_w = usual_power(now) * known.model.capacity_ah * known.model.series
    quick = now["quick"] / now["resistance"]
    return Situation(draw_states(known, DRAWS, 0), c_rate, voltage_v, scatter_v, stages, quick, known.stops, usual_w)


def standing_faults(known: Knowledge) -> list[StandingFault]:
    """What is wrong now, the most urgent first."""
    now, elapsed_s = known.outlook[0], known.elapsed_s
    found = [
        *alarms.findings(now),
        *intake.findings(known.intake[0], known.sensors[0]),
        *faults.findings(now),
        *drift.findings(now),
        *(known.stages.findings(elapsed_s) if known.stages else ()),
    ]
    return known.journal.standing(found, known.latest.item(0, Field.TIME_S), elapsed_s)
