"""A node's `ask` and `answer`, arranged so that no sample waits for a forecast.

Questions have their own connection, so they never stand in the samples' queue. `reception` reads it only when the node
has nothing else to do, and copies the battery's estimator. `worker` hands the copy to another process, in which
`answering` draws from it and forecasts. A thread would not do, as drawing holds the GIL for many turns.

A node that has had no idle moment for 5 s refuses questions. A battery that has sent nothing since the node started is
first restored from its checkpoint. The process ends after ten minutes without a question.
"""
