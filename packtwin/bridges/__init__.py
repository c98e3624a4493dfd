"""Bridges from loggers and CAN buses to the bus."""
