"""A segment takes one model through many steps, from one checkpoint to the next."""

import math
import time
from collections.abc import Callable
from typing import NamedTuple

from sgc_worker.runtime.cancellation import CancelledError
from sgc_worker.train.checkpoint import Checkpoint
from sgc_worker.train.progress import Evaluation, Progress
from sgc_worker.train.trainer import Trainer
from sgc_worker.usercode import output
from sgc_worker.usercode.user_errors import USER_ERRORS, Failure

_LOSSES_PER_SEGMENT = 20
MOST_EVALUATIONS = 2000
"""A segment ends after this many, so that they fit in its response."""


class SegmentOutput(NamedTuple):
    checkpoint: Checkpoint
    losses: list[tuple[int, float]]
    """This holds some of the steps, each with its batch's loss."""
    evaluations: list[Evaluation]

    def up_to_checkpoint(self) -> "SegmentOutput":
        """Drop what came after the checkpoint, which a failure may have set back."""
        steps = self.checkpoint.progress.steps
        return self._replace(
            losses=[point for point in self.losses if point[0] < steps],
            evaluations=[evaluation for evaluation in self.evaluations if evaluation.step <= steps],
        )


class LossSamples:
    """This keeps the losses of a few evenly spaced steps of a segment."""

    def __init__(self, start: int, stop: int) -> None:
        self._start = start
        self._spacing = max(1, math.ceil((stop - start) / _LOSSES_PER_SEGMENT))
        self.points: list[tuple[int, float]] = []

    def note(self, progress: Progress) -> None:
        """Call this after each step."""
        step = progress.steps - 1
        if progress.last_loss is not None and not progress.stopped and not (step - self._start) % self._spacing:
            self.points.append((step, progress.last_loss))


def run_segment(
    build: Callable[[], Trainer], stop: int, due: float, between_steps: Callable[[], bool | None]
) -> SegmentOutput:
    """Train until step `stop`, or until the time `due`, but for at least one step.

    `between_steps` may raise `CancelledError`, or return true to end the segment early.
    A step that fails may have changed buffers half way. So the segment is
    then repeated, up to the step before.
    """
    trainer = build()
    output.pause()
    losses = LossSamples(trainer.progress.steps, stop)

    def after_step() -> bool:
        output.pause()
        losses.note(trainer.progress)
        return between_steps() or time.monotonic() >= due or len(trainer.evaluations) >= MOST_EVALUATIONS

    checkpoint = _advance(trainer, stop, after_step)
    if checkpoint and checkpoint.progress.stopped != "diverged":
        return SegmentOutput(checkpoint, losses.points, trainer.evaluations)
    failed = trainer.progress
    with output.muted():
        checkpoint = _advance(build(), failed.steps, lambda: False) or build().checkpoint()
    return SegmentOutput(with_stop_reason(checkpoint, failed), losses.points, trainer.evaluations).up_to_checkpoint()


def _advance(trainer: Trainer, stop: int, after_step: Callable[[], bool]) -> Checkpoint | None:
    """Return the checkpoint at the end, or None if the model's code failed. The trainer's progress then says how."""
    progress = trainer.progress
    try:
        trainer.evaluate_if_due()
        while progress.steps < stop and not progress.stopped:
            trainer.step()
            trainer.evaluate_if_due()
            if not progress.stopped and after_step():
                break
        return trainer.checkpoint()
    except CancelledError:
        raise
    except USER_ERRORS as error:
        output.record_failure(error)
        progress.fail(Failure.of(error))
        return None


def with_stop_reason(checkpoint: Checkpoint, failed: Progress) -> Checkpoint:
    """Give the checkpoint the reason for which the model has stopped."""
    checkpoint.progress.stopped = failed.stopped
    checkpoint.progress.error = failed.error
    return checkpoint
