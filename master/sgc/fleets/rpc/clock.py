"""This clock does not count the time for which this machine was suspended."""

import threading
import time

_LONGEST_GAP_SECONDS = 1.0
_USUAL_GAP_SECONDS = 0.25


class _UnsuspendedClock:
    """The clock's users read it several times a second, so it treats a longer gap between two reads as a suspension."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._looked_at = time.monotonic()
        self._seconds = 0.0

    def __call__(self) -> float:
        with self._lock:
            now = time.monotonic()
            gap = now - self._looked_at
            self._seconds += gap if gap <= _LONGEST_GAP_SECONDS else _USUAL_GAP_SECONDS
            self._looked_at = now
            return self._seconds


unsuspended_time = _UnsuspendedClock()
