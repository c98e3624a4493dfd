"""The `circuit` model's parameters. Its equations are in `twin.models.equations`.

A table has a row for each of `temperatures_c`, or one row for all of them. Its columns are evenly spaced from
empty to full, so one column is a constant.
"""

from functools import cached_property
from typing import Literal, Self

import numpy as np
from pydantic import Field, model_validator

from twin.arrays import Floats
from twin.models.equations import OCV, RATED_C, RESISTANCE, ROOM_C, Circuit
from twin.models.model import Matrix, Model, Parameters, Stack, Vector
from twin.models.scaled_ocv import ScaledOcv

MAX_BRANCHES = 8
MAX_TEMPERATURES = 100
MAX_KNOTS = 12
KNEE_SOC = 0.15
_PULSE_S = 10.0
_NEAR_K = 3.0  # a table further from the logs' temperatures is drawn as extrapolated
_STEEP_V, _STEEP_FROM_SOC = 0.1, 0.98  # a curve that rises this much between that SoC and full is steep at full
_SOC_POINTS = 201
_MOST_ENTROPIC_V_PER_K = 0.01


class Errors(Parameters):
    """The lasting ways in which a real cell's voltage strays from the circuit's: standard deviations and lifetimes."""

    bias: float = Field(default=0.8, ge=0)
    """In units of `noise_v`."""
    bias_s: float = Field(default=3000.0, gt=0)
    gain: float = Field(default=0.03, ge=0)
    """As a share of the overpotential."""
    gain_s: float = Field(default=1000.0, gt=0)
    interval_scale: float = Field(default=1.0, gt=0)
    """The factor on the filter's interval that made it hold the truth on logs left out of the fit."""


class Usage(Parameters):
    """What a battery has usually been doing when a filter first sees it in use."""

    c_rate: float = -0.3
    c_rate_sd: float = Field(default=0.3, gt=0)
    duration_s: float = Field(default=1800.0, gt=0)


class Spread(Parameters):
    """How far a battery may differ from a model that was not fitted to it.

    Its curve is `ocv(soc + shift(soc)) + level(soc)`. Both are unknown, and straight between their knots.
    """

    shift_soc: Vector
    shift_covariance: Matrix
    level_soc: Vector
    level_covariance_v2: Matrix
    detail: float = Field(ge=0)
    """The standard deviation of the shift that is too fine for the knots."""
    hysteresis: float = Field(ge=0)
    """This and the next two are standard deviations, as shares of the model's own values."""
    resistance: float = Field(ge=0)
    slow_resistance: float = Field(ge=0)
    """Of the slow branches alone, on top of `resistance`."""
    health: float = Field(gt=0)
    """The usual capacity over the rated one."""
    health_sd: float = Field(ge=0)
    learned_soc: tuple[float, float] | None = None
    """The states of charge over which the tables were learned from one battery, if they were."""

    @model_validator(mode="after")
    def _check_knots(self) -> Self:
        for name, knots, covariance in (
            ("shift", self.shift_soc, self.shift_covariance),
            ("level", self.level_soc, self.level_covariance_v2),
        ):
            if not 2 <= len(knots) <= MAX_KNOTS or (np.diff(knots) <= 0).any():
                raise ValueError(f"{name}_soc must be 2 to {MAX_KNOTS} rising values")
            _check_covariance(name, covariance, len(knots))
        return self


def _check_covariance(name: str, covariance: Floats, knots: int) -> None:
    symmetric = covariance.shape == (knots, knots) and np.allclose(covariance, covariance.T)
    if not symmetric or np.linalg.eigvalsh(covariance)[0] <= 0:
        raise ValueError(f"the covariance of the {name} must be positive definite, with a row for each knot")


class RareShape(Parameters):
    """A kind of curve that few of a family's batteries have, as a shift at the knots of its `Spread`."""

    chance: float = Field(gt=0, lt=1)
    shift: Vector
    shift_covariance: Matrix


