"""The level of a line for a log. A plain one is a warning, and these two mark the others."""


class Routine(str):
    """A line that asks nothing of the reader."""


class Failure(str):
    """A line that says that work is lost, or is not being done."""


def level_of(line: str) -> str:
    """Its name, as the `logging` module has it."""
    return "INFO" if isinstance(line, Routine) else "ERROR" if isinstance(line, Failure) else "WARNING"
