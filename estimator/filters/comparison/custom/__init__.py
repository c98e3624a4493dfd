"""A user's own filter: the public `interface`, `loading` it by name, and the `adapter` that runs it as one of ours.

The first sample after a gap reaches your filter only when the next one confirms its time. Its own answer comes from a
`copy.deepcopy` of your filter, or is the last SoC with a wider interval if that copy fails. So keep all state on
`self`. Several instances may also run at once, on different threads.

With cell voltages, `voltage_v` is the typical stage's voltage times `series`. packtwin then turns your SoC into the
pack's usable one.

A SoC a little outside 0 to 1 is clipped. Without an interval, `soc_low` and `soc_high` equal the SoC. The coverage in
`evaluate` then means nothing, and the status `ok` says only that no fault was seen. The capacity stays the model's.

A `sync` or a change of model makes a new instance, whose `initial_soc` is the SoC at that moment. So does a current
reading that has wrapped round, with `None`, as the count so far was wrong.

`module:Class` is looked for in the working folder, and then on the Python path. `path/to/file.py:Class` names a file
anywhere. Its folder goes at the end of the Python path, so the file can import its neighbours. Your module may be
called `estimator`, `simulator` or `twin`, but on the command line an `import` of those names gives packtwin's own
packages. With `cluster`, every machine needs the file at the same path, or the module installed.

A class that cannot be imported, or lacks a part of the interface, is refused at the start. After an exception, or an
answer that is NaN or in per cent, `estimate` writes nothing for that log, and `evaluate` stops.

A filter that fails raises the event `filter_failed` for its battery, and the node logs at most one such line a minute.
The node goes on answering by counting charge, with the status `degraded`. After 60 s of the battery's time it starts a
new instance from that count. Your code runs on the node's one thread, so a `step` that never returns stops every
battery.

`save_state` returns a dictionary of what JSON can hold, and may include numpy arrays. `restore_state` gets it back with
lists for arrays and tuples, and text for keys. It is called on a new instance, before its first step.

With both methods, a restart goes on from the checkpoint. Without them, or if one fails, a new instance gets only the
last SoC. Under another module or class name it starts cold, with `checkpoint_refused`.

After a crash, the charge since the checkpoint comes as a few steps without a voltage.

For a linear model, `open_circuit_v` and `resistance_ohm` give the mean of its regimes. A family's curve is a typical
cell's, and is not learned for your filter. `--seed` and `--particles` do not reach it.
"""
