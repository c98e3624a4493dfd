"""What every part shares: battery models and their files, logs, messages and the bus client."""
