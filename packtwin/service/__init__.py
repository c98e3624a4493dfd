"""`packtwin run` and `packtwin init`: all the parts in one process, described by one file."""
