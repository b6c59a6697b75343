"""This module estimates the bytes that an average job moves, and their time. Every latency is at its mean."""

import math

from sgc.estimates.cost.usage import Usage
from sgc.estimates.latency.store_latency import EFS, S3, bytes_per_second
from sgc.estimates.workload import Workload
from sgc.scheduling.config import ReduceConfig
from sgc_worker.storage.base import READS_AT_ONCE
from sgc_worker.wire.protocol import fits_response


class Traffic:
    def __init__(self, workload: Workload, bare_seconds: float, *, functions: int, parts: int, results: int) -> None:
        """`functions` calls run at once, each has `parts` parts, and `results` partial gradients make one gradient."""
        self._workload = workload
        self._parts = parts
        self._results = results
        size = workload.mean_size
        self._sum_bytes = workload.sum_bytes(size)
        rate = bytes_per_second(functions, in_vpc=workload.in_vpc)
        by_fleet = workload.decode == "fleet"
        read, write = (EFS if workload.through_efs else S3).typical_seconds

        self._stored = by_fleet or not fits_response(parts * size.gradient, raw=True)
        self.in_a_call = 0.0
        if self._stored:
            self.in_a_call += read + write + parts * size.gradient / rate
        if not fits_response(size.weights, raw=True):
            self.in_a_call += parts * (read + size.weights / rate)
        self.upload = size.weights * workload.uplink_seconds_per_byte

        self._slices = 0
        self._sum_seconds = 0.0
        self.sum_download = 0.0
        self.reducing = 0.0
        """This is the time from a job's last partial gradient until the master has the whole gradient."""
        if by_fleet:
            self._slices = ReduceConfig(workload.workers, (size.gradient,)).slices(0, results)
            waits = (math.ceil(results / READS_AT_ONCE) + 1) * read + write
            moved = results * size.gradient + self._sum_bytes
            self._sum_seconds = bare_seconds + waits + moved / self._slices / rate
            self.sum_download = self._sum_bytes * workload.seconds_per_byte
            self.reducing = self._sum_seconds + read + self.sum_download

    def download(self, calls: float) -> float:
        """Return the time to download these calls' results."""
        size_bytes = 0 if self._slices else calls * self._parts * self._workload.mean_size.gradient
        return size_bytes * self._workload.seconds_per_byte

    def usage(self, calls: float) -> Usage:
        """Return all billed usage except these calls' own time."""
        workload = self._workload
        size = self._workload.mean_size
        answered = calls * self._parts * size.gradient
        usage = Usage(
            invocations=calls + self._slices,
            invocation_seconds=self._slices * self._sum_seconds,
        )
        usage.receive(workload, self._sum_bytes if self._slices else answered)
        usage.read(workload, calls * self._parts, calls * self._parts * size.weights)
        usage.write(workload, 1, size.weights)
        if self._stored:
            usage.write(workload, calls, answered)
            usage.read(workload, calls + self._results * max(1, self._slices), self._results * size.gradient)
        if self._slices:
            usage.write(workload, self._slices, self._sum_bytes)
        return usage
