"""Coulomb counting, which every model shares."""

from twin.kernels import inline


@inline
def soc_change(c_rate: float, dt_s: float) -> float:
    """The change in state of charge that a C-rate, positive on charge, makes in dt_s."""
    return c_rate * dt_s / 3600.0
