"""`ModelTrainable` takes one model through many steps, from one checkpoint to the next."""

import functools
import math
from collections.abc import Callable
from dataclasses import replace

from sgc_worker.runtime.cancellation import CancelledError
from sgc_worker.train.checkpoint import Checkpoint
from sgc_worker.train.progress import Progress
from sgc_worker.train.trainable import Assignment, Call, SegmentOutput, Trainable
from sgc_worker.train.trainer import Trainer
from sgc_worker.usercode import output
from sgc_worker.usercode.output import Line
from sgc_worker.usercode.user_errors import USER_ERRORS, Failure
from sgc_worker.wire.protocol import TrainerSpec

_LOSSES_PER_SEGMENT = 20
MOST_EVALUATIONS = 2000
"""A segment ends after this many, so that they fit in its response."""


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


class ModelTrainable(Trainable):
    """With no step to take, it only evaluates the model."""

    def run(self, should_stop: Callable[[], bool]) -> None:
        """A failed step may have changed buffers half way. So the segment is then repeated, up to the step before."""
        (assignment,) = self.call.assignments
        if assignment.checkpoint is None:
            output.at(0, "build")
        build = builder_of(assignment, self.call)
        trainer = build()
        output.pause()
        losses = LossSamples(trainer.progress.steps, assignment.stop)

        def after_step() -> bool:
            output.pause()
            losses.note(trainer.progress)
            return should_stop() or len(trainer.evaluations) >= MOST_EVALUATIONS

        checkpoint = _advance(trainer, assignment.stop, after_step)
        if checkpoint and checkpoint.progress.stopped != "diverged":
            self._result = SegmentOutput(checkpoint, losses.points, trainer.evaluations)
            return
        with output.muted():
            checkpoint = _advance(build(), trainer.progress.steps, lambda: False) or build().checkpoint()
        checkpoint = with_stop_reason(checkpoint, trainer.progress)
        self._result = SegmentOutput(checkpoint, losses.points, trainer.evaluations).up_to_checkpoint()

    def save(self, printed: list[Line]) -> list[SegmentOutput]:
        return [self._result._replace(lines=printed)]

    def warm_up(self, *, whole_batch: bool) -> Callable[[], object]:
        spec = TrainerSpec.from_json(self.call.assignments[0].spec)
        if not whole_batch:
            spec = replace(spec, batch_size=min(spec.batch_size, spec.micro_batch))
        trainer = Trainer(spec, self.call.read, self.call.open_array)

        def step() -> None:
            trainer.step()
            trainer.checkpoint().pack()

        return step


def builder_of(assignment: Assignment, call: Call) -> Callable[[], Trainer]:
    spec = TrainerSpec.from_json(assignment.spec)
    return functools.partial(Trainer, spec, call.read, call.open_array, assignment.checkpoint)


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
