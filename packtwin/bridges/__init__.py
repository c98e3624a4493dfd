"""Bridges between the bus and what stands around it: loggers, CAN buses and Home Assistant."""
