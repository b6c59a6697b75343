"""A call that runs the user's function has no known length. So its worker shows at agreed times that it is running.

The worker writes the number of each heartbeat to the store, and the master looks for it a little later.
A heartbeat is missing if the call began late, if its worker has stalled, or if its response was lost.
A call that merely has much to do misses none. A call that ends before its first heartbeat writes nothing.
"""

import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

from sgc_worker.storage.base import Store
from sgc_worker.wire.protocol import heartbeat_times


@contextmanager
def beating(
    store: Store, key: str, began_at: float, planned_seconds: float, is_wanted: Callable[[], bool]
) -> Iterator[None]:
    has_ended = threading.Event()

    def beat() -> None:
        for number, seconds in enumerate(heartbeat_times(planned_seconds), 1):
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
