"""Which of several columns is the current, and which the voltage: by the evidence first, and then by their names."""

import functools
from collections.abc import Mapping, Sequence

import numpy as np

from twin.logs.reading import vocabulary
from twin.logs.reading.choices import Doubt, Hint, Note
from twin.logs.reading.cross_check import CrossCheck
from twin.logs.reading.evidence import FOLLOWS
from twin.logs.reading.measures import Measure, are_alike, typical
from twin.logs.reading.quantities import VOLTAGE, Fit, LogQuantity
from twin.logs.reading.scales import scale_error
from twin.logs.reading.selection import FITS, NAMED, ambiguous, column_flag

_CLEAR_CORRELATION = 0.6
_ENOUGH_STEPS = 3
_SAME_VOLTAGE = 0.05

Objections = dict[Measure, str]
"""The columns that the evidence speaks against, each with the reason."""
_WORSE_FACTOR, _WORSE_MARGIN = 3, 0.08  # a misfit beyond the least one times this, plus this, rules a current out
# The share of the best step correlation that a column needs to stay in, and that one with a better name needs.
_LEAST_SHARE, _LEAST_SHARE_BY_NAME = 0.5, 0.25


def choose_current(
    quantity: LogQuantity, time: Measure, currents: Sequence[CrossCheck], voltages: Sequence[Measure], warn: Note
) -> Measure:
    """`quantity` is the current or the power, and `voltages` are those with the best names."""
    options = {each.current: each for each in currents}
    if len(options) == 1:
        return currents[0].current
    first, objections = currents[0], Objections()
    for columns, error in (
        (first.counters, lambda each, counter: each.counters[counter].misfit),
        (first.counters, functools.partial(scale_error, quantity, time)),
        (first.socs, lambda each, soc: each.socs[soc].misfit),
    ):
        left = [each for each in currents if each.current not in objections]
        objections |= _badly_followed({other: {each.current: error(each, other) for each in left} for other in columns})
    correlations = {current: max(map(each.step_correlation, voltages)) for current, each in options.items()}
    # Of several voltages one may be another battery's, whose response says nothing against a steady current.
    tested = [
        current
        for current, each in options.items()
        if current not in objections and (len(voltages) == 1 or each.responses(voltages[0])[0].steps >= _ENOUGH_STEPS)
    ]
    objections |= _weakly_correlated(
        {current: correlations[current] for current in tested}, "the voltage does not answer it"
    )
    return _winner(quantity, sorted(options, key=lambda current: -round(correlations[current], 2)), objections, warn)


def choose_voltage(voltages: Sequence[Measure], current: CrossCheck, cells_v: float | None, warn: Note) -> Measure:
    """`cells_v` is the typical sum of the cells, if the file has any."""
    if len(voltages) == 1:
        return voltages[0]
    correlations = {voltage: current.step_correlation(voltage) for voltage in voltages}
    objections = {voltage: "it reads 0" for voltage in voltages if not typical(voltage.values)}
    if len(objections) == len(voltages):
        objections = {}
    shares = {voltage: typical(voltage.values) / cells_v for voltage in voltages} if cells_v else {}
    if sums := [voltage for voltage, share in shares.items() if abs(share - 1) < _SAME_VOLTAGE]:
        for voltage, share in shares.items():
            # A higher voltage with a better name may be a pack's, of which the cells are one module.
            if voltage not in sums and (share < 1 or voltage.rank >= min(each.rank for each in sums)):
                objections[voltage] = "the cells do not add up to it"
    left = {voltage: value for voltage, value in correlations.items() if voltage not in objections}
    objections |= _weakly_correlated(left, "it does not answer the current")
    return _winner(VOLTAGE, sorted(voltages, key=lambda voltage: -round(correlations[voltage], 2)), objections, warn)


def _badly_followed(errors: Mapping[Measure, Mapping[Measure, float]]) -> Objections:
    """The currents that some column follows far less well than another. Columns that rule out all say nothing."""
    objections: Objections = {}
    for other, of_each in errors.items():
        if (least := min(of_each.values())) < FOLLOWS:
            reason = f"{other.name} does not follow it"
            limit = _WORSE_FACTOR * least + _WORSE_MARGIN
            objections |= {current: reason for current, error in of_each.items() if error > limit}
    return {} if any(len(objections) == len(of_each) for of_each in errors.values()) else objections


def _weakly_correlated(correlations: Mapping[Measure, float], reason: str) -> Objections:
    best = max(correlations, key=correlations.__getitem__, default=None)
    if best is None or correlations[best] < _CLEAR_CORRELATION:
        return {}
    shares = {option: _LEAST_SHARE_BY_NAME if option.rank < best.rank else _LEAST_SHARE for option in correlations}
    return {option: reason for option, value in correlations.items() if value < shares[option] * correlations[best]}


def _winner(quantity: LogQuantity, options: Sequence[Measure], objections: Objections, warn: Note) -> Measure:
    """The best name that the evidence leaves. What the user or a layout names is not passed over for a guess."""
    first = min(option.rank for option in options)
    last = first if first in (NAMED, Fit.OWN) else -1 if first < 0 else max(Fit)
    pool = [option for option in options if option.rank <= last]
    left = [option for option in pool if option not in objections] or pool
    # A logger's running mean lags the reading of the same name.
    means = [each for each in left if each.words & vocabulary.AVERAGED]
    plain = {each.words - vocabulary.NEUTRAL for each in left if each not in means}
    left = [each for each in left if each not in means or each.words - vocabulary.NEUTRAL not in plain]
    groups = [[option for option in left if option.rank == rank] for rank in sorted({each.rank for each in left})]
    # A layout's next pattern settles what its first leaves open.
    settled = [group for group in groups[: None if first < 0 else 1] if are_alike(group)]
    if not settled:
        raise ambiguous(quantity, [option.columns[0].heading for option in groups[0]])
    winner = min(settled[0], key=lambda option: (option.assumed, option.columns[0].heading.index))
    if winner in objections:
        better = min((option for option in options if option not in objections), key=lambda option: option.rank)
        doubt = Doubt(f"{winner.name} may not be the {quantity.name}: {objections[winner]}.")
        doubt.hints = [Hint(FITS, column_flag(quantity, better.columns[0].heading))]
        warn(doubt)
    for option in pool:
        if option.rank <= winner.rank and option in objections and winner not in objections:
            warn(f"passed over {option.name} for the {quantity.name}: {objections[option]}.")
    return winner


def voltage_unresponsive(current: CrossCheck, voltage: Measure) -> bool:
    """Whether the current has steps enough to show a response, and the voltage gives none."""
    found = current.responses(voltage)
    return found[0].steps >= 2 * _ENOUGH_STEPS and bool(np.all([abs(each.t) < 2 for each in found[:2]]))
