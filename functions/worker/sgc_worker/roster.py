"""Cancellation. Lambda has no cancel call, so a worker looks up whether its task is still wanted.

The master keeps one roster for each session: the highest task number that it has issued, and those
that it still wants. The file exists before the first request, so nobody polls for a name to appear,
which NFS would cache as missing. A stale copy can delay a cancellation, but never cause one.
"""

import json
import time
from collections.abc import Iterable

from sgc_worker.stores import Store

POLL_SECONDS = 0.25


class CancelledError(Exception):
    """The master no longer wants this task."""


def _key(session: str) -> str:
    return f"{session}/roster.json"


def publish(store: Store, session: str, issued: int, wanted: Iterable[int]) -> None:
    store.write(_key(session), json.dumps({"issued": issued, "wanted": list(wanted)}).encode())


class Watch:
    """One task's view of the roster. A task shorter than `POLL_SECONDS` never reads it."""

    def __init__(self, store: Store, session: str, task: int) -> None:
        self._store, self._session, self._task = store, session, task
        self._looked_at = time.monotonic()

    def check(self) -> None:
        if time.monotonic() - self._looked_at >= POLL_SECONDS:
            if not self.is_wanted():
                raise CancelledError
            self._looked_at = time.monotonic()

    def is_wanted(self) -> bool:
        try:
            roster = json.loads(self._store.read(_key(self._session)))
        except FileNotFoundError:
            return False  # The session is over, and its files are gone.
        except (OSError, ValueError):
            return True  # Computing in vain costs less than dropping a wanted task.
        return self._task > roster["issued"] or self._task in roster["wanted"]
