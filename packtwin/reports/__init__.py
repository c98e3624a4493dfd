"""The texts and pictures of `fit` and `evaluate`."""
