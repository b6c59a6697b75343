"""Decoding: from the answers of one job to its gradient."""

import math
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from torch import Tensor

from sgc.errors import RunError
from sgc.fleets.interface import ComputingFleet
from sgc.scheduling.actions import Accept, Job, Work
from sgc.training.pipeline import Pipeline
from sgc_worker import slices
from sgc_worker.blame import Failure
from sgc_worker.frames import Frame
from sgc_worker.protocol import Wire
from sgc_worker.tensors import Partial, unpack_partials
from sgc_worker.totals import Total, norm

MAX_ESTIMATED_ERROR = 5e-3
"""Half of the 1e-2 that we promise, since it is an estimate."""
_ROUNDING: dict[Wire, float] = {"float32": 1e-6, "float16": 2.5e-4, "bfloat16": 2e-3}
"""The typical relative error of one answer."""


@dataclass(frozen=True)
class Decoded:
    """Sums over the whole batch, not yet divided by `weight`."""

    loss: float
    weight: float
    tensors: list[Tensor | None]


class JobSum:
    """Adds each answer as it arrives. Only the cyclic code must hold its answers until it has them all.

    Where the fleet sums, there are no answers, and it joins the slices.
    """

    def __init__(self, gradients: int) -> None:
        """The first `gradients` tensors of a result are the gradient."""
        self._gradients, self._total = gradients, Total()
        self._held: dict[Work, Partial] = {}
        self._slices: dict[int, Partial] = {}
        self.failure: Failure | None = None
        self.seconds = 0.0
        """Spent on adding so far."""

    def add(self, work: Work, partial: Partial) -> None:
        self.failure = self.failure or partial.failure
        if work.tally.code.streams:
            self._total.add(partial)
        else:
            self._held[work] = partial

    def add_slice(self, number: int, frame: Frame) -> None:
        (self._slices[number],) = unpack_partials(frame)
        self.failure = self.failure or self._slices[number].failure
        self._total.coded_squares += frame.header["coded_squares"]

    def finish(self, job: Job, wire: Wire) -> Decoded:
        """Unless there is a `failure`."""
        total, coefficients = self._total, job.decoding() if self._held else {}
        for work, partial in self._held.items():
            total.add(partial, coefficients[work], self._gradients)
        whole = slices.join([self._slices[each] for each in range(job.slices)]) if job.slices else total.as_partial()
        if total.coded_squares:
            size = norm(whole.tensors[: self._gradients], whole.scales)
            if (error := _ROUNDING[wire] * math.sqrt(total.coded_squares)) > MAX_ESTIMATED_ERROR * size:
                raise RunError(
                    f"the cyclic code would leave an error of about {error / max(size, 1e-300):.1g} in step {job.step} "
                    f"of model {job.model}, so it was not applied; use --code groups"
                    + ("" if wire == "float32" else " or --wire float32")
                )
        return Decoded(whole.loss, whole.weight, list(whole.tensors))


class JobSums:
    """The sums of all open jobs. Answers are fetched ahead, and added on the pipeline's thread."""

    def __init__(self, fleet: ComputingFleet, pipeline: Pipeline, gradients: Callable[[int], int]) -> None:
        """`gradients` gives a model's number of trainable tensors."""
        self._fleet, self._pipeline, self._gradients = fleet, pipeline, gradients
        self._sums: dict[Job, JobSum] = {}

    def accept(self, accept: Accept) -> None:
        if (answer := self._fleet.collect(accept)) is None:
            return
        works, frame = answer
        if callable(frame):
            self._pipeline.fetch_then(frame, lambda fetched: self._add(fetched, works, accept))
        else:
            self._pipeline.then(lambda: self._add(frame, works, accept))

    def pop(self, job: Job) -> JobSum:
        return self._sums.pop(job)

    def _add(self, frame: Frame, works: Sequence[Work], accept: Accept) -> None:
        if piece := accept.task.slice:
            self._of(piece.job).add_slice(piece.number, frame)
            return
        for work, partial in zip(works, unpack_partials(frame), strict=True):
            if work in accept.works:
                started = time.perf_counter()
                (total := self._of(work.job)).add(work, partial)
                total.seconds += time.perf_counter() - started

    def _of(self, job: Job) -> JobSum:
        if job not in self._sums:
            self._sums[job] = JobSum(self._gradients(job.model))
        return self._sums[job]
