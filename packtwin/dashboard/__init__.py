"""The web page, and the server that feeds it from the fleet view."""