class Ends(Parameters):
    """The voltages of a cell by which full and empty are recognised, where the curve alone cannot be trusted to."""

    taper_v: float = Field(gt=0)
    """A charge that tapers at a steady voltage above this has reached full."""
    full_v: float = Field(gt=0)
    """So has a cell that is above this without its overpotential, however its charge ended."""
    knee_v: float = Field(gt=0)
    """Below this, a cell may be on the knee at empty, where its voltage tells the SoC."""
    knee_ocv_v: Vector | None = None
    """The curve from empty to `KNEE_SOC`, if not the model's. A learned one would only confirm its own labels."""
    wall: bool | None = None
    """Whether the voltage shoots up at full, as LFP's does, if the curve is not to say. Files have this name."""

    @model_validator(mode="after")
    def _check_order(self) -> Self:
        if not self.knee_v < self.taper_v <= self.full_v:
            raise ValueError("knee_v, taper_v and full_v must rise in that order")
        if self.knee_ocv_v is not None and (len(self.knee_ocv_v) < 2 or (np.diff(self.knee_ocv_v) < 0).any()):
            raise ValueError("knee_ocv_v must rise")
        return self


class ThermalConstants(Parameters):
    """How a cell warms and cools. The simulator uses these; an estimator reads the measured temperature."""

    heat_capacity_j_per_k_ah: float = Field(ge=1)
    cooling_s: float = Field(gt=0)
    """The time constant with which it takes the temperature of the air."""
    entropic_v_per_k: Vector | None = None
    """The open-circuit voltage's slope against temperature, evenly spaced from empty to full. It gives the
    reversible heat."""

    @model_validator(mode="after")
    def _check_entropy(self) -> Self:
        slopes = self.entropic_v_per_k
        if slopes is not None and not (len(slopes) and np.abs(slopes).max() <= _MOST_ENTROPIC_V_PER_K):
            raise ValueError(f"entropic_v_per_k must be values within ±{_MOST_ENTROPIC_V_PER_K}")
        return self


