"""One battery on a node: its estimator, how that starts and changes, and the states that it can go back to."""
