"""What a node says on the bus: answers, faults, events and its own figures."""
