"""A battery's state as bytes: checkpoints, the state file, backups, and taking over from an earlier node.

`when_to_save` says when a checkpoint is written. After a change of model or capacity, also by an upgrade, a battery
keeps its SoC, its capacity, their uncertainty and what is known of its current sensor. An upgrade also keeps the
learned curve. After a damaged checkpoint, or one for another filter or `series`, it starts cold with
`checkpoint_refused`, but keeps what was learned.
"""
