"""The bus's telemetry as logs: a file for each battery, in which time never runs backwards."""

import itertools
import math
import re
import threading
from collections import Counter, deque
from collections.abc import Callable
from pathlib import Path

import numpy as np

from twin.arrays import Floats
from twin.bus.client import Message
from twin.bus.messages import decode_map, decode_telemetry
from twin.bus.topics import DEFAULT_GROUP, parse
from twin.errors import PacktwinError
from twin.logs.writing import TableWriter, log_columns

MOST_BATTERIES = 10_000
_REMEMBERED = 256  # more messages than a source sends again after a reconnect
_MOST_LATE = 8  # any more messages in a row from the past, and the source's clock has started again
_LONGEST_STEM = 150

_Columns = dict[str, Floats]


class Recorder:
    """Give `take` the bus's `telemetry` and `truth`, call `flush` now and then, and `close` at the end.

    `samples` counts what each file holds, and `skipped` the messages that were left out, by reason.
    """

    def __init__(self, folder: Path, note: Callable[[str], None]) -> None:
        self.samples: Counter[Path] = Counter()
        self.skipped: Counter[str] = Counter()
        self._folder, self._note = folder, note
        self._tracks: dict[tuple[str, str], _OpenLog] = {}
        self._lock = threading.Lock()

    def take(self, message: Message) -> None:
        """Keep a message until the next `flush`."""
        if (address := parse(message.topic)) is None:
            return
        key = address.group, address.battery
        with self._lock:
            if key not in self._tracks and len(self._tracks) < MOST_BATTERIES:
                self._tracks[key] = _OpenLog(self.skipped)
            track = self._tracks.get(key)
            if address.kind == "truth":
                if track and not message.retained:
                    track.take_truth(message.payload)
            elif track is None:
                self._skip("too_many_batteries", message, f"the limit is {MOST_BATTERIES:,} batteries.")
            elif message.retained:
                self._skip("retained", message, "the broker kept it from earlier, so it is no new sample.")
            else:
                try:
                    track.take_telemetry(message.payload)
                except PacktwinError as error:
                    self._skip("malformed", message, str(error))

    def flush(self) -> None:
        """Write what has come."""
        with self._lock:
            for (group, battery), track in self._tracks.items():
                for begins_file, messages in track.take_pieces():
                    if begins_file or track.writer is None:
                        track.writer = TableWriter(self._free_path(group, battery))
                        self._note(f"Recording {group}/{battery} to {track.writer.path}.")
                    columns = _joined(messages)
                    with track.writer as writer:  # closed again, as there may be more batteries than file handles
                        writer.append(columns)
                    self.samples[writer.path] += len(columns["time_s"])

    def close(self) -> None:
        """Write the rest."""
        with self._lock:
            for track in self._tracks.values():
                track.start_again()
        self.flush()

    def _skip(self, reason: str, message: Message, cause: str) -> None:
        if not self.skipped[reason]:
            self._note(f"Skipped a message on {message.topic}: {cause} More of its kind are only counted.")
        self.skipped[reason] += 1

    def _free_path(self, group: str, battery: str) -> Path:
        names = [battery] if group == DEFAULT_GROUP else [group, battery]
        stem = ".".join(re.sub(r"^-|[^\w-]", "_", name) for name in names)
        stem = stem.encode()[:_LONGEST_STEM].decode(errors="ignore")
        paths = (self._folder / f"{stem}{f'~{number}' if number > 1 else ''}.csv" for number in itertools.count(1))
        return next(path for path in paths if not path.exists() and not path.is_symlink())


class _OpenLog:
    """One battery's messages, sorted into those that go on, repeats, late ones, and those of a new run."""

    def __init__(self, skipped: Counter[str]) -> None:
        self.writer: TableWriter | None = None
        self._skipped = skipped
        self._pieces: list[tuple[bool, list[_Columns]]] = []
        self._behind: list[tuple[int, _Columns]] = []
        self._seen: deque[int] = deque(maxlen=_REMEMBERED)
        self._truths: deque[tuple[float, float]] = deque(maxlen=_MOST_LATE)
        self._latest_s = -math.inf

    def take_truth(self, payload: bytes) -> None:
        try:
            fields = decode_map(payload)
            self._truths.append((float(fields["time_s"]), float(fields["soc"])))
        except (ValueError, TypeError, KeyError):
            self._skipped["malformed"] += 1

    def take_telemetry(self, payload: bytes) -> None:
        samples, bms_soc = decode_telemetry(payload)
        columns = log_columns(samples[np.argsort(samples.time_s, kind="stable")] if len(samples) > 1 else samples)
        time_s = columns["time_s"]
        truth = next((soc for moment_s, soc in reversed(self._truths) if moment_s == time_s[-1]), None)
        for name, soc in (("soc_ref", truth), ("bms_soc", bms_soc)):
            if soc is not None:  # known for the message's last sample only
                columns[name] = np.full(len(time_s), np.nan)
                columns[name][-1] = soc
        self._sort(hash(payload), columns)

    def start_again(self) -> None:
        """Take the messages from the past for the start of a new file."""
        while self._behind:
            behind, self._behind = self._behind, []
            self._pieces.append((True, []))
            self._seen.clear()
            self._latest_s = -math.inf
            for digest, columns in behind:
                self._sort(digest, columns)

    def take_pieces(self) -> list[tuple[bool, list[_Columns]]]:
        """The messages since the last call, in runs, each with whether it begins a file."""
        pieces, self._pieces = self._pieces, []
        return pieces

    def _sort(self, digest: int, columns: _Columns) -> None:
        if columns["time_s"][0] >= self._latest_s:
            if self._behind:
                self._skipped["late"] += len(self._behind)
                self._behind = []
            self._pieces = self._pieces or [(False, [])]
            self._pieces[-1][1].append(columns)
            self._seen.append(digest)
            self._latest_s = columns["time_s"][-1]
        elif digest in self._seen:
            self._skipped["repeated"] += 1
        else:
            self._behind.append((digest, columns))
            if len(self._behind) > _MOST_LATE:
                self.start_again()


def _joined(messages: list[_Columns]) -> _Columns:
    names = dict.fromkeys(name for columns in messages for name in columns)
    return {
        name: np.concatenate(
            [part[name] if name in part else np.full(len(part["time_s"]), np.nan) for part in messages]
        )
        for name in names
    }
