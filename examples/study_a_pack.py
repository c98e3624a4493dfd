"""See how a busbar and one worn cell share out the current of a 4s4p module, in a discharge and a charge."""

import packtwin

steps = ["Discharge at 1C until 12.4 V", "Rest for 20 minutes", "Charge at 1C until 16.4 V"]
scenario = {
    "preset": "cell",
    "name": "module",
    "repeat": False,
    "battery": {"series": 4, "parallel": 4, "capacity_ah": 12.0, "initial_soc": 0.9, "busbar_ohm": 0.002},
    "cells": [{"stage": 2, "cell": 4, "capacity": 0.85, "resistance": 1.5}],
    "routine": [{"do": "protocol", "steps": steps}],
}
[run] = packtwin.simulate(scenario, cells=True)
figure = run.plot()
figure.suptitle("16 cells, from blue to red. The worn one is the light green that gives least at first.")
figure.savefig("study_a_pack.png")

amps = -run.cells.current_a[10, 1]
print(f"The cells of stage 2 first give {amps.max():.1f} to {amps.min():.1f} A.")
