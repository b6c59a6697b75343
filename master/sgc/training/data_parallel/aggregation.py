"""This module decodes the partial gradients of one job into the job's gradient."""

import math
import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from torch import Tensor

from sgc.errors import RunError
from sgc.fleets.interface import GradientSource
from sgc.messages import Setting
from sgc.scheduling.instructions import Accept, Job, Shard
from sgc.scheduling.unit import Unit
from sgc.training.data_parallel.executor import OrderedExecutor
from sgc_worker.gradients import sliced_reduce
from sgc_worker.gradients.gradient_sum import GradientSum, norm
from sgc_worker.usercode.user_errors import Failure
from sgc_worker.wire.frames import Frame
from sgc_worker.wire.protocol import WireDtype
from sgc_worker.wire.tensors import PartialGradient, unpack_partials

MAX_ESTIMATED_ERROR = 5e-3
"""This is half of the promised 1e-2, because the error is only estimated."""
_ROUNDING: dict[WireDtype, float] = {"float32": 1e-6, "float16": 2.5e-4, "bfloat16": 2e-3}
"""This is the typical relative error of one partial gradient."""


@dataclass(frozen=True)
class BatchGradient:
    """These sums cover the whole batch, and are not yet divided by `weight`."""

    loss: float
    weight: float
    tensors: list[Tensor | None]


class GradientAccumulator:
    """This class adds each partial gradient as it arrives.

    Only a code that is no plain sum must keep its partial gradients until it has them all.
    If the fleet reduces, the accumulator joins the slices instead.
    """

    def __init__(self, gradients: int) -> None:
        """The first `gradients` tensors of a result are the gradient."""
        self._gradients = gradients
        self._total = GradientSum()
        self._held: dict[Shard, PartialGradient] = {}
        self._slices: dict[int, PartialGradient] = {}
        self.failure: Failure | None = None
        self.seconds = 0.0
        """Adding has taken this long so far."""

    def add(self, shard: Shard, partial: PartialGradient) -> None:
        self.failure = self.failure or partial.failure
        if shard.tally.decoder.streams:
            self._total.add(partial)
        else:
            self._held[shard] = partial

    def add_slice(self, number: int, frame: Frame) -> None:
        (self._slices[number],) = unpack_partials(frame)
        self.failure = self.failure or self._slices[number].failure
        self._total.coded_squares += frame.header["coded_squares"]

    def finish(self, job: Job, wire: WireDtype) -> BatchGradient:
        """Return the gradient. Call this only if there is no `failure`."""
        total = self._total
        coefficients = job.decoding() if self._held else {}
        for shard, partial in self._held.items():
            total.add(partial, coefficients[shard], self._gradients)
        if job.slices:
            whole = sliced_reduce.join([self._slices[each] for each in range(job.slices)])
        else:
            whole = total.as_partial()
        if total.coded_squares:
            size = norm(whole.tensors[: self._gradients], whole.scales)
            error = _ROUNDING[wire] * math.sqrt(total.coded_squares)
            if error > MAX_ESTIMATED_ERROR * size:
                remedy = "use " + Setting("code", "groups")
                if wire != "float32":
                    remedy += " or " + Setting("wire", "float32")
                raise RunError(
                    f"decoding would leave an error of about {error / max(size, 1e-300):.1g} in step {job.step} "
                    f"of model {job.model}, so it was not applied",
                    remedy=remedy,
                )
        return BatchGradient(whole.loss, whole.weight, list(whole.tensors))


class Accumulators:
    """This class holds the sums of all open jobs. Results are prefetched, and added on the executor's thread."""

    def __init__(self, fleet: GradientSource, executor: OrderedExecutor, gradients: Mapping[Unit, int]) -> None:
        """`gradients` has each model's number of trainable tensors."""
        self._fleet = fleet
        self._executor = executor
        self._gradients = gradients
        self._sums: dict[Job, GradientAccumulator] = {}

    def accept(self, accept: Accept) -> None:
        result = self._fleet.collect(accept)
        if result is None:
            return
        shards, frame = result
        if callable(frame):
            self._executor.fetch_then(frame, lambda fetched: self._add(fetched, shards, accept))
        else:
            self._executor.then(lambda: self._add(frame, shards, accept))

    def pop(self, job: Job) -> GradientAccumulator:
        return self._sums.pop(job)

    def _add(self, frame: Frame, shards: Sequence[Shard], accept: Accept) -> None:
        piece = accept.task.slice
        if piece:
            self._of(piece.job).add_slice(piece.number, frame)
            return
        for shard, partial in zip(shards, unpack_partials(frame), strict=True):
            if shard in accept.shards:
                started = time.perf_counter()
                total = self._of(shard.job)
                total.add(shard, partial)
                total.seconds += time.perf_counter() - started

    def _of(self, job: Job) -> GradientAccumulator:
        if job not in self._sums:
            self._sums[job] = GradientAccumulator(self._gradients[job.unit])
        return self._sums[job]
