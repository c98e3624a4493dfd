"""The batteries on the bus as devices in Home Assistant."""
