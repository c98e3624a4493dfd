"""What comes after the filter: the usable charge, energy, time and status, and whether the model still fits."""
