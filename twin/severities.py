"""How urgent a standing fault is."""

NOTICE, WARNING, CRITICAL = SEVERITIES = ("notice", "warning", "critical")
"""From the least to the most."""
