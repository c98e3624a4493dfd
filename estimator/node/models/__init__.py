"""Which model a battery gets: its `info`, and the models that the node knows."""
