"""Text that users write: its encoding, TOML files, and misspelt keys."""
