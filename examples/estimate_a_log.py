"""Estimate a cell's charge and health from its log, knowing only its chemistry and its rated size."""

import packtwin

[run] = packtwin.simulate("cell", duration_s=6 * 3600, seed=1)
log = run.log  # for your own, use packtwin.read_log("drive.csv")

result = packtwin.estimate(log, "nmc", series=1, capacity_ah=3.0)
print(f"SoC {result.soc[-1]:.0%}, from {result.soc_low[-1]:.0%} to {result.soc_high[-1]:.0%}")
if log.soc_ref is not None:
    print(f"truth {log.soc_ref[-1]:.0%}")

figure = result.plot(reference=log.soc_ref)
figure.suptitle("Not told the start")  # it is a matplotlib figure
figure.savefig("estimate_a_log.png")
