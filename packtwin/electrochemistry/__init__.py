"""A circuit model from a cell's electrochemical parameters. It needs the extra `packtwin[pybamm]`.

`bpx_file` and `named_sets` each give a `ParameterSet`. `cycler` solves PyBaMM's model of that cell one step at a time,
`experiments` puts it through a laboratory's tests, `thermal` finds how it warms, and `fit` learns the circuit from
the tests' logs. The electrochemistry is all PyBaMM's.

What becomes of the parameters:

- BPX 0.1 to 1.x, as JSON: It is run as a DFN model, or as a single-particle model if it was made for one.
- a blend of two materials: Both are simulated. PyBaMM takes no more than two in an electrode.
- lithiation and delithiation curves: They become hysteresis, also from `User-defined`. A missing decay constant is
  taken as 50.
- other `User-defined` entries: Those that PyBaMM knows are used, and a note names the rest. AEPyBaMM's `func_type`
  functions are refused.
- `Degradation`: It is not applied, and a note says so.
- no resistance that rises in the cold: The cell is tested at 25 °C alone. Elsewhere it follows the usual trend of
  lithium-ion cells.
- a cell that fails in the cold or the heat: The tests stop at that temperature, and the model is extrapolated from
  there.
- lead-acid, a half cell, MSMR or a circuit: The set is refused, and the message lists the usable ones.

PyBaMM's cell is held at −5, 5, 15, 25, 35 and 45 °C. At each it goes from full to empty and back five times: at C/20,
at two steady currents with a CC-CV charge, with long rests on the way, and in random pulses. The pulses reach 3 C, or
less where a discharge would drop the voltage by 0.5 V, and the steady currents reach 80 % of that. The report gives
that limit at 25 °C as `top_c_rate`. The surface lag is found for each temperature, and the usual regression does the
rest.

A real cell differs from its parameters by much more than the circuit differs from PyBaMM. So the model has a `spread`,
as a family has but narrower, and the estimator's interval allows for another curve, capacity and resistance. That
interval is then stretched by 1.2.

- `heat_capacity_j_per_k_ah`; comes from: density, specific heat and volume; if the parameters lack it: 25.
- `cooling_s`; comes from: the heat capacity, over the cooling area times the heat transfer coefficient; if the
  parameters lack it: 10 W/m²K for a missing or zero coefficient; 3000 s without an area.
- `entropic_v_per_k`; comes from: the rested cell's voltage at 20 and 30 °C, at 21 states of charge; if the parameters
  lack it: no reversible heat.
"""
