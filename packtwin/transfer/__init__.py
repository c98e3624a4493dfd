"""Past logs into a battery, and its whole state out and in: `import`, `backup` and `restore`."""
