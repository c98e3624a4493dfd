"""Reads recorded CAN frames, with python-can's readers."""

import io
import math
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import BinaryIO, TextIO

import can
from can.io.generic import MessageReader

from twin.errors import PacktwinError
from twin.progress import Progress
from twin.text.encoding import detect_encoding

_TEXT_READERS: dict[str, Callable[[TextIO], MessageReader]] = {
    ".asc": can.ASCReader,
    ".csv": can.CSVReader,
    ".log": can.CanutilsLogReader,
    ".trc": can.TRCReader,
}
_FORMATS = "The name's ending tells the format: .asc, .blf, .csv, .log (from candump -l) or .trc."
_FRAMES_A_REPORT = 1000


def read_frames(trace: Path, progress: Progress) -> Iterator[can.Message]:
    """The frames of a trace, one at a time. Raises PacktwinError at the first that cannot be read."""
    suffix = trace.suffix.lower()
    if suffix not in (".blf", *_TEXT_READERS):
        raise PacktwinError(f"{trace}: not a trace that packtwin reads. {_FORMATS}")
    size, count = trace.stat().st_size, 0
    with trace.open("rb") as file:
        try:
            for frame in _reader(file, suffix):
                if not math.isfinite(frame.timestamp):
                    raise ValueError(f"the time stamp is {frame.timestamp}")
                if count % _FRAMES_A_REPORT == 0:
                    progress(f"Sending {trace.name}", file.tell() / size)
                yield frame
                count += 1
        except Exception as error:  # each reader fails in its own way
            raise PacktwinError(f"{trace}: cannot read frame {count + 1:,}: {str(error)!r:.150}. {_FORMATS}") from error


def _reader(file: BinaryIO, suffix: str) -> MessageReader:
    if suffix == ".blf":
        return can.BLFReader(file)
    # Left to itself, python-can refuses the comments that Windows tools write in a code page.
    encoding = detect_encoding(file.read(2**16))
    file.seek(0)
    return _TEXT_READERS[suffix](io.TextIOWrapper(file, encoding, errors="replace"))
