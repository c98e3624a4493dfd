"""The node: an estimator for each battery on the bus, kept inside its deadline and carried over faults."""
