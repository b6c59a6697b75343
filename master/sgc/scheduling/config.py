"""The scheduler's settings give the rules of rounds, the length of segments, and the slices of a reduction."""

import math
from dataclasses import dataclass, field
from typing import Literal

from sgc.coding.codes import CodeSource

Close = Literal["paper", "early"]
"""A round ends by the paper's rule, or as early as is safe."""

_BYTES_PER_SLICE = 48_000_000
"""A function reads this many bytes in the time that a call takes anyway."""
_BYTES_PER_REQUEST = 15_000
"""A function reads this many bytes in the time that S3 allows for each request to one prefix."""


@dataclass(frozen=True, kw_only=True)
class SegmentConfig:
    """These fields limit the length of segments."""

    overhead_seconds: float = 1.0
    """A call adds this time to its computation and its transfers, until calls have measured it."""
    store_seconds_per_byte: float = 0.0
    longest_seconds: float = 75.0
    backups: bool = True
    downloads: bool = True
    """Without this, checkpoints stay in the store."""
    download_seconds: float = 0.0
    download_seconds_per_byte: float = 0.0
    """These two decide how much work must be at risk before an unfinished model's checkpoint is downloaded."""
    verify: bool = False
    open_ended: bool = False
    """Each step runs the user's function, so nobody knows in advance how long it takes."""
    first_calls: int | None = None
    """An open-ended run whose calls cost money makes only this many at once, until one of them has succeeded."""


@dataclass(frozen=True)
class ReduceConfig:
    """These are the settings of `--decode fleet`."""

    workers: int
    """At most this many calls may be in flight."""
    starts_early: bool = False
    """Under `hedged`, idle workers may begin to reduce a job while its last partial gradients are still computed."""

    def slices(self, size: int, results: int) -> int:
        """Return the number of slices, for this many partial gradients of `size` bytes.

        More slices are each read sooner. But every slice reads every partial gradient, and S3 limits the request rate.
        """
        most = min(self.workers, math.isqrt(size // _BYTES_PER_REQUEST))
        return max(1, min(math.ceil(results * size / _BYTES_PER_SLICE), most))


def split_evenly(jobs: int, models: int) -> list[int]:
    """Return each model's number of steps."""
    return [jobs // models + (model < jobs % models) for model in range(models)]


@dataclass(frozen=True, kw_only=True)
class SchedulerConfig:
    """These fields and the scheme decide a schedule."""

    batch_size: int
    """If the models' batch sizes differ, this is the largest."""
    code: CodeSource = "groups"
    close: Close = "early"
    mu: float = 1.0
    max_amplification: float = math.inf
    pairs: bool = False
    halving: float | None = None
    segment_config: SegmentConfig = field(default_factory=SegmentConfig)
