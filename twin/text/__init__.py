"""Text that users write: its encoding, TOML files, misspelt keys, and control characters."""
