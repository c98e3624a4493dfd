"""Filters, learning, and the node that runs them on the bus."""
