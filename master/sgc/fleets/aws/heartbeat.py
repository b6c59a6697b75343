"""A master writes a heartbeat to the store, so that another process can tell that it is alive."""

import itertools
import time
from collections.abc import Iterable

from sgc.activity import tracked
from sgc.estimates.cost.usage import HEARTBEAT_SECONDS
from sgc.fleets.rpc.event_loop import Periodic
from sgc_worker.storage.base import Store

_BEATS_WATCHED = 3


def key_of(session: str) -> str:
    return f"{session}/alive"


def start_beating(store: Store, session: str) -> Periodic:
    """`store` must not retry, because a heartbeat's success says nothing about the writes that a run waits for."""
    beats = itertools.count(1)
    return Periodic(HEARTBEAT_SECONDS, lambda: store.write(key_of(session), str(next(beats)).encode()))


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
