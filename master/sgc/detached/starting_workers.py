"""A launch starts the workers while it uploads, and its first master waits until they are ready.

If every worker is still starting, Lambda starts one more for a new call. So an earlier task would gain nothing.
The mark is an empty object in the bucket. The launch keeps it there for as long as its workers start.
"""

import time
from contextlib import suppress

from sgc.detached.bucket import Bucket, starting_key
from sgc.fleets.aws.detached_fleet import DetachedFleet

_POLL_SECONDS = 0.05


def mark(bucket: Bucket, run_id: str, fleet: DetachedFleet) -> bool:
    """Leave the mark if some workers are still starting, and tell whether they are."""
    is_starting = fleet.are_workers_starting
    if is_starting:
        bucket.write(starting_key(run_id), b"")
    return is_starting


def unmark_when_ready(bucket: Bucket, run_id: str, fleet: DetachedFleet) -> None:
    fleet.wait_for_workers()
    with suppress(OSError):
        bucket.delete(starting_key(run_id))


def wait_while_marked(bucket: Bucket, run_id: str, most_seconds: float) -> None:
    """The wait has a limit, because the launch may have ended without deleting the mark."""
    give_up_at = time.monotonic() + most_seconds
    with suppress(OSError):
        while bucket.exists(starting_key(run_id)) and time.monotonic() < give_up_at:
            time.sleep(_POLL_SECONDS)
