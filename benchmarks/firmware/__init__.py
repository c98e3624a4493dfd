"""The exported C on emulated processors: `python -m benchmarks.firmware`."""
