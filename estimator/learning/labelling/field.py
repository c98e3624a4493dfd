"""From logs to the label of each sample."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from estimator.learning.labelling.common_error import CommonError, common_error_of, spread_of
from estimator.learning.labelling.history import GIVEN_HEALTH_SD, Historian
from estimator.learning.labelling.smoothing import has_been_full, smooth
from twin.arrays import Floats
from twin.logs.log import Log
from twin.models.circuit import CircuitModel
from twin.models.model_file import load_family
from twin.progress import Progress

_PHOSPHATE_V, _OXIDE_V = (3.0, 3.4, 3.9), (3.3, 4.25, 4.5)  # limits of a cell's median voltage, and of its highest
_TOP_QUANTILE = 0.999  # the highest voltage, but for spikes
_BETWEEN_LOGS_S = 36_000.0  # the gap that is put between two logs: long enough for the battery to have done anything
_TOLD_SD = 0.003  # of an initial SoC that is given
_FEWEST_ROWS = 10  # with a voltage, for the smoother
_INTERVAL_SDS = 3.3  # the width of a normal distribution's 90 % interval, in standard deviations
# A report's figures for a normal error with a standard deviation of one.
_SDS_OF = {"soc_error_points": 0.8, "one_regime_soc_error_points": 0.8, "half_width_points": 1.645}


@dataclass(frozen=True, eq=False)
class FieldLabels:
    """The SoC of each sample of each log, with its standard deviation, and what was found on the way."""

    soc: list[Floats]
    soc_sd: list[Floats]
    offset_c_rate: float
    health: float
    common: CommonError
    family: CircuitModel
    full_seen: bool

    def with_spread(self, model: CircuitModel) -> CircuitModel:
        """A model that was fitted to these labels, with their common error as its spread, and the family's ends."""
        spread = spread_of(self.family, self.common, model.soc_range, self.health)
        return model.changed(spread=spread, ends=self.family.settled_ends)


def family_of_voltages(logs: Sequence[Log], series: int) -> CircuitModel | None:
    """The family that these voltages belong to, if any."""
    cell_v = np.concatenate([log.voltage_v for log in logs]) / series
    usual_v, top_v = np.quantile(cell_v, [0.5, _TOP_QUANTILE])
    for name, (lowest_v, highest_v, most_v) in (("lfp", _PHOSPHATE_V), ("nmc", _OXIDE_V)):
        if lowest_v <= usual_v <= highest_v and top_v <= most_v:
            return load_family(name)
    return None


def label(
    logs: Sequence[Log], family: CircuitModel, counted: Sequence[Floats], initial_soc: float | None, progress: Progress
) -> FieldLabels:
    """Label logs of one battery together.

    Args:
        logs: In the order in which they were recorded.
        family: Of the battery's size.
        counted: Each log's net charge at each sample, in capacities.
        initial_soc: At the start of every log, from 0 to 1, or None if it is not known.
        progress: Told the share of the logs that is done.
    """
    assert family.spread
    family = family.changed(spread=family.spread.changed(health=1.0, health_sd=GIVEN_HEALTH_SD))
    estimator = Historian(family, initial_soc, sum(map(len, logs)))
    found, first_rows, start_s = [], [], 0.0
    for number, log in enumerate(logs):
        first_rows.append(len(estimator.history))
        time_s = log.time_s - log.time_s[0] + start_s
        progress("Labelling the logs", number / len(logs))
        found.append(estimator.feed(replace(log.samples(), time_s=time_s, cell_voltages_v=None)))
        estimator.break_off()
        start_s = time_s[-1] + _BETWEEN_LOGS_S
    history, full_seen = estimator.history, has_been_full(estimator.history)
    if initial_soc is not None:
        for row in set(first_rows) - {len(history)}:
            history["end_soc"][row], history["end_sd"][row] = initial_soc + history["charge"][row], _TOLD_SD
    if np.count_nonzero(history["readings"]) < _FEWEST_ROWS:  # too short to smooth, so counted back from the end
        socs = [one.soc[-1] + charge - charge[-1] for one, charge in zip(found, counted, strict=True)]
        level_sd = max(float(one.soc_high[-1] - one.soc_low[-1]) for one in found) / _INTERVAL_SDS
        common = CommonError(float(socs[0][-1]), level_sd, 0.0)
        deviations = [np.full(len(log), level_sd) for log in logs]
        return FieldLabels(socs, deviations, 0.0, 1.0, common, family, full_seen)

    labels = smooth(family, history)
    common, socs, deviations = common_error_of(labels, history, family), [], []
    for log, one, charge, first, last in zip(
        logs, found, counted, first_rows, [*first_rows[1:], len(history)], strict=True
    ):
        last = max(last, first + 1) if first < len(history) else len(history)
        rows = np.clip(np.searchsorted(history["sample"], one.samples), min(first, last - 1), last - 1)
        ends = np.minimum(np.searchsorted(one.samples, history["sample"][rows]), len(log) - 1)
        hours = np.cumsum(log.dt_s * (np.diff(charge, prepend=charge[0]) != 0.0)) / 3600.0
        charge = charge - labels.offset * hours
        socs.append(labels.soc[rows] + labels.soc_per_charge[rows] * (charge - charge[ends]))
        own = np.maximum(labels.soc_sd[rows], common.level_sd)
        deviations.append(np.hypot(own, common.scale_sd * (socs[-1] - common.pivot)))
    health = 1.0 / float(labels.soc_per_charge[-1])
    return FieldLabels(socs, deviations, labels.offset, health, common, family, full_seen)


def honest(report: dict[str, object], labels: FieldLabels) -> dict[str, object]:
    """A report's figures were measured against the labels, so the labels' own error is added to them."""
    deviation = 100.0 * math.sqrt(np.mean(np.concatenate(labels.soc_sd) ** 2))
    figures: dict[str, object] = {"label_sd_points": round(deviation, 2)}
    for name, times in _SDS_OF.items():
        if isinstance(figure := report.get(name), float):
            figures[name] = round(math.hypot(figure, times * deviation), 2)
    return report | figures
