"""Which encoding a file's bytes are in."""

import codecs

# UTF-32's little-endian mark begins with UTF-16's, so it is tried first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)


def detect_encoding(head: bytes) -> str:
    """The codec for a file that begins with `head`: by its mark, by its zero bytes, or by what decodes."""
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    # Text that is mostly ASCII leaves the high bytes of wider code units zero.
    probe = head[:4096]
    zero = [probe[offset::4].count(0) > len(probe) // 8 for offset in range(4)]
    match zero:
        case [False, True, True, True]:
            return "utf-32-le"
        case [True, True, True, False]:
            return "utf-32-be"
        case [False, True, False, True]:
            return "utf-16-le"
        case [True, False, True, False]:
            return "utf-16-be"
    for encoding in ("utf-8", "cp1252"):
        try:
            codecs.getincrementaldecoder(encoding)().decode(head, final=encoding != "utf-8" or len(head) < 4096)
        except UnicodeError:
            continue
        return encoding
    return "latin-1"
