"""What the bus says of each battery, as `watch`, `dashboard` and `demo` show it."""
