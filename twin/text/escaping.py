"""Text from a file or the bus, made safe to show in a terminal."""


def printable(text: str) -> str:
    """The text with its control characters spelt out, so that no terminal obeys them."""
    return "".join(letter if letter.isprintable() else ascii(letter)[1:-1] for letter in text)
