"""Runs that use one store share the account's quota of concurrent calls.

Without this, a `solo` run that fills the quota takes each slot again the moment that it is free.
So a run that is throttled lists itself in one file of the store, and every run reads that file once a second.
A run that finds others there lists itself too, and keeps to an equal share for as long as they stay.

Two runs may write the file at once. The entry that is lost comes back a second later.
An entry counts its writes, so one whose master has died is recognised without any clock.
"""

import json
from collections.abc import Callable, Sequence
from contextlib import suppress

from sgc.estimates.cost.usage import Usage
from sgc.fleets.rpc.event_loop import Periodic
from sgc_worker.storage.base import Store

KEY = "runs/sharing.json"
POLL_SECONDS = 1.0
_POLLS_UNTIL_DEAD = 5

_Entries = dict[str, tuple[int, int]]
"""This maps a run's session to the workers that it wants, and the number of its writes."""


def fair_share(quota: int, wanted: int, others: Sequence[int]) -> int:
    """Divide the quota equally. What a run does not want goes to the rest."""
    waiting = sorted(others)
    while waiting and waiting[0] < quota // (len(waiting) + 1):
        quota -= waiting.pop(0)
    return min(wanted, max(1, quota // (len(waiting) + 1)))


class QuotaSharing:
    """`throttles` counts the run's throttled calls. `limit_to` is told the run's share, or None if it needs none."""

    def __init__(
        self,
        store: Store,
        session: str,
        workers: int,
        quota: int | None,
        throttles: Callable[[], int],
        limit_to: Callable[[int | None], None],
        usage: Usage,
    ) -> None:
        self._store = store
        self._session = session
        self._workers = workers
        self._quota = quota
        self._throttles = throttles
        self._limit_to = limit_to
        self._usage = usage
        self._throttles_seen = 0
        self._writes = 0
        self._is_listed = False
        self._has_dead_entries = False
        self._unchanged: dict[str, tuple[int, int]] = {}
        """Each other run has its latest count here, and the number of polls that have found that count."""
        self.stop = Periodic(POLL_SECONDS, self._poll, self._leave).stop

    def _leave(self) -> None:
        if self._is_listed:
            self._write(self._others())

    def _poll(self) -> None:
        others = self._others()
        throttles = self._throttles()
        is_competing = bool(others) or throttles > self._throttles_seen
        self._throttles_seen = throttles
        wanted = [workers for workers, _ in others.values()]
        share = fair_share(self._quota or max([self._workers, *wanted]), self._workers, wanted)
        self._limit_to(share if share < self._workers and others else None)
        if is_competing:
            self._writes += 1
            self._is_listed = True
            self._write(others | {self._session: (self._workers, self._writes)})
        elif self._is_listed or self._has_dead_entries:
            self._write(others)
            self._is_listed = False

    def _others(self) -> _Entries:
        """Return the entries of the other runs that are alive."""
        self._usage.checkpoint_reads += 1
        entries: _Entries = {}
        with suppress(FileNotFoundError, ValueError, TypeError, AttributeError):
            listed = json.loads(self._store.read(KEY)).items()
            entries = {session: (int(workers), int(writes)) for session, (workers, writes) in listed}
        entries.pop(self._session, None)
        for session, (_, writes) in entries.items():
            before, polls = self._unchanged.get(session, (0, 0))
            self._unchanged[session] = (writes, 0) if writes > before else (before, polls + 1)
        alive = {
            session: entry for session, entry in entries.items() if self._unchanged[session][1] < _POLLS_UNTIL_DEAD
        }
        self._has_dead_entries = len(alive) < len(entries)
        return alive

    def _write(self, entries: _Entries) -> None:
        if entries:
            self._usage.checkpoint_writes += 1
            self._store.write(KEY, json.dumps(entries).encode())
        else:
            self._store.delete(KEY)
