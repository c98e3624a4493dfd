"""The Rao-Blackwellised particle filter for the `circuit` model.

A particle is a path of regimes, with a Gaussian over the SoC and all else that is unknown (`prior`). Charge is
counted at every sample. Once in each `step_s` of the model, the mean voltage since the last time corrects the
particles (`correction`), so the evidence in a minute is the same at any sample rate. `population` keeps the
particles where they are needed, and `filter` runs it all.
"""