class CircuitModel(Model):
    """An open-circuit voltage, hysteresis and RC branches, whose resistance and noise the regimes switch."""

    kind: Literal["circuit"] = "circuit"
    step_s: float = Field(default=20.0, gt=0)
    """The step of the regimes' chain, and the time over which the filter averages the voltage."""
    temperatures_c: Vector = np.array([RATED_C])
    ocv_v: Matrix
    hysteresis_v: Matrix = np.zeros((1, 1))
    hysteresis_rate: float = Field(default=20.0, ge=0)
    """How far hysteresis moves, on its range of -1 to 1, for each unit of SoC passed."""
    time_constants_s: Vector = np.zeros(0)
    resistance_ohm_ah: Stack
    """A table for the series resistance, then one for each RC branch. Ohms times the capacity in Ah."""
    kinetic_v: Stack | None = None
    """Tables like `resistance_ohm_ah`, for the part of the overpotential that grows as asinh(current)."""
    kinetic_c_rate: float = Field(default=0.5, gt=0)
    surface_lag_h: Matrix | None = None
    """A row for each temperature and a column for each branch: SoC of surface lead for each C in that branch."""
    noise_v: Matrix = np.full((1, 1), 0.005)
    """The standard deviation of the voltage about the circuit's."""
    errors: Errors = Errors()
    usage: Usage = Usage()
    regime_resistance: Vector = np.ones(1)
    """Each regime's factor on the overpotential."""
    regime_noise: Vector = np.ones(1)
    """Each regime's factor on `noise_v`."""
    scaled_ocv: ScaledOcv | None = None
    """The formula that `ocv_v` tabulates, where it came from one."""
    family: str | None = None
    """The name of the family that this model is, or was derived from."""
    spread: Spread | None = None
    ends: Ends | None = None
    rare_shape: RareShape | None = None
    ageing_shift: Vector | None = None
    """At the knots of `spread`, the shift for each unit of the capacity's logarithm that is lost as lithium."""
    thermal: ThermalConstants | None = None

    @model_validator(mode="after")
    def _check_tables(self) -> Self:
        terms = len(self.time_constants_s) + 1
        if terms > MAX_BRANCHES + 1 or (self.time_constants_s <= 0).any():
            raise ValueError(f"time_constants_s must be at most {MAX_BRANCHES} positive times")
        if not 1 <= len(self.temperatures_c) <= MAX_TEMPERATURES or (np.diff(self.temperatures_c) <= 0).any():
            raise ValueError(f"temperatures_c must be at most {MAX_TEMPERATURES} rising values")
        for name in ("ocv_v", "hysteresis_v", "resistance_ohm_ah", "kinetic_v", "noise_v"):
            table = getattr(self, name)
            if table is None:
                continue
            if table.shape[-2] not in (1, len(self.temperatures_c)) or table.shape[-1] == 0:
                raise ValueError(f"{name} needs one row, or a row for each of temperatures_c")
            if table.ndim == 3 and len(table) != terms:
                raise ValueError(f"{name} needs {terms} tables: one in series and one for each time constant")
            if table.min() < 0:
                raise ValueError(f"{name} must not be negative")
        if self.surface_lag_h is not None and self.surface_lag_h.shape != (len(self.temperatures_c), terms - 1):
            raise ValueError("surface_lag_h needs a row for each temperature and a column for each time constant")
        if self.ocv_v.shape[1] < 2 or (np.diff(self.ocv_v) < 0).any():
            raise ValueError("ocv_v must rise from empty to full")
        for name in ("regime_resistance", "regime_noise"):
            factors = getattr(self, name)
            if len(factors) != self.regimes or factors.min() <= 0:
                raise ValueError(f"{name} needs a positive value for each of the {self.regimes} regimes")
        rare = self.rare_shape
        for name, shift in (("rare_shape", rare.shift if rare else None), ("ageing_shift", self.ageing_shift)):
            if shift is not None and (self.spread is None or shift.shape != self.spread.shift_soc.shape):
                raise ValueError(f"{name} needs a spread, and a shift for each of its knots")
        if rare:
            _check_covariance("rare shape", rare.shift_covariance, len(rare.shift))
        return self

    @cached_property
    def circuit(self) -> Circuit:
        """The parameters as the compiled equations take them."""
        kinetic_v = np.zeros_like(self.resistance_ohm_ah) if self.kinetic_v is None else self.kinetic_v
        tables = [self.noise_v, self.ocv_v, self.hysteresis_v, *self.resistance_ohm_ah, *kinetic_v]
        no_lag = np.zeros((len(self.temperatures_c), len(self.time_constants_s)))
        return Circuit(
            np.stack([self._on_grid(table) for table in tables], axis=-1),
            self.temperatures_c,
            self.time_constants_s,
            no_lag if self.surface_lag_h is None else self.surface_lag_h,
            self.hysteresis_rate,
            self.kinetic_c_rate,
        )

    @property
    def room_row(self) -> int:
        """The place in `temperatures_c` that is nearest to room temperature."""
        return int(np.abs(self.temperatures_c - ROOM_C).argmin())

    @property
    def room_ocv_v(self) -> Floats:
        """A cell's open-circuit voltage in that row, at even steps of half a point from empty to full."""
        return self.circuit.tables[self.room_row, :, OCV]

    @cached_property
    def settled_ends(self) -> Ends | None:
        """`ends`, with all that it leaves to the curve filled in."""
        if self.ends is None:
            return None
        ocv_v, ends = self.room_ocv_v, self.ends
        grid = np.linspace(0, 1, _SOC_POINTS)
        return ends.changed(
            knee_ocv_v=ocv_v[grid <= KNEE_SOC + 1e-9] if ends.knee_ocv_v is None else ends.knee_ocv_v,
            wall=bool(ocv_v[-1] - np.interp(_STEEP_FROM_SOC, grid, ocv_v) > _STEEP_V)
            if ends.wall is None
            else ends.wall,
        )

    def _curves(self) -> dict[str, tuple[Floats, Floats]]:
        filled = np.r_[1.0, -np.expm1(-_PULSE_S / self.time_constants_s)]
        factors, tables = np.r_[filled, filled * np.arcsinh(1.0 / self.kinetic_c_rate)], self.circuit.tables
        coldest_c, hottest_c = self.temperature_range_c or (-np.inf, np.inf)
        labels = (
            f"{each_c:.0f} °C{'' if coldest_c - _NEAR_K <= each_c <= hottest_c + _NEAR_K else ', extrapolated'}"
            for each_c in self.temperatures_c
        )
        curves = ((table[:, OCV], table[:, RESISTANCE:] @ factors) for table in tables)
        return dict(zip(labels, curves, strict=True))

    def _on_grid(self, table: Floats) -> Floats:
        grid, knots = np.linspace(0, 1, _SOC_POINTS), np.linspace(0, 1, table.shape[1])
        rows = np.array([np.interp(grid, knots, row) for row in table])
        return np.broadcast_to(rows, (len(self.temperatures_c), _SOC_POINTS))
