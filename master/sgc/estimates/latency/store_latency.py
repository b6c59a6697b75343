"""These are the latencies of S3 and EFS from Lambda, as Skyrise timed them in 2024 (github.com/hpides/skyrise)."""

import functools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from sgc_worker.storage.base import READS_AT_ONCE

_QUANTILES = (0, 0.05, 0.25, 0.5, 0.75, 0.9, 0.95, 0.99, 0.999, 1)
_FUNCTION_BYTES_PER_SECOND = 80e6
_VPC_BYTES_PER_SECOND = 5.5e9


@dataclass(frozen=True)
class StoreLatency:
    read_ms: tuple[float, ...]
    write_ms: tuple[float, ...]
    reads_per_second: float

    @functools.cached_property
    def typical_seconds(self) -> tuple[float, float]:
        """Return the mean time of a read, and of a write."""
        read, write = (float(np.trapezoid(each, _QUANTILES)) / 1e3 for each in (self.read_ms, self.write_ms))
        return read, write


S3 = StoreLatency((11, 15, 18, 27, 41, 58, 73, 103, 173, 869), (19, 24, 28, 41, 57, 77, 92, 125, 210, 1288), 5500)
"""The rate is AWS's limit for one prefix."""
EFS = StoreLatency(
    (3.2, 4.3, 4.8, 5.2, 5.6, 5.9, 6.2, 7.9, 17, 222), (9.9, 13, 14, 15, 16, 17, 19, 25, 51, 241), np.inf
)


def bytes_per_second(functions: int, *, in_vpc: bool) -> float:
    """Return each function's rate in the worst case, in which all of them transfer at the same moment."""
    if not in_vpc:
        return _FUNCTION_BYTES_PER_SECOND
    return min(_FUNCTION_BYTES_PER_SECOND, _VPC_BYTES_PER_SECOND / functions)


class TransferTimes:
    """This draws the time of a transfer. Each method is told how many functions transfer at once."""

    def __init__(self, seed: int, service: StoreLatency = S3, *, in_vpc: bool = True) -> None:
        self._in_vpc = in_vpc
        self._service = service
        self._generator = np.random.default_rng([seed, 6])
        self._latencies = self._draw()

    def read_seconds(self, size_bytes: int, functions: int) -> float:
        return next(self._latencies)[0] + size_bytes / bytes_per_second(functions, in_vpc=self._in_vpc)

    def write_seconds(self, size_bytes: int, functions: int) -> float:
        return next(self._latencies)[1] + size_bytes / bytes_per_second(functions, in_vpc=self._in_vpc)

    def gather_seconds(self, reads: int, size_bytes: int, functions: int, gatherers: int) -> float:
        """Return the time of many parallel reads, of `size_bytes` in all, while other `gatherers` make as many."""
        waits = [next(self._latencies)[0] for _ in range(reads)]
        waiting = max(*waits, sum(waits) / READS_AT_ONCE)
        seconds = waiting + size_bytes / bytes_per_second(functions, in_vpc=self._in_vpc)
        return max(seconds, gatherers * reads / self._service.reads_per_second)

    def _draw(self) -> Iterator[tuple[float, float]]:
        while True:
            shares = self._generator.random(256)
            reads, writes = (
                np.interp(shares, _QUANTILES, each) / 1e3 for each in (self._service.read_ms, self._service.write_ms)
            )
            yield from zip(reads.tolist(), writes.tolist(), strict=True)
