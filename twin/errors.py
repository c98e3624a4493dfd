"""The one exception for input that packtwin cannot use."""


class PacktwinError(ValueError):
    """Bad input. The message names the place, the cause and, where there is one, the way out."""
