"""A pack's series stages: how each differs from the mean stage, and which is the weakest."""
