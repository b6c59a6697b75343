"""A call that runs the user's function has no known length. So its worker shows at agreed times that it is running.

The worker writes the number of each heartbeat to the store, and the master looks for it a little later.
A heartbeat is missing if the call began late, if its worker has stalled, or if its response was lost.
A call that merely has much to do misses none. A call that ends before its first heartbeat writes nothing.
"""

import itertools
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

from sgc_worker.storage.base import Store

_SHORTEST_SECONDS = 2.0
_LONGEST_SECONDS = 30.0


def key_of(session: str, task: int) -> str:
    return f"{session}/results/{task}-heartbeat"


def times(planned_seconds: float) -> Iterator[float]:
    """Yield the time of each heartbeat, from the call's start. The gaps grow, because each write has a price."""
    seconds = min(max(planned_seconds, _SHORTEST_SECONDS), _LONGEST_SECONDS)
    while True:
        yield seconds
        seconds += min(seconds, _LONGEST_SECONDS)


def count_within(seconds: float, planned_seconds: float) -> int:
    return sum(1 for _ in itertools.takewhile(lambda due: due <= seconds, times(planned_seconds)))


@contextmanager
def beating(
    store: Store, key: str, began_at: float, planned_seconds: float, is_wanted: Callable[[], bool]
) -> Iterator[None]:
    has_ended = threading.Event()

    def beat() -> None:
        for number, seconds in enumerate(times(planned_seconds), 1):
            if has_ended.wait(began_at + seconds - time.monotonic()) or not is_wanted():
                return
            with suppress(OSError):
                store.write(key, b"%d" % number)

    thread = threading.Thread(target=beat, name="sgc-heartbeat", daemon=True)
    thread.start()
    try:
        yield
    finally:
        has_ended.set()
        thread.join()
