"""The papers' other filters, and coulomb counting, to compare the default filter with.

Where they differ from the papers:

- voltage noise; the paper: a constant; 0.2 V in Roaldsnes; here: the model's, with 200 s of samples worth one
  independent measurement; `imm` on a linear model takes each as independent; why: a model's errors last for minutes,
  and the interval must not narrow with the sampling rate.
- unknown start; the paper: a wide Gaussian; here: the posterior of the first voltage, on a grid; why: a wide Gaussian
  is linearised in the wrong place, or leaves few particles.
- unknown past; the paper: a rested cell; here: rest, or the model's usual load if an unknown start is under load; with
  a doubt that fades as the branches forget; why: users join mid-drive.
- joint states; the paper: nine: SoC, two RC currents, three resistances, two capacitances, capacity; here: three, and
  three for each branch; parameters are factors on the model's tables; why: any circuit model will do.
- their process noise; the paper: a Gaussian random walk; here: drawn slowly back to the model's values; particles take
  uniform steps in all but the SoC; why: it stays finite through weeks of rest; uniform draws are cheaper.
- particles' bounds; the paper: sorted cumulative weights; here: cumulative weights in 256 bins; why: no sort at each
  step.
- `auxiliary`; the paper: answers one sample late; here: looks ahead within the sample; why: a node answers every
  sample.
- 2-RC fit; the paper: one temperature, unweighted, capacity free; here: resistances every 10 °C, weighted by the local
  error, capacity given; why: a cold cell's collapse near empty would decide the fit.
- combined+3 fit; the paper: unconstrained; here: held rising; why: a flat chemistry would get one voltage at several
  SoCs.
- `ekf` voltage; the paper: OCV and one resistance; here: OCV and the model's whole circuit; why: drives are not slow
  tests.

Their limits:

- The comparison filters model no current offset and no lasting error in the voltage, and their intervals are not
  calibrated. They allow for use in every gap.
- They take a sample's current as steady, so with a slow logger and a changing load their intervals are too narrow.
- The joint filters learn capacity slowly, and afresh after a change of model. For the state of health, use `rbpf`.

The tests hold `ekf`, `cdkf` and `imm` to filterpy's filters within 1e-9 of SoC.
"""
