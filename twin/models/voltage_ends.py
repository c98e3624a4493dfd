"""A model whose 100 and 0 % lie at the voltages that the battery's owner gives."""

import math
from numbers import Real
from typing import Any

import numpy as np

from twin.arrays import Floats
from twin.errors import PacktwinError
from twin.models.circuit import CircuitModel, Ends, Spread
from twin.models.model import Model
from twin.models.model_file import BUNDLED, load_model

_SHORTEST_WINDOW = 0.2
_BEYOND_RANGE = (0.75, 1.1)  # factors on the model's range. Data sheets let LFP go down to 2.0 V
_TAPER_BELOW_V = 0.02  # a charger and a sensor disagree by this much
_TAPER_SOC, _KNEE_SOC = 0.02, 0.015  # how far from an end it is recognised
_LEAD_ACID_V = (2.1, 2.55), (1.6, 2.0)  # the ranges of a cell's voltage at full, and at empty
_POINTS = 201
_END_VOLTAGES = ("taper_v", "full_v", "knee_v")


def check_ends(model: Model, full_v: float | None, empty_v: float | None) -> None:
    """Raises PacktwinError for voltages that are wrong for this model at any number of stages."""
    given = _given(full_v, empty_v)
    for name, volts in given.items():
        if isinstance(volts, bool) or not isinstance(volts, Real) or not 0 < volts < math.inf:
            raise PacktwinError(f"{name} is {volts!r}, and must be a positive number of volts.")
    if len(given) == 2 and given["full_v"] <= given["empty_v"]:
        raise PacktwinError(f"full_v is {full_v:g} V, and must be above empty_v, which is {empty_v:g} V.")
    if given and not isinstance(model, CircuitModel):
        raise PacktwinError(f"full_v and empty_v need a circuit model, and this one is {model.kind}.")


def with_ends(model: Model, full_v: float | None, empty_v: float | None) -> Model:
    """The model of a battery that is full and empty at these voltages, which are the whole battery's.

    The model must have its number of stages, and one without a curve needs both voltages. Raises PacktwinError for
    a voltage that its cells cannot have.
    """
    check_ends(model, full_v, empty_v)
    given, needs = _given(full_v, empty_v), model.needs or ()
    if not given or not isinstance(model, CircuitModel):
        return model
    assert "series" not in needs
    if "full_v" in needs or "empty_v" in needs:
        if len(given) < 2 or model.spread is None or model.ends is None:
            raise PacktwinError("a model that needs full_v or empty_v must be given both, and have spread and ends.")
        cell_v = given["full_v"] / model.series, given["empty_v"] / model.series
        if is_lead_acid(*cell_v):
            return _lead_acid(model, *cell_v)
        return _stretched(model, *cell_v)
    lowest_v, highest_v = (model.series * volts for volts in model.voltage_range_v)
    for name, volts in given.items():
        if not lowest_v * _BEYOND_RANGE[0] <= volts <= highest_v * _BEYOND_RANGE[1]:
            raise PacktwinError(
                f"{name} is {volts:g} V, but {model.series} of these cells in series work from {lowest_v:.4g} to "
                f"{highest_v:.4g} V. Give the whole battery's voltage, and check the number in series."
            )
    return _windowed(model, *(None if volts is None else volts / model.series for volts in (full_v, empty_v)))


def is_lead_acid(full_v: float, empty_v: float) -> bool:
    """Whether a cell works between voltages that no other common chemistry has."""
    return all(low <= volts <= high for volts, (low, high) in zip((full_v, empty_v), _LEAD_ACID_V, strict=True))


def _given(full_v: float | None, empty_v: float | None) -> dict[str, float]:
    return {name: volts for name, volts in (("full_v", full_v), ("empty_v", empty_v)) if volts is not None}


def _lead_acid(model: CircuitModel, full_v: float, empty_v: float) -> CircuitModel:
    """It rests far below the voltage at which it is charged."""
    lead = load_model(BUNDLED / "families/lead-acid.json")
    assert isinstance(lead, CircuitModel)
    assert lead.ends
    return lead.changed(
        series=model.series,
        capacity_ah=model.capacity_ah,
        needs=tuple(name for name in model.needs or () if not name.endswith("_v")) or None,
        voltage_range_v=(empty_v, full_v),
        ends=lead.ends.changed(taper_v=min(lead.ends.taper_v, full_v - _TAPER_BELOW_V)),
    )


