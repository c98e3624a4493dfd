"""A battery's state as bytes: checkpoints, the state file, backups, and taking over from an earlier node.

A node acknowledges a message only after it has answered, so the broker sends again whatever a dead node had not. Each
answer carries the charge counted so far. The rest of the state is in the retained `checkpoint`, which is written every
five minutes of the battery's time, or ten if it is as large as a family's, when it turns stale, and at a clean stop. It
is written early, at most every 10 s, once the SoC is half a point away from the count, its interval's width has changed
by 4 points, or the capacity by 1 %.

- a clean stop: gives the same numbers as if nothing had happened.
- `kill -9`, or a lost machine: keeps all the charge, and loses what the voltages showed since the checkpoint. Its SoC
  typically differs by 0.1 points.
- a change of model or capacity, also by an upgrade: keeps the SoC, the capacity, their uncertainty and what it knows of
  the current sensor. An upgrade also keeps the learned curve.
- a damaged checkpoint, or one for another filter or `series`: starts cold with `checkpoint_refused`, but keeps what was
  learned.

Your own filter keeps as much as its `save_state` gives, and at least its SoC.

The next node can be on any machine. Stop the old one first, and give the new one the same `--id`, or the same groups,
so that it gets the queued messages.

A checkpoint is a msgpack map of `format` (3), `body` and the body's `crc32`. Only packtwin should read the body. A node
also reads formats 1 and 2, but an old node cannot read format 3.
"""
