"""What commands do with log files: estimate them, replay them onto the bus, and record them from it."""
