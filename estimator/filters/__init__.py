"""Online filters. They share the interface in `base` and are chosen by name in `catalogue`."""
