"""The Rao-Blackwellised particle filter for the `circuit` model.

A particle is a path of regimes, with a Gaussian over the SoC and all else that is unknown (`prior`). Charge is
counted at every sample. Once in each `step_s` of the model, the mean voltage since the last time corrects the
particles (`correction`), so the evidence in a minute is the same at any sample rate. `population` keeps the
particles where they are needed, and `filter` runs it all.

Everything is for one cell, and an argument has the same meaning in every module:

    circuit     the model's tables (`twin.models.equations`)
    statistics  its random part, and the filter's prior (`prior`)
    belief      all that the filter keeps (`state`). `shared`, `window` and `charger` are its arrays of those names
    curves      the open window's voltage over the SoC (`curves`)
    weights     one for each particle, which add up to one
    soc         from 0 at empty to 1 at full. So are `place`, a shift and their deviations
    c_rate      the current over the model's capacity, in 1/h, positive on charge
"""
