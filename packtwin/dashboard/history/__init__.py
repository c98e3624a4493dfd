"""Each battery's estimates and events over years, in `history.sqlite`."""
