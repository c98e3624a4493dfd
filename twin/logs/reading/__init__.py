"""One reader for every file of measurements: `reader.read_log` and `reader.read_table`."""
