"""What comes before the filter: the rules for clocks and gaps, and the search for faults of the sensors."""
