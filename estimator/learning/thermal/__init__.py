"""Learning how a cell warms and cools from the temperature in its logs, by the law in `twin.models.heat`.

`warming` is the regression of the temperature on the heat, around an ambient that is not logged. `fit` judges whether
the logs identify the constants, and whether the reversible heat is worth having.

If the logs have the cell's temperature, `fit` also learns how a circuit model warms and cools, for simulations. Record
at least 20 minutes, and better hours, in which a changing load warms the cell by a few degrees. The ambient need not be
logged. It is an unknown of each log and may drift, and a log in which it drifted counts for less.

The model gets its `thermal` only if the cell's own heat explains three quarters of the temperature's changes, and the
logs settle both constants to within a factor of 1.5. Otherwise a note says why not, and relearning keeps the old
constants. A chamber's setting, whole degrees, a thermostat or the weather usually give none.

- `heat_capacity_j_per_k_ah`: of a cell, for each Ah. It is reported even if the battery cools too slowly for the logs
  to show `cooling_s`.
- `cooling_s`: the time constant of cooling. It belongs to the way the cell was mounted, so change it for another.
- `reversible_heat`: whether `entropic_v_per_k` was fitted. That takes three logs, and a clear gain on each in turn when
  left out.
- `warming_explained_percent`: the share of the temperature's changes that the heat explains.

Logs that only discharge cannot tell the reversible heat from an error in the open-circuit voltage. So
`entropic_v_per_k` is no measurement of the cell's entropy, and the heat on charge is less sure than on discharge.
"""
