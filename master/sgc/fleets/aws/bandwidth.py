"""This module measures the master's bandwidth: down with padded responses, and up with writes to the store.

In each direction it sends more and more, until that takes long enough to time. It uses one stream at a time, so it
underrates a very fast connection.
"""

import os
import time
from typing import NamedTuple

from sgc.estimates.cost.usage import Meter
from sgc.fleets.aws.client import AwsClient
from sgc_worker.wire import protocol

_SIZES = (2**12, 2**18, 2**20, 2**22)
_LONG_ENOUGH_SECONDS = 0.25
_LEAST_TIMED_BYTES = 2**16


class Rates(NamedTuple):
    """The rates are in Mbit/s. `down` is None if it was too fast to time."""

    down: float | None
    up: float


def measure(client: AwsClient, key: str, meter: Meter, enough_bytes: int) -> Rates:
    """Measure the rate. Above `enough_bytes`, the connection is so fast that its exact rate does not matter."""
    sizes = [size for size, before in zip(_SIZES, (0, 0, *_SIZES[1:]), strict=False) if before <= enough_bytes]
    return Rates(_down(client, sizes[1:]), _up(client, key, meter, sizes))


def _down(client: AwsClient, sizes: list[int]) -> float | None:
    """Time from a response's first piece to its last, which leaves the call's own time out."""
    for size in sizes:
        client.ask({"protocol": protocol.VERSION, "action": "ping", "padding": size})
        if client.invoker.downloads.seconds >= _LONG_ENOUGH_SECONDS:
            break
    return client.invoker.downloads.mbps(_LEAST_TIMED_BYTES)


def _up(client: AwsClient, key: str, meter: Meter, sizes: list[int]) -> float:
    """The first write is too small to take any time but a request's own."""
    timed: list[tuple[float, int]] = []
    for size in sizes:
        noise = os.urandom(size)
        started = time.monotonic()
        client.store.write(key, noise)
        timed.append((time.monotonic() - started, size))
        meter.usage.checkpoint_writes += 1
        if timed[-1][0] - timed[0][0] >= _LONG_ENOUGH_SECONDS:
            break
    seconds, size = timed[-1]
    least_seconds, least_size = min(timed[:-1])
    return 8e-6 * (size - least_size) / max(seconds - least_seconds, seconds / 4)
