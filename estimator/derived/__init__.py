"""What the estimator works out from a model once, for all the batteries that use it."""