def _stretched(model: CircuitModel, full_v: float, empty_v: float) -> CircuitModel:
    """A family without a curve is written for a cell of its own, and every voltage in it scales with the range."""
    assert model.spread
    assert model.ends
    low_v, high_v = model.voltage_range_v
    scale = (full_v - empty_v) / (high_v - low_v)
    names = ("hysteresis_v", "noise_v", "resistance_ohm_ah", "kinetic_v")
    scaled = {name: table * scale for name in names if (table := getattr(model, name)) is not None}
    return model.changed(
        **scaled,
        needs=tuple(name for name in model.needs or () if not name.endswith("_v")) or None,
        voltage_range_v=(empty_v, full_v),
        ocv_v=empty_v + (model.ocv_v - low_v) * scale,
        spread=model.spread.changed(level_covariance_v2=model.spread.level_covariance_v2 * scale**2),
        ends=Ends(**{name: empty_v + (getattr(model.ends, name) - low_v) * scale for name in _END_VOLTAGES}),
    )


def _windowed(model: CircuitModel, full_v: float | None, empty_v: float | None) -> CircuitModel:
    grid = np.linspace(0.0, 1.0, _POINTS)
    ocv_v = model.room_ocv_v
    top = 1.0 if full_v is None else float(np.interp(full_v, ocv_v, grid))
    bottom = 0.0 if empty_v is None else float(np.interp(empty_v, ocv_v, grid))
    span = top - bottom
    if span < _SHORTEST_WINDOW:
        raise PacktwinError(
            f"full_v and empty_v leave only {span:.0%} of the charge of these cells. "
            "Check them, the model and the number in series."
        )

    def cut(table: Floats) -> Floats:
        knots = np.linspace(0.0, 1.0, table.shape[-1])
        return np.apply_along_axis(lambda row: np.interp(bottom + span * grid, knots, row), -1, table)

    tables = ("ocv_v", "hysteresis_v", "noise_v", "resistance_ohm_ah", "kinetic_v")
    fields: dict[str, Any] = {name: cut(table) for name in tables if (table := getattr(model, name)) is not None}
    fields["soc_range"] = tuple(np.clip((np.array(model.soc_range) - bottom) / span, 0.0, 1.0).tolist())
    fields["scaled_ocv"] = fields["rare_shape"] = fields["ageing_shift"] = None
    if model.spread is None:
        # The cell is known, so its capacity between the new ends is too, and every C-rate grows to match.
        fields |= {
            "capacity_ah": model.capacity_ah * span,
            "resistance_ohm_ah": fields["resistance_ohm_ah"] * span,
            "kinetic_c_rate": model.kinetic_c_rate / span,
            "hysteresis_rate": model.hysteresis_rate * span,
        }
    else:
        fields["spread"] = _narrowed(model.spread, span, full_v is not None, empty_v is not None)
    if model.ends is not None:
        taper_v, rest_v, knee_v = model.ends.taper_v, model.ends.full_v, model.ends.knee_v
        if full_v is not None:
            taper_v = max(min(taper_v, full_v - _TAPER_BELOW_V), float(np.interp(top - _TAPER_SOC, grid, ocv_v)))
            rest_v = max(min(rest_v, full_v), taper_v)
        knee_v = max(knee_v, float(np.interp(bottom + _KNEE_SOC, grid, ocv_v))) if bottom > 0.0 else knee_v
        fields["ends"] = Ends(taper_v=taper_v, full_v=rest_v, knee_v=knee_v)
    return model.changed(**fields)


def _narrowed(spread: Spread, span: float, at_full: bool, at_empty: bool) -> Spread:
    """An end that is given is known on the curve. The rated capacity may be the window's, or the whole cell's."""
    covariance = spread.shift_covariance.copy()
    for knot in [0] * at_empty + [-1] * at_full:
        covariance -= np.outer(covariance[knot], covariance[knot]) / (covariance[knot, knot] + _KNEE_SOC**2)
    return spread.changed(
        shift_covariance=covariance,
        health=spread.health * (1.0 + span) / 2,
        health_sd=math.hypot(spread.health_sd, (1.0 - span) / 2),
    )
