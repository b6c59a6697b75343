"""A master writes a heartbeat to the store, so that another process can tell that it is alive."""

import itertools
import threading
import time
from collections.abc import Iterable
from contextlib import suppress

from sgc.activity import tracked
from sgc.estimates.cost.usage import HEARTBEAT_SECONDS
from sgc_worker.storage.base import Store

_BEATS_WATCHED = 3


def key_of(session: str) -> str:
    return f"{session}/alive"


class Heartbeat:
    """This class rewrites one key at a fixed interval.

    It bypasses the retry policy, because a successful heartbeat says nothing about the writes that a run waits for.
    """

    def __init__(self, store: Store, session: str) -> None:
        self._store = store
        self._key = key_of(session)
        self._stopping = threading.Event()
        self._thread = threading.Thread(target=self._beat, name="sgc-heartbeat", daemon=True)
        self._thread.start()

    def stop(self, seconds: float) -> None:
        """Stop writing. A write that is in progress gets this long to finish."""
        self._stopping.set()
        self._thread.join(seconds)

    def _beat(self) -> None:
        for number in itertools.count(1):
            if self._stopping.wait(HEARTBEAT_SECONDS):
                return
            with suppress(OSError):
                self._store.write(self._key, str(number).encode())


def alive(store: Store, sessions: Iterable[str]) -> set[str]:
    """Return the attempts whose heartbeat changes while we watch. This method needs no two clocks to agree."""
    beats = {session: _last_beat(store, session) for session in sessions}
    silent = {session: beat for session, beat in beats.items() if beat is not None}
    watched = set(silent)
    for _ in tracked("Checking which runs are still active", range(_BEATS_WATCHED)):
        if silent:
            time.sleep(HEARTBEAT_SECONDS)
            silent = {session: beat for session, beat in silent.items() if _last_beat(store, session) == beat}
    return watched - silent.keys()


def _last_beat(store: Store, session: str) -> bytes | None:
    try:
        return store.read(key_of(session))
    except FileNotFoundError:
        return None
