"""A battery's state as bytes: checkpoints, the state file, backups, and taking over from an earlier node."""
