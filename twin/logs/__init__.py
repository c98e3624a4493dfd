"""A battery's measurements over time, and the files that hold them."""
