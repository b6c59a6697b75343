"""`sgc-results.log` has all that a run of the user's function has computed. The file only grows.

Each record is a frame, after its length in 8 bytes. Most records are the reports of calls.
A study also has *notes*: its first record is the study as it began, and a note follows the last trial of each wave.
The first record that is cut off or damaged ends the log, and a resume runs its items again.
"""

import os
import struct
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

from sgc.errors import later_format
from sgc_worker.functions import report
from sgc_worker.functions.report import Entry
from sgc_worker.wire import frames, plain

_LENGTH = struct.Struct("<Q")


class Note(NamedTuple):
    fields: dict[str, Any]

    def pack(self) -> bytes:
        return frames.pack({"format": report.FORMAT, "note": True}, [plain.dumps(self.fields)])


def as_record(frame: frames.Bytes) -> bytes:
    return _LENGTH.pack(len(frame)) + frame


def append(path: Path, frame: frames.Bytes) -> None:
    with path.open("ab") as file:
        file.write(as_record(frame))


def read_log(path: Path, *, repair: bool = False) -> Iterator[Entry | Note]:
    """With `repair`, the file then ends after its last whole record."""
    if not path.exists():
        return
    whole_bytes = 0
    with path.open("rb") as file:
        size = os.fstat(file.fileno()).st_size
        while whole_bytes + _LENGTH.size <= size:
            (length,) = _LENGTH.unpack(file.read(_LENGTH.size))
            try:
                frame = frames.unpack(file.read(min(length, size)))
            except frames.FrameError:
                break
            if frame.header["format"] > report.FORMAT:
                raise later_format(path, report.FORMAT)
            whole_bytes = file.tell()
            if "note" in frame.header:
                yield Note(plain.loads(frame.blobs[0]))
            yield from report.entries_of(frame)
    if repair and whole_bytes < size:
        os.truncate(path, whole_bytes)
