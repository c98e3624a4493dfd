"""After half an hour's drive, ask whether the cell can give 8 W for 40 minutes, and what it can give for 10 s."""

import numpy as np

import packtwin

estimator = packtwin.Estimator("nmc", series=1, capacity_ah=3.0, min_v=3.0)
estimator.feed(packtwin.simulate("cell", duration_s=1800)[0].log)  # or your own log

ahead = estimator.forecast(np.arange(10, 2401, 10), power_w=-8.0)
figure = ahead.plot()
figure.axes[0].axhline(3.0, color="black", linestyle="dashed", linewidth=0.8)  # min_v
figure.savefig("ask_a_forecast.png")
print(ahead)
print(f"It can give {estimator.power_limits(10).discharge_w:.0f} W for 10 s.")
