"""A second opinion on the count: does the voltage go where the counted charge says that it should?

A bank of small Kalman filters follows the battery with a coarse model (`gauge`). One holds the present account of
the current sensor, and each of the others tries a change in it: a reversed sign, another scale, an offset, or charge
that flows while it reads nothing (`hypotheses`). A challenger starts from the holder with a handicap, starts again
when it falls further behind, and takes over when it has explained the voltage better by more than its handicap.
That is Page's cumulative-sum test, and it also dates the change.

While a fault holds, the bank's SoC is reported in place of the filter's (`verdict`). The audit never sees the
filter, so nothing that the filter has learned from a fault can hide it.

The constants were set by trial on simulated batteries, sound and faulty, and on real logs without a fault.

Everything is for one cell, and an argument has the same meaning in every module:

    audit      the one record of `state.AUDIT`
    bank       a column for each hypothesis: its Gaussian, then its `Trait`s
    slot       one of those columns. Column 0 is the holder
    gauge      the coarse model, a row for each point of SoC (`estimator.derived.gauge`)
    soc        from 0 at empty to 1 at full
    c_rate     the current over the rated capacity, in 1/h, positive on charge. `c_rates` has each hypothesis's
    by_steady  the slope of each of those against the state STEADY
"""
