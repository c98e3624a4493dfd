"""How this folder was written: `python write.py`. No test runs it, and its files must never be written again.

Each is what `packtwin_save` wrote for one build of the C, in the middle of a correction. The battery had 80 % of the
model's capacity and a sensor that read 0.005 C too high. It had been cycled, and had just come back to a SoC of 0.85.
"""

from pathlib import Path

import numpy as np

from tests.estimator.filters.firmware.gauges import gauge, stored_model

DT_S = 10.0

if __name__ == "__main__":
    c_rate = np.tile(np.repeat([0.0, -0.4, 0.0, 0.4], [180, 432, 180, 432]), 6)
    soc = 0.85 + np.cumsum(c_rate) * DT_S / 3600 / 0.8
    for variant in ("fitted", "family", "linear"):
        model = stored_model(variant)
        cell_v = 3.2 + soc + 0.1 * c_rate
        rows = np.broadcast_arrays(DT_S, model.capacity_ah * (c_rate + 0.005), model.series * cell_v, 25.0)
        running = gauge(model, 0.85, 6, 1)
        print(variant, running.run(np.column_stack(rows))[-1])
        running.save().tofile(Path(__file__).with_name(f"{variant}.bin"))
