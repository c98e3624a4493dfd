"""A circuit model from a cell's electrochemical parameters. It needs the extra `packtwin[pybamm]`.

`bpx_file` and `named_sets` each give a `ParameterSet`. `cycler` solves PyBaMM's model of that cell one step at a time,
`experiments` puts it through a laboratory's tests, `thermal` finds how it warms, and `fit` learns the circuit from
the tests' logs. The electrochemistry is all PyBaMM's.

What becomes of the parameters:

- A BPX file is run as a DFN model, or as a single-particle model if it was made for one. An electrode may blend two
  materials.
- Lithiation and delithiation curves become hysteresis, with a decay constant of 50 if none is given.
- Of the other `User-defined` entries, those that PyBaMM knows are used, and a note names the rest. AEPyBaMM's
  `func_type` functions are refused.
- A cell whose resistance does not rise in the cold is tested at 25 °C alone, and follows the usual trend elsewhere. One
  that fails at a temperature is extrapolated from there.

PyBaMM's cell is held at −5, 5, 15, 25, 35 and 45 °C. At each it goes from full to empty and back five times: at C/20,
at two steady currents with a CC-CV charge, with long rests on the way, and in random pulses. The pulses reach 3 C, or
less where a discharge would drop the voltage by 0.5 V, and the steady currents reach 80 % of that. The report gives
that limit at 25 °C as `top_c_rate`. The surface lag is found for each temperature, and the usual regression does the
rest.

A real cell differs from its parameters by much more than the circuit differs from PyBaMM. So the model has a `spread`,
as a family has but narrower, and the estimator's interval allows for another curve, capacity and resistance. That
interval is then stretched by 1.2.

The heat capacity comes from the density, specific heat and volume, or is 25 J/K for each Ah. `cooling_s` comes from
that, the cooling area and the heat transfer coefficient (10 W/m²K if it is missing or zero), or is 3000 s without an
area. `entropic_v_per_k` comes from the rested cell's voltage at 20 and 30 °C.
"""
