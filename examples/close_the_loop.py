"""A controller that sees only an estimator: it keeps to the power limit, and stops when 20 % may be left."""

import packtwin

pack = packtwin.Pack({"preset": "cell", "battery": {"initial_soc": 0.9}}, seed=0, record=True)
estimator = packtwin.Estimator("panasonic-18650pf", min_v=3.2)

power_w = 0.0
while True:
    reading = pack.step(1.0, power_w=power_w)
    estimate = estimator.step(reading.time_s, reading.current_a, reading.voltage_v, reading.temperature_c)
    if estimate.soc_low < 0.2:
        break
    wanted_w = 35.0 if reading.time_s % 120 > 110 else 5.0
    power_w = -min(wanted_w, estimate.discharge_limit_w)

run = pack.recording()
figure = run.plot()
figure.axes[1].axhline(3.2, color="black", linestyle="dashed", linewidth=0.8)  # min_v
figure.axes[1].set_ylim(bottom=3.1)
figure.savefig("close_the_loop.png")
print(f"It stopped at {pack.truth.soc:.0%}, and the voltage stayed above {run.log.voltage_v.min():.2f} V.")
