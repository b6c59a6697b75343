"""Decoding: from the answers of one job to its gradient."""

import math
from dataclasses import dataclass

from torch import Tensor

from sgc.errors import RunError
from sgc.scheduling.actions import Job, Work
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
