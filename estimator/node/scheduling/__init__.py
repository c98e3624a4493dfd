"""Whose message is taken next, how much of it, and what an overloaded node gives up."""
