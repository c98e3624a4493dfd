"""Write a cell's gauge as C for three processors, each into a folder gauge-TARGET, and compare what a step costs."""

from matplotlib.figure import Figure

import packtwin

targets = ("cortex-m0", "cortex-m4f", "cortex-r5f")
exports = [packtwin.export("panasonic-18650pf", f"gauge-{target}", target=target) for target in targets]
for each in exports:
    print(
        f"{each.target}: {each.particles} particles, {each.flash_bytes:,} bytes of flash, {each.state_bytes:,} of RAM"
    )

axes = Figure(figsize=(8, 2.4), layout="constrained").subplots()
axes.barh(targets, [1000 * each.budget_s for each in exports], label="budget", color="lightgrey")
axes.barh(targets, [1000 * each.worst_s for each in exports], 0.55, label="worst call")
axes.barh(targets, [1000 * each.mean_s for each in exports], 0.3, label="mean call")
axes.set(xscale="log", xlabel="milliseconds")
axes.legend()
axes.figure.savefig("export_firmware.png")
