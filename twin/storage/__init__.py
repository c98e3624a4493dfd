"""Files that are written for years, and may be found damaged."""
