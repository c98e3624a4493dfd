"""The SoC along logs that have no reference, so that a model can be fitted to them (Kalawoun 2015, section 8.2).

    logs → the filter → history → labels and tables → their common error

`history` sums up the filter's rows. `smoothing` finds the SoC of each together with the `tables` that explain their
voltages. `common_error` says how far all those labels may be off together, and `field` runs it all.
"""
