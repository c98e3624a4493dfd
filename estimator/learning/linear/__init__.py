"""Learning the `linear` model (Kalawoun 2015). `methods` is the way in.

Where this differs from the thesis:

- Every regime's line passes exactly through the first sample (3.51); here: A quadratic penalty: that sample counts once
  in every regime, with one regime's residual variance; why: The sample is noisy, and the lines of the thesis's own
  table 3.1 meet at no positive SoC.
- That constraint makes the model identifiable; here: The limits on the gains set the scale of the SoC; why: Multiply
  the gains and the SoC's noise by a factor and divide the slopes by it. With one starting SoC, the voltages and the
  constraint are unchanged.
- One-step-late M step (5.39); here: Exact conditional modes; why: The priors are conjugate.
- Inverse-gamma scales add the sum of squares (4.22, 4.23); here: They add half of it; why: Numerical integration agrees
  with the half.
- Gibbs takes a path from an ordinary particle filter, and the SoC from a Kalman filter; here: A conditional filter, and
  a drawn SoC; why: The chain then has the exact posterior, with any number of particles.
- The smoother runs on every particle; here: On four, drawn by weight; why: After resampling they share nearly all their
  past.
- κ² + 4κ + 1 free parameters; here: κ² + 5κ, or κ² + 3κ on a reference; why: The constraint is not exact, and removes
  none.
- Cross-validation cuts the log in two; here: It hides half of the voltages and keeps every current; why: The SoC stays
  right in both folds.

The priors are conjugate and weak, with scales from the data (`estimator/learning/linear/priors.py`). With the SoC
hidden, the gains are held within 0.9 to 1.1, or the hidden state would turn into whatever predicts the voltage best.

The best of several `--starts` wins. With `--init independent`, a start draws every regime around the fit of one. With
`nested`, it grows by splitting regimes. `--particles` and `--iterations` bound the work, and a log's samples times the
particles may be up to 100 million. The report adds `by_regime`.

`gibbs` also reports the `posterior`, and `converged` if every split R-hat is below 1.05 with 100 effective draws. Every
chain begins at the best `mcem-map` fit, so this speaks for that mode alone. On real logs its intervals are too narrow,
and its SoC can be worse than EM's.

The transition matrix is learned for the logs' median interval, and raised to a power for others.
"""
