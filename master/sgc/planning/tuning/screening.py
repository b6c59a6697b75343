"""This module estimates every candidate quickly, so that only the finalists need the real scheduler.

The estimate of a round-based scheme follows the `paper` rule exactly, for all values of lambda at once.
For `early`, it only shortens those rounds.
The estimate of `hedged` integrates the distribution of the latencies.
"""

import functools
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sgc.coding.assigner import fits
from sgc.coding.codes import Code, Cyclic, decoder_of
from sgc.coding.specs import DataParallelSpec, HedgedSpec
from sgc.coding.stragglers import StragglerModel
from sgc.estimates.cost.usage import Usage, dollars
from sgc.estimates.latency.call_latency import Latencies
from sgc.estimates.latency.store_latency import EFS, S3, bytes_per_second
from sgc.estimates.workload import Workload
from sgc.planning.totals import master_second_usd
from sgc.planning.tuning.candidates import Batch, Candidates, counts
from sgc.scheduling.config import ReduceConfig
from sgc_worker.storage.base import READS_AT_ONCE
from sgc_worker.wire.protocol import fits_response

QUANTILES = (0.5, 0.75, 0.9, 0.95)
_GRID_POINTS = 256
_SHARPNESS = 20

Floats = NDArray[np.float64]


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
            self._slices = ReduceConfig(workload.workers).slices(size.gradient, results)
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


class Estimate(NamedTuple):
    spec: DataParallelSpec
    seconds_per_job: float
    dollars_per_job: float
    calls_per_job: float


def screen(
    workload: Workload, latencies: Latencies, candidates: Candidates, rounds: int | None = None, *, fixed_workers: bool
) -> list[Estimate]:
    """The round-based schemes are estimated on at most this many rounds of the trace."""
    halvings = 1 if fixed_workers else workload.workers.bit_length()
    estimates: list[Estimate] = []
    for shift in range(halvings):
        estimates += screen_rounds(workload, latencies, candidates, workload.workers >> shift, rounds)
    return estimates + list(screen_hedged(workload, latencies))


def screen_rounds(
    workload: Workload, latencies: Latencies, candidates: Candidates, workers: int, most_rounds: int | None = None
) -> Iterator[Estimate]:
    """Estimate every lambda with all the workers, and a selection of lambdas with fewer workers."""
    rounds = _Rounds(workload, latencies, workers, most_rounds or workload.jobs)
    for batch in candidates.batches(workers, every_lambda=workers == workload.workers):
        yield from rounds.estimate(batch)


