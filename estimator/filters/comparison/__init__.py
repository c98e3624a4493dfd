"""The papers' other filters, and coulomb counting, to compare the default filter with."""
