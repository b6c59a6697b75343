"""This module measures the master's bandwidth from the downloads that it makes anyway."""

import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

_ENOUGH_BYTES = 2**22


class Throughput:
    """This class measures the combined rate of all downloads, over the time in which at least one was running."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._active = 0
        self._bytes = 0
        self._counted_until = 0.0
        self.seconds = 0.0

    @contextmanager
    def under_way(self) -> Iterator[Callable[[int], None]]:
        with self._lock:
            if not self._active:
                self._counted_until = time.monotonic()
            self._active += 1
        try:
            yield self._received
        finally:
            with self._lock:
                self._active -= 1

    def mbps(self, least_bytes: int = _ENOUGH_BYTES) -> float | None:
        if self._bytes >= least_bytes and self.seconds:
            return 8e-6 * self._bytes / self.seconds
        return None

    def _received(self, size_bytes: int) -> None:
        with self._lock:
            now = time.monotonic()
            self._bytes += size_bytes
            self.seconds += now - self._counted_until
            self._counted_until = now
