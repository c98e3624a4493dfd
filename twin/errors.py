"""The one exception for input that packtwin cannot use."""


class PacktwinError(ValueError):
    """Bad input. The message names the place, the cause and, where there is one, the way out."""


def missing_extra(what: str, extra: str) -> PacktwinError:
    """The error for something that needs libraries which are not installed."""
    return PacktwinError(f'{what} needs the extra packtwin[{extra}]. In the clone, run: pip install -e ".[{extra}]"')
