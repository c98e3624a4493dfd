"""One module for each command, each offering a click command named `command`.

What needs numba is imported inside the functions, so that --help does not wait for it.
"""
