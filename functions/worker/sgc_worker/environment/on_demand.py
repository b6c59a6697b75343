"""A prefix in S3 may be larger than a worker's disk. A function then gets each object when it opens it.

Until then the file is a *placeholder*: it has its name and its size, takes no room, and may not be read.
Python tells the item's process of each `open`, and that process asks the worker for the file first.
A library that opens files by itself fails on a placeholder. If its error names the file, the item is run again with it.
"""

import ctypes
import os
import stat
import sys
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from sgc_worker.environment.manifest import File

_CAPABILITIES_VERSION = 0x20080522
_READING_ANY_FILE = 0b110
"""These are the bits of CAP_DAC_OVERRIDE and CAP_DAC_READ_SEARCH."""


def leave_placeholder(path: Path, size: int) -> None:
    path.unlink(missing_ok=True)
    descriptor = os.open(path, os.O_WRONLY | os.O_CREAT, 0)
    try:
        os.truncate(descriptor, size)
    finally:
        os.close(descriptor)


class OnDemandFiles:
    """This is the worker's side."""

    def __init__(self, files: Sequence[File], folder: Path, most_bytes: int) -> None:
        self._files = {str(folder.resolve() / file.path): file for file in files if file.kind == "s3"}
        self._most_bytes = most_bytes
        self._fetched: dict[str, int] = {}
        """Each file has its size here, and the oldest comes first."""

    def fetch(self, path: str) -> None:
        from sgc_worker.environment.users_bucket import bucket_name, workers_bucket  # An item's process needs no boto3.

        file = self._files.get(path)
        if file is None:
            return
        while self._fetched and sum(self._fetched.values()) + file.size > self._most_bytes:
            oldest = next(iter(self._fetched))
            leave_placeholder(Path(oldest), self._fetched.pop(oldest))
        partial = Path(path).with_name(".sgc-partial")
        workers_bucket(bucket_name(file.source)).fetch(file, partial)
        partial.chmod(0o444)
        partial.replace(path)
        self._fetched[path] = file.size

    def named_in(self, message: str) -> str | None:
        """Return the placeholder whose path's end has the longest match in an error's message."""

        def matched(path: str) -> int:
            parts = path.split("/")
            ends = ("/".join(parts[first:]) for first in range(len(parts)))
            return next((len(end) for end in ends if end in message), 0)

        named = (path for path in self._files if path.rpartition("/")[2] in message and path not in self._fetched)
        return max(named, key=matched, default=None)


def fetch_when_opened(ask: Callable[[str], None]) -> None:
    """This is the side of an item's process."""

    def audit(event: str, arguments: tuple[Any, ...]) -> None:
        if event == "open" and not isinstance(arguments[0], int) and _is_placeholder(arguments[0]):
            ask(os.path.realpath(os.fsdecode(arguments[0])))

    sys.addaudithook(audit)
    if sys.platform == "linux" and not os.geteuid():  # Root may read anything, so a library would read zeros.
        library = ctypes.CDLL(None)
        header = (ctypes.c_uint32 * 2)(_CAPABILITIES_VERSION, 0)
        capabilities = (ctypes.c_uint32 * 6)()
        library.capget(header, capabilities)
        capabilities[0] &= ~_READING_ANY_FILE
        library.capset(header, capabilities)


def _is_placeholder(path: Any) -> bool:
    try:
        return not stat.S_IMODE(os.stat(path).st_mode)
    except (OSError, TypeError, ValueError):
        return False
