"""Imperfect instruments: each reading is gain × truth + offset + noise, then quantised."""

import numpy as np

from simulator.scenario import Fault, Scenario, Sensors
from simulator.trace import CURRENT, STAGES, TEMPERATURE, TIME, VOLTAGE, SimulatedRows
from twin.arrays import Floats
from twin.models.model import Model

# Where a scenario gives none: 0.12 A of offset and 0.2 A of noise on a 60 Ah pack, and 50 mV of noise on 96 stages.
_OFFSET_C_RATE = 0.002
_NOISE_C_RATE = 0.003
_NOISE_V_A_STAGE = 0.0005

_COLUMNS = {"current": CURRENT, "voltage": VOLTAGE, "temperature": TEMPERATURE}
_PERFECT = Sensors.model_validate(
    {
        name: float(name.endswith("gain"))
        for name in Sensors.model_fields
        if Sensors.model_fields[name].annotation is not bool
    }
)


class Instruments:
    """One vehicle's sensors and clock."""

    def __init__(self, scenario: Scenario, model: Model, faults: list[Fault], random: np.random.Generator) -> None:
        sensors = scenario.sensors
        if sensors.ideal:
            sensors = _PERFECT.model_copy(update=sensors.model_dump(exclude_unset=True))
        offset_a = _OFFSET_C_RATE * model.capacity_ah
        noise_a = _given(sensors.current_noise_a, _NOISE_C_RATE * model.capacity_ah)
        noise_v = _given(sensors.voltage_noise_v, _NOISE_V_A_STAGE * model.series)
        gains = [sensors.current_gain, sensors.voltage_gain, (1.0, 1.0)]
        offsets = [
            sensors.current_offset_a or (-offset_a, offset_a),
            sensors.voltage_offset_v,
            sensors.temperature_offset_c,
        ]
        resolutions = [sensors.current_resolution_a, sensors.voltage_resolution_v, sensors.temperature_resolution_c]
        stages = model.series
        self._columns = np.array([CURRENT, VOLTAGE, TEMPERATURE, *range(STAGES, STAGES + stages)])
        self._gain = random.uniform(*np.array(gains + stages * [(1.0, 1.0)]).T)
        self._offset = random.uniform(*np.array(offsets + stages * [sensors.cell_offset_v]).T)
        self._noise = np.array([noise_a, noise_v, sensors.temperature_noise_c, *stages * [sensors.cell_noise_v]])
        resolution = np.array(resolutions + stages * [sensors.cell_resolution_v])
        self._counts = 1e9 / np.maximum(1e9 * resolution, 1.0)  # in a unit: dividing by these gives short decimals
        self._dead_band_a = sensors.current_dead_band_a
        self.clock_rate = 1.0 + 1e-6 * random.uniform(*sensors.clock_drift_ppm)
        self._stuck = [fault for fault in faults if fault.kind == "stuck_sensor"]
        self._stuck_at: dict[int, float] = {}
        self._random = random

    def read(self, truth: SimulatedRows) -> SimulatedRows:
        """The trace as the instruments see it."""
        table = truth.table.copy()
        readings = table[:, self._columns] * self._gain + self._offset
        readings += self._noise * self._random.standard_normal(readings.shape)
        table[:, self._columns] = np.rint(readings * self._counts) / self._counts + 0.0  # no negative zero
        table[np.abs(table[:, CURRENT]) < self._dead_band_a, CURRENT] = 0.0
        self._stick(table)
        table[:, TIME] = np.round(table[:, TIME] * self.clock_rate, 6)
        return SimulatedRows(table)

    def _stick(self, table: Floats) -> None:
        for number, fault in enumerate(self._stuck):
            rows = (table[:, TIME] >= fault.at_s) & (table[:, TIME] < fault.at_s + fault.duration_s)
            if rows.any():
                column = _COLUMNS.get(fault.sensor, STAGES + fault.stage - 1)
                table[rows, column] = self._stuck_at.setdefault(number, table[rows, column][0])


def _given(value: float | None, default: float) -> float:
    return default if value is None else value