class _Rounds:
    def __init__(self, workload: Workload, latencies: Latencies, workers: int, rounds: int) -> None:
        self._workload = workload
        self._slope = latencies.slope
        self._workers = workers
        self._base = latencies.base[:rounds, :workers]
        self._ranked = np.sort(self._base, axis=1)
        self._mean = float(self._base.mean())
        self._decodable_at = functools.cache(self._time_to_decode)

    def estimate(self, batch: Batch) -> Iterator[Estimate]:
        """Arrays are indexed by round, and then by scheme."""
        workload = self._workload
        scheduler_config = self._workload.scheduler_config
        ranked = self._ranked
        parts = batch.parts
        schemes = list(batch.schemes.values())
        like = schemes[0]
        traffic = [self._traffic(parts, sum(layer.code.chunks for layer in scheme.layers)) for scheme in schemes]
        added = (
            self._slope * scheduler_config.batch_size * np.array([scheme.load for scheme in schemes])
            + traffic[0].in_a_call
        )
        fastest = ranked[:, :1] + added
        slowest = ranked[:, -1:] + added
        cutoff = (1 + scheduler_config.mu) * fastest
        if scheduler_config.close == "early":
            backed_up_at = np.maximum(cutoff, ranked[:, self._workers // 2, None] + added)
            slowest = np.minimum(slowest, backed_up_at + self._mean + added)
        seconds = np.where(self._fits(batch.model, cutoff - added), np.minimum(cutoff, slowest), slowest)
        if scheduler_config.close == "early" and parts == 1:
            decodable = np.stack([self._decodable_at(scheme.layers[0].code) for scheme in schemes], axis=1)
            seconds = np.minimum(seconds, decodable + added)

        upload = traffic[0].upload
        reducing = np.array([each.reducing for each in traffic])
        seconds = np.maximum(seconds, np.maximum(fastest + traffic[0].download(self._workers), traffic[0].sum_download))
        seconds = np.maximum(seconds, ((like.delay + 1) * seconds + reducing) / max(workload.models, like.delay + 1))
        if workload.models > like.delay + 1:
            seconds = np.maximum(seconds, upload)
        else:
            seconds = seconds + upload
        stretch = 1 + (parts - 1) / workload.jobs
        for spec, spec_traffic, mean, call_seconds in zip(
            batch.schemes, traffic, seconds.mean(axis=0), self._mean + added, strict=True
        ):
            yield _priced(spec, workload, mean * stretch, self._workers * stretch, call_seconds, spec_traffic)

    def _traffic(self, parts: int, results: int) -> Traffic:
        return Traffic(self._workload, self._mean, functions=self._workers, parts=parts, results=results)

    def _fits(self, model: StragglerModel, late_after: Floats) -> NDArray[np.bool_]:
        recent = np.zeros((late_after.shape[1], model.window, self._workers), bool)
        verdicts = np.empty(late_after.shape, bool)
        for index, row in enumerate(self._base):
            recent[:, :-1] = recent[:, 1:]
            recent[:, -1] = row > late_after[index, :, None]
            verdicts[index] = model.allows(recent) if len(recent) > 1 else fits(model, recent[0])
            recent[~verdicts[index], -1] = False
        return verdicts

    def _time_to_decode(self, code: Code) -> Floats:
        if isinstance(code, Cyclic) or not decoder_of(code).streams:  # Its decoder is slow to build.
            return self._ranked[:, -1 - code.max_stragglers]
        groups = decoder_of(code).groups
        starts = np.cumsum([0, *map(len, groups[:-1])])
        return np.asarray(np.minimum.reduceat(self._base[:, np.concatenate(groups)], starts, axis=1).max(axis=1))


def screen_hedged(workload: Workload, latencies: Latencies) -> Iterator[Estimate]:
    pool = np.sort(latencies.base, axis=None)
    mean = float(pool.mean())
    workers = workload.workers
    batch_size = workload.scheduler_config.batch_size
    grid = pool[0] + np.concatenate([[0], np.geomspace(1e-4, 1, _GRID_POINTS)]) * (pool[-1] - pool[0])
    middles = (grid[1:] + grid[:-1]) / 2

    def later_than(seconds: Any) -> Any:
        return 1 - np.searchsorted(pool, seconds, side="right") / len(pool)

    one_call = later_than(middles)
    for shards in counts(min(workers, batch_size)):
        traffic = Traffic(workload, mean, functions=min(workers, shards * workload.models), parts=1, results=shards)
        added = latencies.slope * math.ceil(batch_size / shards) + traffic.in_a_call
        for quantile in QUANTILES:
            threshold = pool[math.ceil(quantile * len(pool)) - 1]
            backup = later_than(middles - threshold - added)
            for copies in counts(max(1, workers // (shards * workload.models))):
                unfinished = 1 - (1 - one_call**copies * backup) ** shards
                step = pool[0] + added + float(unfinished @ np.diff(grid))
                calls = shards * (copies + (1 - quantile) ** copies)
                transfer = traffic.download(calls)
                upload = traffic.upload
                step = max(step, pool[0] + added + transfer / copies) + traffic.reducing + upload
                # Slots begin to bind a little before they run out, and the scarcer they are, the fewer backups start.
                firsts = shards * copies
                started = max(0.0, 1 - firsts * workload.models / (2 * workers))
                slots = (firsts + started * (calls - firsts)) * (mean + added) / workers
                seconds = ((step / workload.models) ** _SHARPNESS + slots**_SHARPNESS) ** (1 / _SHARPNESS)
                seconds = max(seconds, transfer, traffic.sum_download, upload, 1e-9)
                calls = min(calls, seconds * workers / max(mean + added, 1e-9))
                yield _priced(
                    HedgedSpec(workers, shards, copies, quantile), workload, seconds, calls, mean + added, traffic
                )


def _priced(
    spec: DataParallelSpec, workload: Workload, seconds: float, calls: float, call_seconds: float, traffic: Traffic
) -> Estimate:
    usage = traffic.usage(calls)
    usage.seconds = seconds
    usage.cancellations = 1
    usage.invocation_seconds += calls * call_seconds
    cost_usd = dollars(usage, workload) + seconds * master_second_usd(workload)
    return Estimate(spec, float(seconds), float(cost_usd), calls)
