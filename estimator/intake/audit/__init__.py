"""A second opinion on the count: does the voltage go where the counted charge says that it should?

A bank of small Kalman filters follows the battery with a coarse model (`gauge`). One holds the present account of
the current sensor, and each of the others tries a change in it: a reversed sign, another scale, an offset, or charge
that flows while it reads nothing (`hypotheses`). A challenger starts from the holder with a handicap, starts again
when it falls further behind, and takes over when it has explained the voltage better by more than its handicap.
That is Page's cumulative-sum test, and it also dates the change.

While a fault holds, the bank's SoC is reported in place of the filter's (`verdict`). The audit never sees the
filter, so nothing that the filter has learned from a fault can hide it.

The constants were set by trial on simulated batteries, sound and faulty, and on real logs without a fault.
"""
