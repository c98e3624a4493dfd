"""One module for each command, each offering a click command named `command`."""
