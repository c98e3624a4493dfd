"""Real brokers and packtwin processes for tests of the bus."""
