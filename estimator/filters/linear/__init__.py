"""The Rao-Blackwellised particle filter for the `linear` model."""
