"""The demo: a broker, a node and simulated vehicles as real processes, scored against the truth."""
