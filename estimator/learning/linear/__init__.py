"""Learning the `linear` model (Kalawoun 2015). `methods` is the way in.

Where this differs from the thesis:

- A regime's line need not pass exactly through the first sample (3.51), as that sample is noisy, and the lines of the
  thesis's own table 3.1 meet at no positive SoC. In a quadratic penalty, it counts once in every regime.
- That constraint does not make the model identifiable: multiply the gains and the SoC's noise by a factor, divide the
  slopes by it, and nothing changes. Here the limits on the gains set the scale.
- So there are κ² + 5κ free parameters, or κ² + 3κ on a reference, and not κ² + 4κ + 1.
- The M step takes exact conditional modes, as the priors are conjugate, and is not one step late (5.39).
- The inverse-gamma scales add half of the sum of squares, and not all of it (4.22, 4.23). Numerical integration agrees.
- Gibbs uses a conditional particle filter and a drawn SoC, so that the chain has the exact posterior with any number of
  particles.
- The smoother runs on four particles, drawn by weight, as after resampling they share nearly all their past.
- Cross-validation hides half of the voltages and keeps every current, so that the SoC stays right in both folds.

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
