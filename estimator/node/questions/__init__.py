"""A node's `ask` and `answer`, arranged so that no sample waits for a forecast.

Questions have their own connection, so they never stand in the samples' queue. `reception` reads it only when the node
has nothing else to do, and copies the battery's estimator. `worker` hands the copy to another process, in which
`answering` draws from it and forecasts. A thread would not do, as drawing holds the GIL for many turns.

A node reads questions on a second connection, and only while no sample is waiting. It copies the battery's estimator,
and another process of lower priority makes the forecast. So a sample waits at most for one such step: 0.5 ms of
processor time for a copy, or 1.5 ms to read the longest question (`python -m benchmarks questions`). A node that has
had no idle moment for 5 s refuses questions. A battery that has sent nothing since the node started is first restored
from its checkpoint, as at its first sample.

That process starts with the first question, which takes a few seconds, or longer while it compiles on a new machine. It
holds about 180 MB, and ends after ten minutes without a question.
"""
