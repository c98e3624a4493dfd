"""The papers' other filters, and coulomb counting, to compare the default filter with.

Where they differ from the papers:

- The voltage's noise is the model's, and not a constant (0.2 V in Roaldsnes). As a model's errors last for minutes, 200
  s of samples count as one measurement, except for `imm` on a linear model.
- An unknown start is the posterior of the first voltage, on a grid. A wide Gaussian would be linearised in the wrong
  place, or leave few particles.
- Users join mid-drive, so a start under load assumes the model's usual load before it, and not a rested cell.
- The joint states are three, and three for each branch, as factors on the model's tables, so that any circuit model
  will do. The thesis has nine.
- Those states are drawn slowly back to the model's values, as a random walk would not stay finite through weeks of
  rest. Particles take uniform steps in all but the SoC, which is cheaper.
- The particles' bounds come from 256 bins, which spares a sort at each step.
- `auxiliary` looks ahead within the sample, and does not answer one late, as a node answers every sample.
- The 2-RC fit has resistances every 10 °C and a given capacity, and is weighted by the local error. Otherwise a cold
  cell's collapse near empty would decide it.
- The combined+3 curve is held rising, or a flat chemistry would get one voltage at several SoCs.
- `ekf` uses the model's whole circuit and not one resistance, as drives are not slow tests.

Their limits:

- The comparison filters model no current offset and no lasting error in the voltage, and their intervals are not
  calibrated. They allow for use in every gap.
- They take a sample's current as steady, so with a slow logger and a changing load their intervals are too narrow.
- The joint filters learn capacity slowly, and afresh after a change of model. For the state of health, use `rbpf`.

The tests hold `ekf`, `cdkf` and `imm` to filterpy's filters within 1e-9 of SoC.
"""
