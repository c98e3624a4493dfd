"""Learning a model from logs. The methods share the types in `task` and are chosen by name in `catalogue`."""
