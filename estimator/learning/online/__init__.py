"""Learning a battery's own model as it runs, with no reference (Kalawoun 2015, section 8.2).

    filter's rows → history → labels and tables → a refit → the filter's next model

`history` keeps a bounded summary. `smoothing` finds the SoC of its rows together with the `tables` that explain
their voltages. `refitting` makes a model of those and tries it against the old one, and `learner` runs it all.
"""
