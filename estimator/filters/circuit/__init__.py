"""The Rao-Blackwellised particle filter for the `circuit` model. This page is its model, for one cell.

**The state** (`state`) is a Gaussian in each particle, given that particle's path of discrete states.

    place                   the counted charge, on the axis of the battery's own curve
    empty, full, limit      where that curve ends, and where this owner's charger stops:
                            soc = (place - empty) / (1 + full - empty)
    capacity                the logarithm of the charge in one unit of place, over the model's capacity
    wear                    how far along from aged to new it was at the first sample
    shift, level            at the knots of a family, how the battery's curve differs from the family's
    resistance, slow, cold, low, step, lag, width
                            its factors on the model's overpotentials, diffusion and hysteresis
    offset, drain           the sensor's error, and what flows while it reads nothing
    hysteresis, branch      the circuit's memory, where the measured current does not give it
    gain, bias, detail      the model's passing errors: of the overpotential, in volts, and along the curve

**The prior** (`first`, with the constants in `prior`): the battery is new, aged or misrated, its curve has a usual
shape or a rare one, and its sensor is good or poor. A fitted model is a family without knots, and with narrow priors.
For a family, new and aged share one particle, and `ages` weighs them.

**The transition** (`dynamics`) over a window of t hours, in which the sensor read the charge q:

    place += (sign (q - offset t) + drain t_hidden) exp(-capacity) + miscount

The passing errors are Gauss-Markov processes, and what describes the battery walks slowly.

**The observation** (`voltage`) is the window's mean voltage, so a minute's evidence is the same at any sample rate:

    surface = place + shift(place) + lag lead + detail
    voltage = ocv(surface) + level(place) + width hysteresis gap(surface)
              + exp(resistance + gain + cold ΔT) low(place) (quick + slow slow_v) + bias + noise(regime)

**The discrete states** are what really switches. A particle branches over them, and the likelihood decides.

    `gaps`      at the first voltage    anywhere or full; at rest or in use
                after a gap or a jump   parked, used, charged to full, charged to the limit, or another battery
    `ends`      at a taper              full, a higher full than before, the limit, or short of both
                at a collapse           the knee at empty, or a dip
                when the owner says so  right, or wrong
    `jumps`     at any time             the sensor is sound, reversed or blind; the count, the offset, the drain, the
                                        capacity or the resistance has jumped
    `correction`  in each window        the model's regimes, of which each particle keeps the chances

**The algorithm** (`running`) predicts, branches, weighs (`correction`) and thins (`thinning`). `summary` gives the
posterior's mean and central 90 %, and `learned` gives its model and its draws.

An argument has the same meaning in every module:

    circuit     the model's tables (`twin.models.equations`)
    statistics  its random part, and the filter's prior (`prior`)
    belief      all that the filter keeps. `shared` and `window` are its arrays of those names
    pool        particles with their branches, until they have been weighed and thinned
    soc         from 0 at empty to 1 at full. So are `place`, a shift and their deviations
    c_rate      the current over the model's capacity, in 1/h, positive on charge. A charge is in that capacity

The finer points:

- Charge is counted at every sample. The particles are weighed by the mean voltage every 20 s, or every minute for a
  family, whatever the sample rate. At rest that is ten times rarer.
- At rest `bias` nearly stands still, so hours of the same voltage are not new evidence.
- A model's errors come back with every cycle. So once a range has been crossed a few times, more passes do not move the
  ends, and a slight advantage of one particle does not add up. Nor does it in a long rest. Unless both ends keep being
  seen, the curve is then held as well, and the capacity is measured against it.
- For a family, new and aged share one wide particle, and are weighed against each other when the estimate is read. As
  separate particles, the narrow one would often win by the luck of its linearisation.
- A reading of exactly zero is not corrected for an offset. Any drain behind it is estimated from the voltage.
- The interval widens as the battery or its use departs from what the model was fitted on. A fitted model also stretches
  it by the `interval_scale` that `fit` found, and lead-acid by 1.5.
- Without a temperature, 20 °C is assumed.
"""
