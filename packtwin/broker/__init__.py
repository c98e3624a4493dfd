"""Running a broker: Mosquitto with packtwin's configuration, or an embedded one that needs nothing installed."""
