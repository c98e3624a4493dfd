"""What `Estimator` puts around a filter: rules for samples before it; stages, outlook and events after it."""
