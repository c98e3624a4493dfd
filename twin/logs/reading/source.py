"""A file's bytes or text, from the top as often as needed, whether it is plain, gzipped or a pipe."""

import gzip
import io
import itertools
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, cast

from twin.errors import PacktwinError
from twin.logs.reading.expansion import check_expansion
from twin.text.encoding import detect_encoding

HEAD_BYTES = 2**18
"""The header must lie within this much of a file's start."""

LONGEST_LINE = 2**20
LARGEST_IN_MEMORY = 2**30
"""The limit for what cannot be read a block at a time: pipes, binary formats and JSON documents."""

_BLOCK_CHARACTERS = 2**19
_CHINESE_VOLTAGE = "电压".encode("gbk")


class OpenedFile:
    """Opens a file and looks at its first bytes."""

    def __init__(self, path: Path) -> None:
        with path.open("rb") as file:
            self._path = path
            self._content = None if path.is_file() else _read_whole(file)
        self.size = path.stat().st_size if self._content is None else len(self._content)
        self._gzipped = False
        with self._open() as (file, _):
            self._gzipped = file.read(2) == b"\x1f\x8b"
        with self._open() as (file, _):
            self.head = file.read(HEAD_BYTES)
            if self._gzipped:
                check_expansion(self.size, map(len, iter(lambda: file.read(2**20), b"")))
        self.encoding = detect_encoding(self.head)
        if self.encoding in ("cp1252", "latin-1") and _CHINESE_VOLTAGE in self.head:
            self.encoding = "gb18030"

    def content(self) -> bytes:
        """All the bytes."""
        with self._open() as (file, _):
            return _read_whole(file)

    def head_text(self) -> str:
        """The first lines, as `text_blocks` gives them."""
        text = _cleaned(io.TextIOWrapper(io.BytesIO(self.head), self.encoding, "replace").read())
        return text if len(self.head) < HEAD_BYTES else text.rpartition("\n")[0] or text

    def text_blocks(self, *, skip_lines: int = 0, longest_line: int = LONGEST_LINE) -> Iterator[tuple[int, str, float]]:
        """Blocks of whole lines, each with the number of its first line and the share of the file that is read."""
        with self._open() as (binary, stored), io.TextIOWrapper(binary, self.encoding, "replace") as file:
            line = 1 + sum(1 for _ in itertools.islice(iter(file.readline, ""), skip_lines))
            while text := file.read(_BLOCK_CHARACTERS):
                rest = file.readline(longest_line)
                if len(rest) == longest_line:
                    place = line + text.count("\n")
                    raise PacktwinError(f"line {place} is longer than the limit of {longest_line // 2**20} MB.")
                text += rest
                if text.count('"') % 2:  # a quoted cell goes on in the next line
                    text += file.readline(longest_line)
                if (cleaned := _cleaned(text)).strip():
                    yield line, cleaned, min(1.0, stored.tell() / max(1, self.size))
                line += text.count("\n")

    @contextmanager
    def _open(self) -> Iterator[tuple[IO[bytes], IO[bytes]]]:
        """The content, and the stored bytes behind it."""
        with self._path.open("rb") if self._content is None else io.BytesIO(self._content) as stored:
            try:
                yield (cast(IO[bytes], gzip.GzipFile(fileobj=stored)) if self._gzipped else stored), stored
            except (EOFError, zlib.error, gzip.BadGzipFile) as error:
                raise PacktwinError(f"the compressed data are damaged or cut short ({error}).") from error


def _read_whole(file: IO[bytes]) -> bytes:
    content = io.BytesIO()
    while part := file.read(2**20):
        content.write(part)
        if content.tell() > LARGEST_IN_MEMORY:
            raise PacktwinError("larger than the limit of 1 GB for this kind of input. Save it as a CSV file.")
    return content.getvalue()


def _cleaned(text: str) -> str:
    """Text without the NULs that testers pad with, DOS's end-of-file mark, and the marks of files joined together."""
    return text.replace("\0", "").replace("\x1a", "").replace("\ufeff", "")
