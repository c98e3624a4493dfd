"""Vehicles, packs, sensors and the SimPy clock."""
